//! Alive and ready, over HTTP and gRPC. A replica that answers at all is alive: that never needs a majority.

use std::sync::Arc;

use axum::{Router, extract::State, http::StatusCode, routing::get};
use tonic_health::{ServingStatus, pb::health_server::HealthServer, server::HealthReporter, server::HealthService};

use crate::replica::Replica;

pub(crate) fn routes(replica: Arc<Replica>) -> Router {
    Router::new()
        .route("/livez", get("ok\n"))
        .route("/readyz", get(ready))
        .route("/health", get(health))
        .with_state(replica)
}

async fn ready(State(replica): State<Arc<Replica>>) -> (StatusCode, String) {
    match replica.status() {
        status if status.ready => (StatusCode::OK, "ok\n".to_owned()),
        status => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {}\n", status.unready_reason)),
    }
}

/// Readiness in the words of etcd's `/health`.
async fn health(replica: State<Arc<Replica>>) -> (StatusCode, String) {
    let (code, _) = ready(replica).await;
    (code, format!("{{\"health\":\"{}\"}}\n", code.is_success()))
}

/// The gRPC health service: the server as a whole is ready or not, and the service `liveness` always serves.
pub(crate) fn service(replica: &Replica) -> HealthServer<HealthService> {
    let (reporter, mut statuses) = (HealthReporter::new(), replica.status.subscribe());
    let service = HealthServer::new(HealthService::from_health_reporter(reporter.clone()));
    tokio::spawn(async move {
        reporter.set_service_status("liveness", ServingStatus::Serving).await;
        for ready in [false, true].into_iter().cycle() {
            reporter
                .set_service_status("", if ready { ServingStatus::Serving } else { ServingStatus::NotServing })
                .await;
            if statuses.wait_for(|status| status.ready != ready).await.is_err() {
                return;
            }
        }
    });
    service
}
