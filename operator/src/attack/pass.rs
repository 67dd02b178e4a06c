//! One pass over a cluster's attacks: choose victims, store the choice, tell the shapers, report what they say.

use std::time::Duration;

use anyhow::Context as _;
use baxos_crds::attack::{AttackPhase, BaxosAttack, Candidate, agreed_proposer};
use baxos_crds::cluster::BaxosCluster;
use baxos_crds::names::{ACCESS_LABEL, EXPERIMENT_LABEL, PEER_PORT, REPLICA_CONTAINER};
use baxos_proto::admin::{Phase, StatusRequest, admin_client::AdminClient};
use baxos_proto::{SHAPER_PORT, shaper::shaper_client::ShaperClient};
use futures::future::join_all;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, ListParams, Preconditions};
use kube::{ResourceExt, core::DeserializeGuard, runtime::controller::Action};
use serde_json::json;

use super::course::{Course, Field, Stage};
use super::evidence::{Answers, Evidence};
use super::plan::{Fault, Host, Network};
use super::{connections::Connections, finalizer, sidecar};
use crate::{Context, admin::Access, context::explain, is_deleted, pods, report};

const WHEN_BUSY: Duration = Duration::from_secs(1);
/// A shaper keeps its plan, so this only mends what no watch has told of.
const WHEN_QUIET: Duration = Duration::from_secs(30);

pub(super) fn needs_care(attack: &BaxosAttack) -> bool {
    attack
        .status
        .as_ref()
        .is_none_or(|status| !status.phase.is_over())
        || finalizer::is_on(attack)
}

pub(super) struct Pass<'a> {
    context: &'a Context,
    connections: &'a Connections,
    cluster: Option<BaxosCluster>,
    access: anyhow::Result<Access>,
    /// Oldest first, so that the first to be applied gets its victims.
    attacks: Vec<BaxosAttack>,
    replicas: Vec<Pod>,
    clients: Vec<Pod>,
    calling_off: bool,
}

impl<'a> Pass<'a> {
    pub(super) async fn load(
        context: &'a Context,
        connections: &'a Connections,
        namespace: &str,
        name: &str,
    ) -> anyhow::Result<Self> {
        let cluster = context
            .api::<DeserializeGuard<BaxosCluster>>(namespace)
            .get_opt(name)
            .await?;
        let cluster = cluster.and_then(|cluster| cluster.0.ok());
        let listed = context
            .api::<DeserializeGuard<BaxosAttack>>(namespace)
            .list(&ListParams::default())
            .await?;
        let mut attacks: Vec<_> = listed
            .into_iter()
            .filter_map(|attack| attack.0.ok())
            .collect();
        attacks.retain(|attack| attack.spec.cluster == name && needs_care(attack));
        attacks.sort_by_key(ResourceExt::creation_timestamp);

        let access = Err(anyhow::anyhow!("the cluster is gone"));
        let (replicas, clients) = (Vec::new(), Vec::new());
        let mut pass = Self {
            context,
            connections,
            cluster,
            access,
            attacks,
            replicas,
            clients,
            calling_off: false,
        };
        if pass.is_enabled() || pass.attacks.iter().any(finalizer::is_on) {
            let clients = format!("{ACCESS_LABEL}={name},{EXPERIMENT_LABEL}");
            (pass.replicas, pass.clients) = tokio::try_join!(
                pods::replicas(context, namespace, name),
                pods::labelled(context, namespace, &clients)
            )?;
            if let Some(cluster) = &pass.cluster {
                pass.access = Access::load(context, cluster).await;
            }
        }
        Ok(pass)
    }

    /// Makes the pass end every running attack, and start none.
    pub(super) fn calling_off(self) -> Self {
        Self {
            calling_off: true,
            ..self
        }
    }

    fn is_enabled(&self) -> bool {
        self.cluster
            .as_ref()
            .is_some_and(|cluster| cluster.spec.experiments.enabled)
    }

    fn stage(&self) -> Stage {
        let Some(cluster) = &self.cluster else {
            return Stage::Missing;
        };
        let mut conditions = cluster.status.iter().flat_map(|status| &status.conditions);
        match conditions
            .any(|condition| condition.type_ == "Available" && condition.status == "True")
        {
            _ if !self.is_enabled() => Stage::NotOptedIn,
            true => Stage::Open,
            false => Stage::Unavailable,
        }
    }

    pub(super) async fn run(mut self) -> anyhow::Result<Action> {
        let mut attacks = std::mem::take(&mut self.attacks);
        let mut courses: Vec<_> = attacks.iter().map(|attack| self.course(attack)).collect();
        let candidates = self.candidates();
        self.advance(&mut courses, &candidates).await;
        for (attack, course) in attacks.iter_mut().zip(&courses) {
            self.store(attack, course).await?;
        }

        let planned = Timestamp::now();
        let ids: Vec<_> = attacks
            .iter()
            .map(|attack| attack.uid().unwrap_or_default())
            .collect();
        let faults = ids
            .iter()
            .zip(&courses)
            .filter_map(|(id, course)| fault(id, course, &candidates, planned));
        let faults: Vec<_> = faults.collect();
        let answers = self.tell_shapers(&faults).await;
        self.kill(&faults).await?;

        for ((attack, course), id) in attacks.iter_mut().zip(&mut courses).zip(&ids) {
            let links = course.attack.links(&course.status.victims, &candidates);
            course.settle(
                &Evidence::gather(id, course.attack.effect(), &links, &answers),
                planned,
                Timestamp::now(),
            );
            self.store(attack, course).await?;
        }
        let busy = courses.iter().any(|course| !course.status.phase.is_over())
            || answers.values().any(Result::is_err);
        if !busy && !self.is_enabled() {
            return Ok(Action::await_change());
        }
        let events = courses
            .iter()
            .filter_map(|course| course.next_event(planned));
        let pauses = events.map(|event| {
            event
                .duration_since(Timestamp::now())
                .try_into()
                .unwrap_or_default()
        });
        Ok(Action::requeue(pauses.fold(
            if busy { WHEN_BUSY } else { WHEN_QUIET },
            Duration::min,
        )))
    }

    fn course(&self, attack: &BaxosAttack) -> Course {
        Course {
            attack: attack.spec.attack.clone(),
            status: attack.status.clone().unwrap_or_default(),
            created: attack
                .creation_timestamp()
                .map(|time| time.0)
                .unwrap_or_default(),
            called_off: self.calling_off || is_deleted(attack),
            stage: self.stage(),
        }
    }

    /// The pods, and the members that have none just now.
    fn candidates(&self) -> Vec<Candidate> {
        let of_pod = |pod: &Pod| Candidate {
            name: pod.name_any(),
            region: pods::region(pod),
            labels: pod.labels().clone(),
        };
        let mut candidates: Vec<_> = self.replicas.iter().map(of_pod).collect();
        for member in self
            .cluster
            .iter()
            .flat_map(|cluster| &cluster.status)
            .flat_map(|status| &status.members)
        {
            if candidates
                .iter()
                .all(|candidate| candidate.name != member.name)
            {
                let region = member.region.clone().unwrap_or_default();
                candidates.push(Candidate {
                    name: member.name.clone(),
                    region,
                    ..Candidate::default()
                });
            }
        }
        candidates
    }

    async fn advance(&self, courses: &mut [Course], candidates: &[Candidate]) {
        let looked = Timestamp::now();
        let wanting: Vec<_> = courses
            .iter()
            .map(|course| course.wants_victims(looked))
            .collect();
        let mut field = if wanting.contains(&true) {
            self.survey(candidates).await
        } else {
            Field::default()
        };
        let (now, down) = (Timestamp::now(), field.impaired.clone());
        for index in 0..courses.len() {
            if wanting[index] || courses[index].status.phase == AttackPhase::Pending {
                let victims = courses
                    .iter()
                    .filter_map(|course| course.strike(now))
                    .flat_map(|strike| &strike.victims);
                field.impaired = down.iter().chain(victims).cloned().collect();
                courses[index].advance(&field, now);
            }
        }
    }

    /// Asks the replicas who is proposing. One that does not answer as a voter counts as down.
    async fn survey(&self, candidates: &[Candidate]) -> Field {
        let ask = async |pod: &Pod| {
            let status = async |channel| AdminClient::new(channel).status(StatusRequest {}).await;
            self.connections
                .call(self.access.as_ref().ok()?, pod, PEER_PORT, status)
                .await
                .ok()
        };
        let answers = join_all(
            self.replicas
                .iter()
                .filter(|pod| !is_deleted(*pod))
                .map(ask),
        )
        .await;
        let voters: Vec<_> = answers
            .into_iter()
            .flatten()
            .filter(|answer| answer.phase() == Phase::Voter)
            .collect();
        let proposer = agreed_proposer(voters.iter().map(|voter| voter.proposer_id));
        let proposer = voters
            .iter()
            .flat_map(|voter| &voter.members)
            .find(|member| Some(member.id) == proposer);
        let names = candidates.iter().map(|candidate| candidate.name.clone());
        Field {
            replicas: candidates.to_vec(),
            proposer: proposer.map(|member| member.name.clone()),
            impaired: names
                .filter(|name| voters.iter().all(|voter| voter.name != *name))
                .collect(),
        }
    }

    async fn tell_shapers(&self, faults: &[Fault]) -> Answers {
        let host = |pod: &Pod| Host {
            name: pod.name_any(),
            region: pods::region(pod),
            addresses: pods::addresses(pod),
        };
        let (replicas, clients) = (
            Vec::from_iter(self.replicas.iter().map(host)),
            Vec::from_iter(self.clients.iter().map(host)),
        );
        let wan = self
            .cluster
            .as_ref()
            .filter(|_| self.is_enabled())
            .and_then(|it| it.spec.experiments.wan.as_ref());
        let network = Network {
            wan,
            replicas: &replicas,
            clients: &clients,
            faults,
        };
        let tell = async |pod: &Pod| {
            pods::container(pod, sidecar::CONTAINER).context("the pod has no shaper yet")?;
            let access = self
                .access
                .as_ref()
                .map_err(|error| anyhow::anyhow!(explain(error)))?;
            let plan = network.plan(&host(pod));
            self.connections
                .call(access, pod, SHAPER_PORT, async |channel| {
                    ShaperClient::new(channel).apply(plan).await
                })
                .await
        };
        let present: Vec<_> = self
            .replicas
            .iter()
            .filter(|pod| !pods::addresses(pod).is_empty())
            .collect();
        let answers = join_all(present.iter().map(|pod| tell(pod))).await;
        let answers = present
            .into_iter()
            .zip(answers)
            .filter(|(pod, answer)| answer.is_ok() || !is_deleted(*pod));
        answers
            .map(|(pod, answer)| (pod.name_any(), answer.map_err(|error| error.to_string())))
            .collect()
    }

    /// The victim has been cut off by now, so its peers see no goodbye. Its next pod waits behind the shaper.
    async fn kill(&self, faults: &[Fault]) -> kube::Result<()> {
        let doomed = |pod: &&Pod| {
            faults
                .iter()
                .any(|fault| fault.crashed.contains(&pod.name_any()))
        };
        for pod in self.replicas.iter().filter(doomed) {
            if pods::runs(pod, REPLICA_CONTAINER) && !is_deleted(pod) {
                // Zero would let the next pod start while this one still has the volume.
                let parameters = DeleteParams::default().grace_period(1);
                let parameters = parameters.preconditions(Preconditions {
                    uid: pod.uid(),
                    resource_version: None,
                });
                self.context
                    .api::<Pod>(&pod.namespace().unwrap_or_default())
                    .delete(&pod.name_any(), &parameters)
                    .await?;
            }
        }
        Ok(())
    }

    /// The finalizer comes before the first word of a fault, and goes after the last.
    async fn store(&self, attack: &mut BaxosAttack, course: &Course) -> kube::Result<()> {
        let running = course.status.phase == AttackPhase::Running;
        if running && !finalizer::is_on(attack) && !is_deleted(attack) {
            finalizer::set(self.context, attack, true).await?;
        }
        let before = attack.status.clone().unwrap_or_default();
        // Compared as stored, which has less precision in its times.
        if json!(before) != json!(course.status) {
            report::write_status(self.context, attack, &course.status).await?;
            for condition in &course.status.conditions {
                let known = before
                    .conditions
                    .iter()
                    .any(|it| it.type_ == condition.type_ && it.reason == condition.reason);
                if !known && !matches!(condition.reason.as_str(), "Running" | "Injecting") {
                    self.context
                        .announce(
                            attack,
                            condition.status != "True",
                            &condition.reason,
                            &condition.message,
                        )
                        .await;
                }
            }
        }
        if !running && finalizer::is_on(attack) {
            finalizer::set(self.context, attack, false).await?;
        }
        Ok(())
    }
}

fn fault(id: &str, course: &Course, candidates: &[Candidate], now: Timestamp) -> Option<Fault> {
    let (strike, attack) = (course.strike(now)?, &course.attack);
    Some(Fault {
        id: id.to_owned(),
        effect: attack.effect(),
        links: attack.links(&strike.victims, candidates),
        crashed: if attack.crash.is_some() {
            strike.victims.clone()
        } else {
            Vec::new()
        },
        remaining: strike.until.0.duration_since(now).unsigned_abs(),
    })
}
