//! The etcd v3 API on the `kv` state machine.
//!
//! Writes go through the log. Reads and watches are served from the views that the store publishes,
//! so they never wait for its thread.

mod cluster;
mod kv;
mod lease;
mod maintenance;
mod maintenance_tasks;
mod server;
mod unsupported;
mod watch;

use std::{sync::Arc, time::Duration};

use baxos_kv::{MAX_REQUEST_BYTES, Store};
use baxos_proto::{
    etcd::{
        cluster_server::ClusterServer, kv_server::KvServer, lease_server::LeaseServer,
        maintenance_server::MaintenanceServer, watch_server::WatchServer,
    },
    import::import_server::ImportServer,
};
use clap::value_parser;

use self::maintenance_tasks::{ClientEndpoint, Retention};
use self::server::{Server, Shared};
use crate::application::{Application, ServerContext};
use crate::http::Routes;

/// As in etcd, a request that is a little too large gets in, so that it gets the error that clients
/// know.
const MAX_MESSAGE_BYTES: usize = MAX_REQUEST_BYTES + (512 << 10);

#[derive(Clone, Copy, clap::Args)]
#[group(id = "etcd-options")]
#[command(next_help_heading = "Key-value store (the default state machine)")]
pub(crate) struct Options {
    /// Beyond this much data, history included, only reads, deletes and compaction pass
    #[arg(long, value_name = "BYTES", default_value_t = 2 << 30, value_parser = value_parser!(u64).range(1..=1 << 62))]
    quota_bytes: u64,
    /// Compact the history that is older than this
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    compact_after: Option<Duration>,
    /// Compact all but this many of the newest revisions
    #[arg(long, value_name = "COUNT")]
    keep_revisions: Option<u64>,
}

/// The key-value store, which a replica runs unless the flags ask for another state machine.
pub(crate) fn open(options: &Options) -> anyhow::Result<Application> {
    let options = *options;
    let store = Store::default();
    let reader = store.reader();

    let serve = move |context: ServerContext<'_>| {
        let shared = Shared::new(context.handle, reader, options.quota_bytes);
        let server = Server(Arc::new(shared));
        let retention = Retention {
            age: options.compact_after,
            revisions: options.keep_revisions,
        };
        let endpoint = ClientEndpoint {
            address: context.client_address,
            has_tls: context.tls.is_some(),
        };
        maintenance_tasks::start(&server, retention, endpoint);
        add_services(context.routes, server);
        Ok(())
    };
    Ok(Application {
        machine: Box::new(store),
        serve: Box::new(serve),
    })
}

fn add_services(routes: &mut Routes, server: Server) {
    let kv = KvServer::new(server.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let watch = WatchServer::new(server.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
    routes
        .add_service(kv)
        .add_service(watch)
        .add_service(LeaseServer::new(server.clone()))
        .add_service(ClusterServer::new(server.clone()))
        .add_service(MaintenanceServer::new(server.clone()))
        .add_service(ImportServer::new(server));
    unsupported::add_services(routes);
}
