//! Opaque commands, for `app` and `echo`: the `Commands` service, and the request ids that make a
//! retry run once.

mod machine;
mod program;
mod remembered;
mod service;
#[cfg(test)]
mod tests;

pub(crate) use self::program::Program;
use crate::application::Application;

/// Replicates `program` and serves its clients.
pub(crate) fn application<P: Program>(program: P) -> Application {
    Application {
        machine: Box::new(machine::Deduplicated::new(program)),
        serve: Box::new(|context| {
            let service = service::server(context.handle, P::validate);
            context.routes.add_service(service);
            Ok(())
        }),
    }
}
