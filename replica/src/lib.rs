//! A Baxos replica: the threads, peers, clients and disks around the engine. Knows nothing of
//! Kubernetes.
//!
//! The modules form layers. Each uses only those in the rows below it, and those to its right.
//!
//! | Layer | Modules |
//! |---|---|
//! | The process | `server`, `options` |
//! | Client APIs | `etcd`, `redis`, `app`, `echo`, `commands`, `application` |
//! | Administration | `admin`, `membership`, `health`, `scrape` |
//! | Running the node | `bootstrap`, `driver`, `status`, `peers` |
//! | Shared state, and the way in for requests | `handle`, `replica`, `metrics`, `callers` |
//! | Networking, which knows nothing of consensus | `http`, `listener`, `tls`, `unread` |
//!
//! To follow a put, read `etcd/kv.rs`, then `handle.rs`, then `driver.rs`.

mod admin;
mod app;
mod application;
mod bootstrap;
mod callers;
mod commands;
mod driver;
mod echo;
mod etcd;
mod handle;
mod health;
mod http;
mod listener;
mod membership;
mod metrics;
mod options;
mod peers;
mod redis;
mod replica;
mod scrape;
mod server;
mod status;
mod tls;
mod unread;

pub use options::Options;
pub use server::run;
