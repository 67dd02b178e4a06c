//! Alive and ready, over HTTP and gRPC. A replica that answers at all is alive: that never needs a
//! majority.

use std::{future::ready, sync::Arc};

use baxos_proto::admin::StatusResponse;
use http::StatusCode;
use tokio::sync::watch;
use tonic_health::ServingStatus::{NotServing, Serving};
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};

use crate::http::{PLAIN_TEXT, Routes};
use crate::replica::Replica;

/// Adds `/livez`, `/readyz` and etcd's `/health`.
pub(crate) fn add_pages(routes: &mut Routes, replica: &Arc<Replica>) {
    let for_ready = replica.clone();
    let for_health = replica.clone();
    routes
        .add_page("livez", PLAIN_TEXT, || {
            ready((StatusCode::OK, "ok\n".to_owned()))
        })
        .add_page("readyz", PLAIN_TEXT, move || ready(readiness(&for_ready)))
        .add_page("health", PLAIN_TEXT, move || ready(health(&for_health)));
}

fn readiness(replica: &Replica) -> (StatusCode, String) {
    match replica.status() {
        status if status.ready => (StatusCode::OK, "ok\n".to_owned()),
        status => (
            StatusCode::SERVICE_UNAVAILABLE,
            format!("not ready: {}\n", status.unready_reason),
        ),
    }
}

/// Readiness in the words of etcd's `/health`.
fn health(replica: &Replica) -> (StatusCode, String) {
    let (code, _) = readiness(replica);
    (code, format!("{{\"health\":\"{}\"}}\n", code.is_success()))
}

/// The gRPC health service: the server as a whole is ready or not, and the service `liveness`
/// always serves.
pub(crate) fn service(replica: &Replica) -> HealthServer<HealthService> {
    let reporter = HealthReporter::new();
    tokio::spawn(report(reporter.clone(), replica.status.subscribe()));
    HealthServer::new(HealthService::from_health_reporter(reporter))
}

async fn report(reporter: HealthReporter, mut statuses: watch::Receiver<Arc<StatusResponse>>) {
    reporter.set_service_status("liveness", Serving).await;

    let mut ready = false;
    loop {
        let serving = if ready { Serving } else { NotServing };
        reporter.set_service_status("", serving).await;

        let has_flipped = |status: &Arc<StatusResponse>| status.ready != ready;
        if statuses.wait_for(has_flipped).await.is_err() {
            return;
        }
        ready = !ready;
    }
}
