//! Alive and ready, over HTTP and gRPC. A replica that answers at all is alive: that never needs a majority.

use std::{future::ready, sync::Arc};

use http::StatusCode;
use tonic_health::{
    ServingStatus, pb::health_server::HealthServer, server::HealthReporter, server::HealthService,
};

use crate::http::{PLAIN_TEXT, Routes};
use crate::replica::Replica;

pub(crate) fn add_pages(routes: &mut Routes, replica: &Arc<Replica>) {
    let (for_ready, for_health) = (replica.clone(), replica.clone());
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

/// The gRPC health service: the server as a whole is ready or not, and the service `liveness` always serves.
pub(crate) fn service(replica: &Replica) -> HealthServer<HealthService> {
    let (reporter, mut statuses) = (HealthReporter::new(), replica.status.subscribe());
    let service = HealthServer::new(HealthService::from_health_reporter(reporter.clone()));
    tokio::spawn(async move {
        reporter
            .set_service_status("liveness", ServingStatus::Serving)
            .await;
        for ready in [false, true].into_iter().cycle() {
            reporter
                .set_service_status(
                    "",
                    if ready {
                        ServingStatus::Serving
                    } else {
                        ServingStatus::NotServing
                    },
                )
                .await;
            if statuses
                .wait_for(|status| status.ready != ready)
                .await
                .is_err()
            {
                return;
            }
        }
    });
    service
}
