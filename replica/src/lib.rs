//! A Baxos replica: peers, clients and disks around the engine. Knows nothing of Kubernetes.

mod admin;
mod app;
mod application;
mod birth;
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
mod records;
mod redis;
mod replica;
mod server;
mod status;
mod tls;
mod unread;

pub use options::Options;
pub use server::run;
