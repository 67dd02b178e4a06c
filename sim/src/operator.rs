//! Changes the membership as a careful administrator would: never at the cost of the quorum.

use std::time::Duration;

use baxos_consensus::{Change, Member, MemberId, Version};

use crate::{Cluster, FOREVER, Host, ms, pick};

/// Often sooner than a change is decided, so that duplicates get into the log.
const RETRY_AFTER: Duration = ms(300);

/// Works towards a number of voters, and replaces members whose disks are lost.
pub struct Operator {
    /// How many it works towards. It may be changed at any moment.
    pub voters: usize,
    /// It is asked for again, at any member, until the log has it. Late copies change nothing.
    pending: Option<Change>,
    ask_at: Duration,
}

impl Operator {
    /// It does nothing until `step` is called.
    pub fn new(voters: usize) -> Self {
        Self {
            voters,
            pending: None,
            ask_at: Duration::ZERO,
        }
    }

    /// Whether the membership is as wanted, and settled.
    pub fn is_done(&self, cluster: &Cluster) -> bool {
        let members = cluster.membership().members();
        let is_sound = |member: &Member| !member.learner && !is_lost(cluster, member.id);
        let whole = members.len() == self.voters && members.iter().all(is_sound);
        whole && self.pending.is_none() && is_settled(cluster)
    }

    /// Whether the cluster would outlive the loss of any one disk.
    pub(crate) fn can_spare_a_disk(&self, cluster: &Cluster) -> bool {
        let has_joined = |&host: &usize| cluster.hosts[host].disk.synced_bytes("snapshot") > 0;
        let joined = cluster.members().iter().all(has_joined);
        self.is_done(cluster) && self.voters >= 3 && joined && !cluster.has_rot()
    }

    /// Gives a member another address, if nothing else is under way. Frames find their host by id,
    /// so they still arrive.
    pub(crate) fn readdress(&mut self, cluster: &Cluster, host: usize) {
        let is_upgraded = |host: usize| {
            cluster.hosts[host]
                .node()
                .is_some_and(|node| node.core().synod().version() >= Version::V2)
        };
        let members = cluster.members();
        if self.is_done(cluster) && members.contains(&host) && members.into_iter().all(is_upgraded)
        {
            let id = cluster.describe(host).id;
            self.pending = Some(Change::Update {
                id,
                address: format!("m{host}:{}", cluster.calls().len()),
            });
        }
    }

    /// Plans the next change if the last is in the log, and asks for it. Call it often.
    pub fn step(&mut self, cluster: &mut Cluster) {
        let membership = cluster.membership();
        self.pending
            .take_if(|change| membership.after(change).as_ref() == Ok(membership));
        if self.pending.is_none() {
            stop_removed(cluster);
            self.pending = self.plan(cluster);
            self.ask_at = cluster.now;
        }
        if let Some(change) = self.pending.clone().filter(|_| cluster.now >= self.ask_at) {
            self.ask_at = cluster.now + RETRY_AFTER;
            let members = cluster.members();
            let host = pick(&mut cluster.random, &members);
            cluster.change(host, change);
        }
    }

    /// The next change is asked for as soon as the last is decided, so it often meets that one
    /// still under way.
    fn plan(&self, cluster: &mut Cluster) -> Option<Change> {
        let members = cluster.membership().members();
        if let Some(lost) = members.iter().find(|member| is_lost(cluster, member.id)) {
            Some(Change::Remove(lost.id))
        } else if let Some(learner) = members.iter().find(|member| member.learner) {
            Some(Change::Promote(learner.id))
        } else if members.len() > self.voters {
            let ids: Vec<_> = members.iter().map(|member| member.id).collect();
            Some(Change::Remove(pick(&mut cluster.random, &ids)))
        } else if members.len() < self.voters {
            let host = blank_host(cluster)?;
            Some(Change::AddLearner(Member {
                learner: true,
                ..cluster.describe(host)
            }))
        } else {
            None
        }
    }
}

fn is_lost(cluster: &Cluster, id: MemberId) -> bool {
    cluster
        .host_of(id)
        .is_none_or(|host| cluster.ledger.corrupted.contains(&host))
}

fn is_settled(cluster: &Cluster) -> bool {
    let nodes = cluster.hosts.iter().filter_map(|host| host.node());
    let mut cores = nodes.map(|node| node.core());
    cores.any(|core| {
        core.synod().schedule().newest() == cluster.ledger.schedule.newest()
            && core.is_membership_settled()
    })
}

fn is_removed(cluster: &Cluster, host: usize) -> bool {
    cluster.hosts[host]
        .member
        .is_some_and(|id| cluster.membership().removed().contains(&id))
}

/// Those on odd hosts are left running, to do what harm they can.
fn stop_removed(cluster: &mut Cluster) {
    for host in (0..cluster.hosts.len()).step_by(2) {
        if is_removed(cluster, host) && cluster.hosts[host].wake_at < FOREVER && is_settled(cluster)
        {
            cluster.trace(host, format_args!("is stopped for good"));
            cluster.end_process(host, FOREVER);
        }
    }
}

/// A removed member's host is used again, once nothing needs its disk.
fn blank_host(cluster: &mut Cluster) -> Option<usize> {
    let listed = |id| cluster.membership().get(id).is_some();
    let is_free = |host: &Host| !host.member.is_some_and(listed);
    let Some(host) = cluster.hosts.iter().position(is_free) else {
        return Some(cluster.add_host());
    };
    if is_removed(cluster, host) {
        if !is_settled(cluster) {
            return None;
        }
        cluster.wipe(host);
    }
    cluster.hosts[host].member.map(|_| host)
}
