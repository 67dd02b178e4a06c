//! The gRPC services of Baxos, and the way to reach them. Knows nothing of what is behind them.

mod codec;
mod dial;
pub mod echo;
mod failure;
mod listen;
mod names;
mod tls;

pub use dial::{WINDOW_BYTES, channel, channel_at};
pub use failure::{describe, explain};
pub use listen::listen;
pub use names::{Address, BadAddress, member_address, member_name, named_address};
pub use tls::{Pem, TlsError};

/// A replica whose stored data is damaged or out of date exits with this code (`EX_DATAERR`), and
/// with no other cause.
pub const EXIT_CORRUPT: u8 = 65;

/// A shaper is controlled on this TCP port, and exchanges probes on the UDP port of the same
/// number.
pub const SHAPER_PORT: u16 = 2390;
/// A shaper opens this TCP port once its pod's replica may start.
pub const SHAPER_GATE_PORT: u16 = 2391;

/// Administration of one replica.
#[allow(missing_docs, reason = "generated")]
pub mod admin {
    tonic::include_proto!("baxos.admin.v1");
}

/// What a user's own application implements.
#[allow(missing_docs, reason = "generated")]
pub mod app {
    tonic::include_proto!("baxos.app.v1");
}

/// Opaque commands for the `app` and `echo` state machines.
#[allow(missing_docs, reason = "generated")]
pub mod commands {
    tonic::include_proto!("baxos.v1");
}

/// The etcd v3 API.
#[allow(clippy::enum_variant_names, reason = "the names are etcd's")]
#[allow(missing_docs, reason = "generated")]
pub mod etcd {
    tonic::include_proto!("etcdserverpb");
}

/// Moving in from etcd.
#[allow(missing_docs, reason = "generated")]
pub mod import {
    tonic::include_proto!("baxos.import.v1");
}

/// The transport between replicas.
#[allow(missing_docs, reason = "generated")]
pub mod peer {
    tonic::include_proto!("baxos.peer.v1");
}

/// Control of a pod's shaper.
#[allow(missing_docs, reason = "generated")]
pub mod shaper {
    tonic::include_proto!("baxos.shaper.v1");
}
