//! Ports for servers that we are about to start.

pub(super) use crate::harness::{claim, free_port};
