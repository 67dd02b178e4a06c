//! Logs and traces.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

/// Logs go to standard error: as text on a terminal, and otherwise as JSON. `BAXOS_LOG` filters them.
pub(crate) fn start() {
    let filter = EnvFilter::try_from_env("BAXOS_LOG").unwrap_or_else(|_| EnvFilter::new("warn,baxos=info"));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    if io::stderr().is_terminal() { logs.init() } else { logs.json().flatten_event(true).init() }
}
