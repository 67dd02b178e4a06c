//! The parts of etcd's API that Baxos leaves out. Each says what to use instead.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    task::{Context, Poll},
};

use tonic::{
    Status,
    body::Body,
    codegen::http::{Request, Response},
    server::NamedService,
    service::RoutesBuilder,
};

const SERVICES: [&str; 3] = ["etcdserverpb.Auth", "v3lockpb.Lock", "v3electionpb.Election"];

pub(super) fn left_out(instead: &str) -> Status {
    Status::unimplemented(format!("baxos: this call is left out: {instead} (see docs/clients.md)"))
}

pub(super) fn add_services(routes: &mut RoutesBuilder) {
    routes.add_service(Absent::<0>).add_service(Absent::<1>).add_service(Absent::<2>);
}

/// Refuses every call to one of [`SERVICES`].
#[derive(Clone)]
struct Absent<const SERVICE: usize>;

impl<const SERVICE: usize> NamedService for Absent<SERVICE> {
    const NAME: &str = SERVICES[SERVICE];
}

impl<const SERVICE: usize> tower::Service<Request<Body>> for Absent<SERVICE> {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Ready<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let status = match request.uri().path().strip_prefix("/etcdserverpb.Auth/") {
            // On this answer, a client that has a password goes on without it.
            Some("Authenticate") => Status::failed_precondition("etcdserver: authentication is not enabled"),
            Some(_) => left_out("there are no users or roles; admit clients by certificate, with --client-ca"),
            None => left_out("use the lock and election recipes of your client library, as etcdctl does"),
        };
        ready(Ok(status.into_http()))
    }
}
