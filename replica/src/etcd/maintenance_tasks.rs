//! What a leader would do in etcd. Here every member does it, and all of it is harmless when done
//! twice or late.

use std::{net::SocketAddr, time::Duration};

use baxos_kv::{Announce, Expire, View, Write};
use baxos_proto::{
    admin::{Phase, StatusResponse},
    etcd::CompactionRequest,
};
use tokio::time::{Instant, sleep};

use super::server::{Connectivity, Server};

/// Bounds how late a lease ends. A check that finds nothing due only reads memory.
const CHECK_PERIOD: Duration = Duration::from_millis(100);
/// The store knows the age of a revision only to the second.
const COMPACTION_PERIOD: Duration = Duration::from_secs(1);

/// Streams that asked for a majority end after this long without one, as they do with etcd's
/// default timing.
const ISOLATED_AFTER: Duration = Duration::from_secs(3);

/// How much history automatic compaction leaves. With neither limit, it never runs.
pub(super) struct Retention {
    /// `--compact-after`.
    pub(super) age: Option<Duration>,
    /// `--keep-revisions`.
    pub(super) revisions: Option<u64>,
}

/// Where this member listens for clients.
pub(super) struct ClientEndpoint {
    pub(super) address: SocketAddr,
    pub(super) has_tls: bool,
}

/// Starts the tasks, which end when the replica drains.
pub(super) fn start(server: &Server, retention: Retention, endpoint: ClientEndpoint) {
    let handle = server.handle.clone();
    let server = server.clone();

    handle.spawn_until_stopping(async move {
        let time = || server.handle.time();
        let expire = propose(&server, CHECK_PERIOD, |view, _| {
            let is_due = view.has_overdue_lease(time());
            is_due.then_some(Write::Expire(Expire {}))
        });
        let compact = propose(&server, COMPACTION_PERIOD, |view, _| {
            compaction(&retention, view, time().uptime_ms)
        });
        let announce = propose(&server, CHECK_PERIOD, |view, status| {
            announcement(&endpoint, view, status)
        });
        tokio::join!(track_connectivity(&server), expire, compact, announce);
    });
}

async fn track_connectivity(server: &Server) {
    let mut in_touch = Instant::now();
    loop {
        sleep(CHECK_PERIOD).await;
        let status = server.handle.status();
        if status.has_majority {
            in_touch = Instant::now();
        }
        let connectivity = match status.phase() {
            Phase::Removed => Connectivity::Removed,
            _ if in_touch.elapsed() >= ISOLATED_AFTER => Connectivity::Isolated,
            _ => Connectivity::InTouch,
        };
        server
            .connectivity
            .send_if_modified(|known| std::mem::replace(known, connectivity) != connectivity);
    }
}

/// Keeps proposing what is due, one write at a time.
async fn propose(
    server: &Server,
    period: Duration,
    due: impl Fn(&View, &StatusResponse) -> Option<Write>,
) {
    loop {
        sleep(period).await;
        let status = server.handle.status();
        if !status.ready {
            continue;
        }
        let Some(write) = due(&server.reader.view(), &status) else {
            continue;
        };

        // Another member may have been quicker. If the write is still due, the next turn repeats
        // it.
        if let Err(error) = server.write::<()>(write).await {
            tracing::debug!(
                cause = error.message(),
                "maintenance of the key-value store was refused"
            );
        }
    }
}

fn compaction(retention: &Retention, view: &View, uptime_ms: u64) -> Option<Write> {
    let by_count = retention
        .revisions
        .map(|count| view.revision().saturating_sub_unsigned(count));
    let by_age = retention.age.map(|age| {
        let age_ms = u64::try_from(age.as_millis()).unwrap_or(u64::MAX);
        view.revision_at(uptime_ms.saturating_sub(age_ms))
    });
    let revision = by_count.max(by_age)?;
    if revision <= view.compacted().max(1) {
        return None;
    }
    Some(Write::Compact(CompactionRequest {
        revision,
        physical: false,
    }))
}

/// A member that listens on every address gives the host that its peers know it by.
fn announcement(endpoint: &ClientEndpoint, view: &View, status: &StatusResponse) -> Option<Write> {
    let member = status
        .members
        .iter()
        .find(|member| member.id == status.member_id)?;
    let scheme = if endpoint.has_tls { "https" } else { "http" };
    let listening = endpoint.address;
    let client_url = match member.address.rsplit_once(':') {
        Some((host, _)) if listening.ip().is_unspecified() => {
            format!("{scheme}://{host}:{}", listening.port())
        }
        _ => format!("{scheme}://{listening}"),
    };
    if view.client_url(member.id) == Some(&client_url) {
        return None;
    }

    Some(Write::Announce(Announce {
        member_id: member.id,
        client_url,
        members: status.members.iter().map(|member| member.id).collect(),
    }))
}
