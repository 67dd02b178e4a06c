//! What a leader would do in etcd. Here every member does it, and all of it is harmless when done twice or late.

use std::{net::SocketAddr, time::Duration};

use baxos_kv::{Announce, Expire, View, Write};
use baxos_proto::{
    admin::{Phase, StatusResponse},
    etcd::CompactionRequest,
};
use tokio::time::{Instant, sleep};

use super::{
    Options,
    server::{Server, Standing},
};

const CHECK_PERIOD: Duration = Duration::from_millis(100);
const COMPACTION_PERIOD: Duration = Duration::from_secs(1);

/// Streams that asked for a majority end after this long without one, as they do with etcd's default timing.
const ISOLATED_AFTER: Duration = Duration::from_secs(3);

pub(super) fn start(
    server: &Server,
    options: Options,
    scheme: &'static str,
    client_address: SocketAddr,
) {
    let server = server.clone();
    tokio::spawn(
        server
            .handle
            .stopping()
            .clone()
            .run_until_cancelled_owned(async move {
                tokio::join!(
                    notice_standing(&server),
                    propose(&server, CHECK_PERIOD, |view, _| {
                        view.has_overdue_lease(server.handle.time())
                            .then_some(Write::Expire(Expire {}))
                    }),
                    propose(&server, COMPACTION_PERIOD, |view, _| compaction(
                        &options,
                        view,
                        server.handle.time().uptime_ms
                    )),
                    propose(&server, CHECK_PERIOD, |view, status| announcement(
                        scheme,
                        client_address,
                        view,
                        status
                    )),
                )
            }),
    );
}

async fn notice_standing(server: &Server) {
    let mut in_touch = Instant::now();
    loop {
        sleep(CHECK_PERIOD).await;
        let status = server.handle.status();
        if status.has_majority {
            in_touch = Instant::now();
        }
        let standing = match status.phase() {
            Phase::Removed => Standing::Removed,
            _ if in_touch.elapsed() >= ISOLATED_AFTER => Standing::Isolated,
            _ => Standing::InTouch,
        };
        server
            .standing
            .send_if_modified(|known| std::mem::replace(known, standing) != standing);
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
        let Some(write) = status
            .ready
            .then(|| due(&server.reader.view(), &status))
            .flatten()
        else {
            continue;
        };
        // Another member may have been quicker. If the write is still due, the next turn repeats it.
        if let Err(error) = server.write::<()>(write).await {
            tracing::debug!(
                cause = error.message(),
                "upkeep of the key-value store was refused"
            );
        }
    }
}

fn compaction(options: &Options, view: &View, uptime_ms: u64) -> Option<Write> {
    let by_count = options
        .keep_revisions
        .map(|count| view.revision().saturating_sub_unsigned(count));
    let by_age = options.compact_after.map(|age| {
        let age_ms = u64::try_from(age.as_millis()).unwrap_or(u64::MAX);
        view.revision_at(uptime_ms.saturating_sub(age_ms))
    });
    let revision = by_count
        .max(by_age)
        .filter(|revision| *revision > view.compacted().max(1))?;
    Some(Write::Compact(CompactionRequest {
        revision,
        physical: false,
    }))
}

/// A member that listens on every address gives the host that its peers know it by.
fn announcement(
    scheme: &str,
    listening: SocketAddr,
    view: &View,
    status: &StatusResponse,
) -> Option<Write> {
    let member = status
        .members
        .iter()
        .find(|member| member.id == status.member_id)?;
    let client_url = match member.address.rsplit_once(':') {
        Some((host, _)) if listening.ip().is_unspecified() => {
            format!("{scheme}://{host}:{}", listening.port())
        }
        _ => format!("{scheme}://{listening}"),
    };
    let members = status.members.iter().map(|member| member.id).collect();
    (view.client_url(member.id) != Some(&client_url)).then_some(Write::Announce(Announce {
        member_id: member.id,
        client_url,
        members,
    }))
}
