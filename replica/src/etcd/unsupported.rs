//! The parts of etcd's API that Baxos leaves out. Each says what to use instead.

use futures::{FutureExt, future::ok};
use tonic::Status;

use crate::http::Routes;

/// The error for a call that is left out, with what to do `instead`.
pub(super) fn unsupported(instead: &str) -> Status {
    Status::unimplemented(format!(
        "baxos: this call is left out: {instead} (see docs/clients.md)"
    ))
}

/// Adds the services of which no call is supported.
pub(super) fn add_services(routes: &mut Routes) {
    for service in [
        "etcdserverpb.Auth",
        "v3lockpb.Lock",
        "v3electionpb.Election",
    ] {
        routes.add(service, |request| {
            ok(refusal(request.uri().path()).into_http()).boxed()
        });
    }
}

fn refusal(path: &str) -> Status {
    match path.strip_prefix("/etcdserverpb.Auth/") {
        // On this answer, a client that has a password goes on without it.
        Some("Authenticate") => {
            Status::failed_precondition("etcdserver: authentication is not enabled")
        }
        Some(_) => unsupported(
            "there are no users or roles; admit clients by certificate, with --client-ca",
        ),
        None => {
            unsupported("use the lock and election recipes of your client library, as etcdctl does")
        }
    }
}
