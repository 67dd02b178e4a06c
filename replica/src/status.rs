//! What the replica says about itself.

use std::fs;
use std::sync::{Arc, atomic::Ordering};

use baxos_consensus::{MemberId, MembershipSchedule, ScheduledMembership, Version};
use baxos_engine::{Disk, Node};
use baxos_proto::admin::{Member, Peer, Phase, StatusResponse};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use crate::{metrics::NamedPeer, peers::Links, replica::Replica, tls::Tls};

/// The status of a replica that does not run the protocol yet.
pub(crate) fn initial(
    name: &str,
    mode: &str,
    kind: &str,
    stored: &baxos_engine::Stored,
) -> StatusResponse {
    let mut status = StatusResponse {
        name: name.to_owned(),
        member_id: stored.member.0,
        phase: Phase::Blank.into(),
        unready_reason: "it waits to found or join a cluster".to_owned(),
        mode: mode.to_owned(),
        state_machine: kind.to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        has_backup: stored.has_backup,
        newest_cluster_version: Version::NEWEST.0,
        ..StatusResponse::default()
    };
    if let Some((header, _)) = &stored.snapshot {
        status.cluster_id = header.cluster_id;
        status.cluster_version = header.checkpoint.version.0;
        status.unready_reason = "it is starting".to_owned();
        describe_schedule(&mut status, &header.checkpoint.schedule);
    }
    status
}

fn describe_schedule(status: &mut StatusResponse, schedule: &MembershipSchedule) {
    let me = MemberId(status.member_id);
    status.set_phase(match schedule.current() {
        current if current.removed().contains(&me) => Phase::Removed,
        current if current.is_voter(me) => Phase::Voter,
        _ => Phase::Learner,
    });

    let ScheduledMembership {
        since,
        membership: newest,
    } = schedule.newest();
    let describe = |member: &baxos_consensus::Member| Member {
        id: member.id.0,
        name: member.name.clone(),
        address: member.address.clone(),
        learner: member.learner,
    };
    status.members = newest.members().iter().map(describe).collect();
    status.membership_since = since.0;
    status.removed_ids = newest.removed().iter().map(|id| id.0).collect();
}

fn describe_peers(node: &Node, links: &Links, me: MemberId) -> Vec<NamedPeer> {
    let everyone = node.core().synod().schedule().everyone();
    let mut peers = Vec::new();
    for member in everyone.filter(|member| member.id != me) {
        let report = node.core().peer(member.id);
        let traffic = links.traffic(member.id);
        let peer = Peer {
            id: member.id.0,
            reachable: report.in_touch,
            round_trip_micros: report.round_trip.as_micros() as u64,
            delivered: report.delivered.0,
            sent_bytes: traffic.sent_bytes,
            received_bytes: traffic.received_bytes,
        };
        let name = member.name.clone();
        peers.push(NamedPeer { name, peer });
    }
    peers
}

/// Copies the node's state to where the other tasks can read it, and logs what has changed.
pub(crate) fn publish(replica: &Replica, node: &Node, links: &Links) {
    let before = replica.status();
    let core = node.core();
    let counters = core.counters();
    let peers = describe_peers(node, links, replica.id);

    let mut status = StatusResponse {
        cluster_id: node.cluster_id(),
        membership_settled: core.is_membership_settled(),
        has_majority: core.has_majority(),
        applied: node.applied().0,
        proposer_id: core.proposer().map_or(0, |id| id.0),
        peers: peers.iter().map(|named| named.peer).collect(),
        choices_won: counters.choices_won,
        collisions: counters.collisions,
        commands_applied: core.synod().position(),
        has_backup: false,
        cluster_version: core.synod().version().0,
        low_on_space: node.low_on_space().map(|id| id.0).collect(),
        ..StatusResponse::clone(&before)
    };
    describe_schedule(&mut status, core.synod().schedule());

    let mut unready_reason = node.unready_reason();
    if replica.expelled.load(Ordering::Relaxed) {
        status.set_phase(Phase::Removed);
        unready_reason = Some("it was removed from the cluster".to_owned());
    } else if replica.draining.load(Ordering::Relaxed) {
        unready_reason = Some("it is stopping".to_owned());
    }
    status.ready = unready_reason.is_none();
    status.unready_reason = unready_reason.unwrap_or_default();

    if !replica.draining.load(Ordering::Relaxed) {
        log_changes(&before, &status);
    }
    replica.metrics.copy_from_node(node, peers);
    replica.status.send_replace(Arc::new(status));
    replica.hashes.send_if_modified(|known| {
        let changed = !node.hashes().eq(known.iter());
        if changed {
            *known = node.hashes().cloned().collect();
        }
        changed
    });
}

fn log_changes(before: &StatusResponse, now: &StatusResponse) {
    if now.members != before.members {
        let describe = |member: &Member| match member.learner {
            true => format!("{} (learner)", member.name),
            false => member.name.clone(),
        };
        let members: Vec<_> = now.members.iter().map(describe).collect();
        tracing::info!(members = members.join(", "), "membership");
    }
    if now.cluster_version != before.cluster_version {
        tracing::info!(version = now.cluster_version, "cluster version");
    }
    if now.low_on_space != before.low_on_space {
        log_space_alarm(now);
    }

    match (before.ready, now.ready) {
        (false, true) => tracing::info!(
            name = now.name,
            cluster = format!("{:016x}", now.cluster_id),
            "ready"
        ),
        (true, false) => tracing::warn!(reason = now.unready_reason, "not ready"),
        (false, false) if now.phase() == Phase::Removed && before.phase() != Phase::Removed => {
            tracing::warn!("this member was removed; to add it again, empty its data directory");
        }
        _ => {}
    }
}

fn log_space_alarm(status: &StatusResponse) {
    let mut names = Vec::new();
    for member in &status.members {
        if status.low_on_space.contains(&member.id) {
            names.push(member.name.as_str());
        }
    }

    if names.is_empty() {
        tracing::info!("there is room for writes again");
    } else {
        tracing::warn!(
            members = names.join(", "),
            "volumes are nearly full, so writes that add data are refused"
        );
    }
}

/// The published status, with what is only worth finding out when somebody asks.
pub(crate) fn full(replica: &Replica) -> StatusResponse {
    let fingerprints = replica.peer_tls.as_ref().map(Tls::fingerprints);
    let fingerprints = fingerprints.unwrap_or_default();
    let cpu = getrusage(UsageWho::RUSAGE_SELF)
        .map(|usage| (usage.user_time() + usage.system_time()).num_microseconds());
    StatusResponse {
        peer_certificate_sha256: fingerprints.certificate,
        peer_ca_sha256: fingerprints.ca,
        cpu_micros: cpu.map_or(0, |micros| micros as u64),
        memory_bytes: resident_bytes().unwrap_or(0),
        disk_bytes: disk_bytes(replica),
        ..StatusResponse::clone(&replica.status())
    }
}

/// The size of the files in the data directory. One that cannot be read counts as empty.
pub(crate) fn disk_bytes(replica: &Replica) -> u64 {
    let Ok(entries) = fs::read_dir(replica.disk.path("")) else {
        return 0;
    };
    entries
        .flatten()
        .filter_map(|entry| entry.metadata().ok())
        .filter(fs::Metadata::is_file)
        .map(|metadata| metadata.len())
        .sum()
}

fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let amount = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    let kibibytes: u64 = amount.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}
