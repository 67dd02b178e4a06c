//! One pass over a cluster's attacks: choose victims, store the choice, tell the shapers, report
//! what they say.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context as _, anyhow};
use baxos_crds::attack::{AttackPhase, BaxosAttack, BaxosAttackStatus, Candidate};
use baxos_crds::cluster::BaxosCluster;
use baxos_crds::names::{ACCESS_LABEL, EXPERIMENT_LABEL, PEER_PORT, REPLICA_CONTAINER};
use baxos_experiment::victims::{Answer, ClusterView};
use baxos_proto::SHAPER_PORT;
use baxos_proto::admin::{Phase, StatusRequest, StatusResponse, admin_client::AdminClient};
use baxos_proto::shaper::{Plan, Report, shaper_client::ShaperClient};
use futures::future::join_all;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, ListParams, Preconditions};
use kube::{ResourceExt, core::DeserializeGuard, runtime::controller::Action};
use serde_json::json;

use super::evidence::{Answers, Evidence};
use super::plan::{Fault, Host, Network};
use super::state::{AttackState, ClusterState};
use super::{connections::Connections, finalizer, sidecar};
use crate::{Context, admin::Access, context::explain, is_deleted, pods, report};

/// While an attack is under way or a shaper is silent: how soon a waiting pulse tries again, and
/// probes are read.
const BUSY_REQUEUE: Duration = Duration::from_secs(1);
/// A shaper keeps its plan, so this only fixes what no watch has told of.
const QUIET_REQUEUE: Duration = Duration::from_secs(30);
/// Zero would let a crashed replica's next pod start while this one still has the volume.
const CRASH_GRACE_SECONDS: u32 = 1;

/// Whether a pass still has anything to do for it.
pub(super) fn is_unfinished(attack: &BaxosAttack) -> bool {
    let is_over = attack.status.as_ref().is_some_and(|it| it.phase.is_over());
    !is_over || finalizer::is_on(attack)
}

/// A pod as a possible victim, or as the replica of a client.
pub(crate) fn candidate(pod: &Pod) -> Candidate {
    Candidate {
        name: pod.name_any(),
        region: pods::region(pod),
        labels: pod.labels().clone(),
    }
}

/// One cluster with its attacks and pods, as read at the start of a pass.
pub(super) struct Pass<'a> {
    context: &'a Context,
    connections: &'a Connections,
    cluster: Option<BaxosCluster>,
    access: anyhow::Result<Access>,
    /// Oldest first, so that the first to be applied gets its victims.
    attacks: Vec<BaxosAttack>,
    replicas: Vec<Pod>,
    /// Those of the cluster's experiments.
    clients: Vec<Pod>,
    cancelling: bool,
}

impl<'a> Pass<'a> {
    pub(super) async fn load(
        context: &'a Context,
        connections: &'a Connections,
        namespace: &str,
        name: &str,
    ) -> anyhow::Result<Self> {
        let clusters = context.api::<DeserializeGuard<BaxosCluster>>(namespace);
        let cluster = clusters.get_opt(name).await?.and_then(|it| it.0.ok());

        let attacks = context.api::<DeserializeGuard<BaxosAttack>>(namespace);
        let listed = attacks.list(&ListParams::default()).await?;
        let mut attacks: Vec<_> = listed.into_iter().filter_map(|it| it.0.ok()).collect();
        attacks.retain(|attack| attack.spec.cluster == name && is_unfinished(attack));
        attacks.sort_by_key(ResourceExt::creation_timestamp);

        let mut pass = Self {
            context,
            connections,
            cluster,
            access: Err(anyhow!("the cluster is gone")),
            attacks,
            replicas: Vec::new(),
            clients: Vec::new(),
            cancelling: false,
        };
        let has_shapers = pass.is_enabled() || pass.attacks.iter().any(finalizer::is_on);
        if !has_shapers {
            return Ok(pass);
        }

        let clients = format!("{ACCESS_LABEL}={name},{EXPERIMENT_LABEL}");
        (pass.replicas, pass.clients) = tokio::try_join!(
            pods::replicas(context, namespace, name),
            pods::labelled(context, namespace, &clients)
        )?;
        if let Some(cluster) = &pass.cluster {
            pass.access = Access::load(context, cluster).await;
        }
        Ok(pass)
    }

    /// Makes the pass end every running attack, and start none.
    pub(super) fn cancelling(mut self) -> Self {
        self.cancelling = true;
        self
    }

    pub(super) async fn run(mut self) -> anyhow::Result<Action> {
        let mut attacks = std::mem::take(&mut self.attacks);
        let mut states: Vec<_> = attacks.iter().map(|attack| self.state(attack)).collect();
        let candidates = self.candidates();

        // 1. Choose victims, and store the choice, so that the next pass knows of every fault.
        self.advance(&mut states, &candidates).await;
        for (attack, state) in attacks.iter_mut().zip(&states) {
            self.store(attack, &state.status).await?;
        }

        // 2. Carry out the pulses that act now.
        let planned = Timestamp::now();
        let faults: Vec<_> = states
            .iter()
            .filter_map(|state| fault(state, &candidates, planned))
            .collect();
        let answers = self.tell_shapers(&faults).await;
        self.kill(&faults).await?;

        // 3. Report what the shapers said.
        for (attack, state) in attacks.iter_mut().zip(&mut states) {
            let links = state.attack.links(&state.status.victims, &candidates);
            let evidence = Evidence::gather(&state.id, state.attack.effect(), &links, &answers);
            state.record_answers(&evidence, planned, Timestamp::now());
            self.store(attack, &state.status).await?;
        }
        Ok(self.next_pass(&states, &answers, planned))
    }

    fn next_pass(&self, states: &[AttackState], answers: &Answers, planned: Timestamp) -> Action {
        let under_way = states.iter().any(|state| !state.status.phase.is_over());
        let busy = under_way || answers.values().any(Result::is_err);
        if !busy && !self.is_enabled() {
            return Action::await_change();
        }

        let mut pause = if busy { BUSY_REQUEUE } else { QUIET_REQUEUE };
        for event in states.iter().filter_map(|state| state.next_event(planned)) {
            let until_event = Duration::try_from(event.duration_since(Timestamp::now()));
            pause = pause.min(until_event.unwrap_or_default());
        }
        Action::requeue(pause)
    }

    fn is_enabled(&self) -> bool {
        self.cluster
            .as_ref()
            .is_some_and(|cluster| cluster.spec.experiments.enabled)
    }

    fn cluster_state(&self) -> ClusterState {
        let Some(cluster) = &self.cluster else {
            return ClusterState::Missing;
        };
        if !self.is_enabled() {
            return ClusterState::NotOptedIn;
        }

        let mut conditions = cluster.status.iter().flat_map(|status| &status.conditions);
        if conditions.any(|it| it.type_ == "Available" && it.status == "True") {
            ClusterState::Available
        } else {
            ClusterState::Unavailable
        }
    }

    fn state(&self, attack: &BaxosAttack) -> AttackState {
        let created = attack.creation_timestamp().map(|time| time.0);
        AttackState {
            id: attack.uid().unwrap_or_default(),
            attack: attack.spec.attack.clone(),
            status: attack.status.clone().unwrap_or_default(),
            created: created.unwrap_or_default(),
            cancelled: self.cancelling || is_deleted(attack),
            cluster: self.cluster_state(),
        }
    }

    /// The pods, and the members that have none just now.
    fn candidates(&self) -> Vec<Candidate> {
        let mut candidates: Vec<_> = self.replicas.iter().map(candidate).collect();

        let status = self.cluster.iter().flat_map(|cluster| &cluster.status);
        for member in status.flat_map(|status| &status.members) {
            if candidates.iter().all(|it| it.name != member.name) {
                candidates.push(Candidate {
                    name: member.name.clone(),
                    region: member.region.clone().unwrap_or_default(),
                    ..Candidate::default()
                });
            }
        }
        candidates
    }

    async fn advance(&self, states: &mut [AttackState], candidates: &[Candidate]) {
        // Decided before the look at the replicas, so that a pulse that falls due meanwhile never
        // gets an empty view.
        let before = Timestamp::now();
        let due: Vec<_> = states.iter().map(|it| it.wants_victims(before)).collect();
        let view = if due.contains(&true) {
            self.observe(candidates).await
        } else {
            ClusterView::default()
        };

        let now = Timestamp::now();
        for (index, is_due) in due.into_iter().enumerate() {
            if is_due || states[index].status.phase == AttackPhase::Pending {
                let strikes = states.iter().filter_map(|state| state.strike(now));
                let under_attack: Vec<_> = strikes.flat_map(|it| it.victims.clone()).collect();
                states[index].advance(&view, &under_attack, now);
            }
        }
    }

    /// Asks the replicas who is proposing. One that does not answer as a voter counts as down.
    async fn observe(&self, candidates: &[Candidate]) -> ClusterView {
        let live = self.replicas.iter().filter(|pod| !is_deleted(*pod));
        let statuses = join_all(live.map(|pod| self.status(pod))).await;

        let mut answers = Vec::new();
        let mut member_names = BTreeMap::new();
        for status in statuses.into_iter().flatten() {
            if status.phase() != Phase::Voter {
                continue;
            }
            member_names.extend(status.members.into_iter().map(|it| (it.id, it.name)));
            answers.push(Answer {
                name: status.name,
                proposer_id: status.proposer_id,
            });
        }
        ClusterView::new(candidates.to_vec(), &answers, &member_names)
    }

    async fn status(&self, pod: &Pod) -> Option<StatusResponse> {
        let access = self.access.as_ref().ok()?;
        let ask = async |channel| AdminClient::new(channel).status(StatusRequest {}).await;
        let answer = self.connections.call(access, pod, PEER_PORT, ask).await;
        answer.ok()
    }

    async fn tell_shapers(&self, faults: &[Fault]) -> Answers {
        let replicas: Vec<_> = self.replicas.iter().map(host).collect();
        let clients: Vec<_> = self.clients.iter().map(host).collect();
        let wan = match &self.cluster {
            Some(cluster) if self.is_enabled() => cluster.spec.experiments.wan.as_ref(),
            _ => None,
        };
        let network = Network {
            wan,
            replicas: &replicas,
            clients: &clients,
            faults,
        };

        let mut present: Vec<_> = self.replicas.iter().collect();
        present.retain(|pod| !pods::addresses(pod).is_empty());
        let calls = present
            .iter()
            .map(|pod| self.tell_shaper(pod, network.plan(&host(pod))));
        let outcomes = join_all(calls).await;

        let mut answers = Answers::new();
        for (pod, outcome) in present.into_iter().zip(outcomes) {
            // A terminating pod's silence is no fault of its shaper.
            if outcome.is_ok() || !is_deleted(pod) {
                answers.insert(pod.name_any(), outcome.map_err(|error| error.to_string()));
            }
        }
        answers
    }

    async fn tell_shaper(&self, pod: &Pod, plan: Plan) -> anyhow::Result<Report> {
        pods::container(pod, sidecar::CONTAINER).context("the pod has no shaper yet")?;
        let access = self.access.as_ref().map_err(|it| anyhow!(explain(it)))?;

        let apply = async |channel| ShaperClient::new(channel).apply(plan).await;
        self.connections.call(access, pod, SHAPER_PORT, apply).await
    }

    /// The victim has been cut off by now, so its peers see no goodbye. Its next pod waits behind
    /// the shaper.
    async fn kill(&self, faults: &[Fault]) -> kube::Result<()> {
        for pod in &self.replicas {
            let name = pod.name_any();
            let is_victim = faults.iter().any(|fault| fault.crashed.contains(&name));
            if !is_victim || is_deleted(pod) || !pods::runs(pod, REPLICA_CONTAINER) {
                continue;
            }

            let this_pod = Preconditions {
                uid: pod.uid(),
                resource_version: None,
            };
            let parameters = DeleteParams::default()
                .grace_period(CRASH_GRACE_SECONDS)
                .preconditions(this_pod);
            let namespace = pod.namespace().unwrap_or_default();
            let api = self.context.api::<Pod>(&namespace);
            api.delete(&name, &parameters).await?;
        }
        Ok(())
    }

    /// The finalizer comes before the first word of a fault, and goes after the last.
    async fn store(
        &self,
        attack: &mut BaxosAttack,
        status: &BaxosAttackStatus,
    ) -> kube::Result<()> {
        let running = status.phase == AttackPhase::Running;
        if running && !finalizer::is_on(attack) && !is_deleted(attack) {
            finalizer::add(self.context, attack).await?;
        }

        let before = attack.status.clone().unwrap_or_default();
        // Compared as stored, which has less precision in its times.
        if json!(before) != json!(status) {
            report::write_status(self.context, attack, status).await?;
            self.announce_new_reasons(attack, &before, status).await;
        }

        if !running && finalizer::is_on(attack) {
            finalizer::remove(self.context, attack).await?;
        }
        Ok(())
    }

    async fn announce_new_reasons(
        &self,
        attack: &BaxosAttack,
        before: &BaxosAttackStatus,
        after: &BaxosAttackStatus,
    ) {
        for condition in &after.conditions {
            let reason = condition.reason.as_str();
            let is_known = before
                .conditions
                .iter()
                .any(|it| it.type_ == condition.type_ && it.reason == reason);
            // These two are false in every attack that goes well, and must not show as warnings.
            if is_known || matches!(reason, "Running" | "Injecting") {
                continue;
            }

            let warning = condition.status != "True";
            self.context
                .announce(attack, warning, reason, &condition.message)
                .await;
        }
    }
}

fn host(pod: &Pod) -> Host {
    Host {
        name: pod.name_any(),
        region: pods::region(pod),
        addresses: pods::addresses(pod),
    }
}

/// The pulse of this attack that acts now.
fn fault(state: &AttackState, candidates: &[Candidate], now: Timestamp) -> Option<Fault> {
    let strike = state.strike(now)?;
    let attack = &state.attack;
    let crashed = match attack.crash {
        Some(_) => strike.victims.clone(),
        None => Vec::new(),
    };
    Some(Fault {
        id: state.id.clone(),
        effect: attack.effect(),
        links: attack.links(&strike.victims, candidates),
        crashed,
        remaining: strike.until.0.duration_since(now).unsigned_abs(),
    })
}
