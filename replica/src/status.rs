//! What the replica says about itself.

use std::fs;
use std::sync::{Arc, atomic::Ordering};

use baxos_consensus::Version;
use baxos_engine::{Disk, Node};
use baxos_proto::admin::{Member, Peer, Phase, StatusResponse};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use crate::{peers::Links, replica::Replica};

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
        (status.cluster_id, status.cluster_version) =
            (header.cluster_id, header.checkpoint.version.0);
        status.unready_reason = "it is starting".to_owned();
        describe_schedule(&mut status, &header.checkpoint.schedule);
    }
    status
}

fn describe_schedule(status: &mut StatusResponse, schedule: &baxos_consensus::MembershipSchedule) {
    let ((since, newest), me) = (
        schedule.newest(),
        baxos_consensus::MemberId(status.member_id),
    );
    status.set_phase(match schedule.current() {
        current if current.removed().contains(&me) => Phase::Removed,
        current if current.is_voter(me) => Phase::Voter,
        _ => Phase::Learner,
    });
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

pub(crate) fn publish(replica: &Replica, node: &Node, links: &Links) {
    let (core, before) = (node.core(), replica.status());
    let (schedule, counters) = (core.synod().schedule(), core.counters());
    let peers = schedule
        .everyone()
        .filter(|member| member.id != replica.id)
        .map(|member| {
            let (report, (sent_bytes, received_bytes)) =
                (core.peer(member.id), links.traffic(member.id));
            let peer = Peer {
                id: member.id.0,
                reachable: report.in_touch,
                round_trip_micros: report.round_trip.as_micros() as u64,
                delivered: report.delivered.0,
                sent_bytes,
                received_bytes,
            };
            (member.name.clone(), peer)
        });
    let peers: Vec<_> = peers.collect();
    let mut status = StatusResponse {
        cluster_id: node.cluster_id(),
        membership_settled: core.is_membership_settled(),
        has_majority: core.has_majority(),
        applied: node.applied().0,
        proposer_id: core.proposer().map_or(0, |id| id.0),
        peers: peers.iter().map(|(_, peer)| *peer).collect(),
        choices_won: counters.choices_won,
        collisions: counters.collisions,
        commands_applied: core.synod().position(),
        has_backup: false,
        cluster_version: core.synod().version().0,
        low_on_space: node.low_on_space().map(|id| id.0).collect(),
        ..StatusResponse::clone(&before)
    };
    describe_schedule(&mut status, schedule);
    let mut unready_reason = node.unready_reason();
    if replica.expelled.load(Ordering::Relaxed) {
        status.set_phase(Phase::Removed);
        unready_reason = Some("it was removed from the cluster".to_owned());
    } else if replica.draining.load(Ordering::Relaxed) {
        unready_reason = Some("it is stopping".to_owned());
    }
    (status.ready, status.unready_reason) =
        (unready_reason.is_none(), unready_reason.unwrap_or_default());

    if !replica.draining.load(Ordering::Relaxed) {
        log_changes(&before, &status);
    }
    replica.metrics.follow(node, peers);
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
        let name = |member: &Member| {
            format!(
                "{}{}",
                member.name,
                if member.learner { " (learner)" } else { "" }
            )
        };
        tracing::info!(
            members = now.members.iter().map(name).collect::<Vec<_>>().join(", "),
            "membership"
        );
    }
    if now.cluster_version != before.cluster_version {
        tracing::info!(version = now.cluster_version, "cluster version");
    }
    if now.low_on_space != before.low_on_space {
        let low = now
            .members
            .iter()
            .filter(|member| now.low_on_space.contains(&member.id));
        match low
            .map(|member| &*member.name)
            .collect::<Vec<_>>()
            .join(", ")
        {
            members if members.is_empty() => tracing::info!("there is room for writes again"),
            members => tracing::warn!(
                members,
                "volumes are nearly full, so writes that add data are refused"
            ),
        }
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

/// The published status, with what is only worth finding out when somebody asks.
pub(crate) fn full(replica: &Replica) -> StatusResponse {
    let (peer_certificate_sha256, peer_ca_sha256) = replica
        .peer_tls
        .as_ref()
        .map(|tls| tls.fingerprints())
        .unwrap_or_default();
    let cpu = getrusage(UsageWho::RUSAGE_SELF)
        .map(|usage| (usage.user_time() + usage.system_time()).num_microseconds());
    StatusResponse {
        peer_certificate_sha256,
        peer_ca_sha256,
        cpu_micros: cpu.map_or(0, |micros| micros as u64),
        memory_bytes: resident_bytes().unwrap_or(0),
        disk_bytes: disk_bytes(replica),
        ..StatusResponse::clone(&replica.status())
    }
}

pub(crate) fn disk_bytes(replica: &Replica) -> u64 {
    let files = fs::read_dir(replica.disk.path(""))
        .into_iter()
        .flatten()
        .flatten();
    files
        .filter_map(|file| file.metadata().ok())
        .filter(fs::Metadata::is_file)
        .map(|metadata| metadata.len())
        .sum()
}

fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?
        .split_whitespace()
        .next()?;
    kibibytes
        .parse::<u64>()
        .ok()
        .map(|kibibytes| kibibytes << 10)
}
