//! Calls to shapers and replicas, on connections that are kept: a pulse cannot wait for handshakes across the world.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::Mutex,
    time::{Duration, Instant},
};

use anyhow::{Context as _, anyhow};
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use tonic::transport::Channel;

use crate::{admin::Access, pods};

const PATIENCE: Duration = Duration::from_secs(3);
/// For a pod that did not answer last time, so that a dead node does not hold up every pulse.
const SHORT_PATIENCE: Duration = Duration::from_millis(500);
const IDLE_LIMIT: Duration = Duration::from_secs(90);

struct Connection {
    channel: Channel,
    used: Instant,
    silent: bool,
}

/// By the pod's UID and address. Pods are dialled by address, because a new pod's DNS record comes late.
#[derive(Default)]
pub(super) struct Connections(Mutex<HashMap<(String, SocketAddr), Connection>>);

impl Connections {
    pub(super) async fn call<T, F: Future<Output = tonic::Result<tonic::Response<T>>>>(
        &self,
        access: &Access,
        pod: &Pod,
        port: u16,
        call: impl FnOnce(Channel) -> F,
    ) -> anyhow::Result<T> {
        let ip: IpAddr = pods::addresses(pod)
            .first()
            .context("the pod has no address")?
            .parse()?;
        let key = (pod.uid().unwrap_or_default(), SocketAddr::new(ip, port));
        let (channel, patience) = match self.take(&key) {
            Some(kept) => (
                kept.channel,
                if kept.silent {
                    SHORT_PATIENCE
                } else {
                    PATIENCE
                },
            ),
            None => (
                baxos_proto::channel_at(key.1, &access.host(&pod.name_any()), access.tls())?,
                PATIENCE,
            ),
        };
        let outcome = tokio::time::timeout(patience, call(channel.clone())).await;
        // After an error the next call starts afresh, with the certificates of that time.
        if !matches!(outcome, Ok(Err(_))) {
            let connection = Connection {
                channel,
                used: Instant::now(),
                silent: outcome.is_err(),
            };
            self.0
                .lock()
                .expect("no holder panics")
                .insert(key, connection);
        }
        let answer = outcome.map_err(|_| anyhow!("it does not answer"))?;
        answer
            .map(tonic::Response::into_inner)
            .map_err(|status| anyhow!(baxos_proto::describe(&status)))
    }

    fn take(&self, key: &(String, SocketAddr)) -> Option<Connection> {
        let mut connections = self.0.lock().expect("no holder panics");
        connections.retain(|_, connection| connection.used.elapsed() < IDLE_LIMIT);
        connections.remove(key)
    }
}
