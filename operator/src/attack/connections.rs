//! Calls to shapers and replicas, on connections that are kept: a pulse cannot wait for handshakes
//! across the world.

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

/// Time for two handshakes and a call to the far side of the world.
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
/// For a pod that did not answer last time, so that a dead node does not hold up every pulse.
const SILENT_POD_TIMEOUT: Duration = Duration::from_millis(500);
/// Outlasts the pause between two passes over a quiet cluster.
const IDLE_LIMIT: Duration = Duration::from_secs(90);

struct Connection {
    channel: Channel,
    used: Instant,
    /// The last call timed out.
    silent: bool,
}

/// Pods are dialled by address, because a new pod's DNS record comes late.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    /// Another pod may get the same address.
    pod_uid: String,
    address: SocketAddr,
}

/// The connections that are not in use just now.
#[derive(Default)]
pub(super) struct Connections(Mutex<HashMap<Key, Connection>>);

impl Connections {
    /// Makes one call to a port of `pod`, on a kept connection if there is one.
    pub(super) async fn call<T, F: Future<Output = tonic::Result<tonic::Response<T>>>>(
        &self,
        access: &Access,
        pod: &Pod,
        port: u16,
        call: impl FnOnce(Channel) -> F,
    ) -> anyhow::Result<T> {
        let addresses = pods::addresses(pod);
        let ip: IpAddr = addresses
            .first()
            .context("the pod has no address")?
            .parse()?;
        let key = Key {
            pod_uid: pod.uid().unwrap_or_default(),
            address: SocketAddr::new(ip, port),
        };

        let kept = self.take(&key);
        let limit = match &kept {
            Some(kept) if kept.silent => SILENT_POD_TIMEOUT,
            _ => CALL_TIMEOUT,
        };
        let channel = match kept {
            Some(kept) => kept.channel,
            None => {
                let host = access.host(&pod.name_any());
                baxos_proto::channel_at(key.address, &host, access.tls())?
            }
        };
        let outcome = tokio::time::timeout(limit, call(channel.clone())).await;

        // After an error the next call starts afresh, with the certificates of that time.
        if !matches!(outcome, Ok(Err(_))) {
            let connection = Connection {
                channel,
                used: Instant::now(),
                silent: outcome.is_err(),
            };
            let mut connections = self.0.lock().expect("no holder panics");
            connections.insert(key, connection);
        }

        let answer = outcome.map_err(|_| anyhow!("it does not answer"))?;
        answer
            .map(tonic::Response::into_inner)
            .map_err(|status| anyhow!(baxos_proto::describe(&status)))
    }

    fn take(&self, key: &Key) -> Option<Connection> {
        let mut connections = self.0.lock().expect("no holder panics");
        connections.retain(|_, connection| connection.used.elapsed() < IDLE_LIMIT);
        connections.remove(key)
    }
}
