//! Picks the one operator that works.
//!
//! Clocks are never compared: a Lease has expired once this process has seen it unchanged for its whole duration.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{self as coordination, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::{Api, Client, api::ObjectMeta};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::context::explain;

const DURATION: Duration = Duration::from_secs(15);
/// A holder that could not renew for this long stops, well before another may start.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(2);

pub(crate) struct Lease {
    api: Api<coordination::Lease>,
    name: String,
    identity: String,
    /// The version of another's Lease that was seen last, and since when.
    seen: Option<(Option<String>, Instant)>,
}

impl Lease {
    pub(crate) fn new(client: Client, name: String, identity: String) -> Self {
        Self {
            api: Api::default_namespaced(client),
            name,
            identity,
            seen: None,
        }
    }

    /// Waits until the Lease is ours, and tells from when it counts.
    pub(crate) async fn acquire(&mut self) -> Instant {
        loop {
            let began = Instant::now();
            if let Ok(Some(true)) = timeout(RENEW_DEADLINE, self.attempt()).await {
                return began;
            }
            sleep(RETRY).await;
        }
    }

    /// Renews the Lease, and returns once it may be another's.
    pub(crate) async fn hold(&mut self, mut renewed: Instant) {
        loop {
            let renewal = async {
                sleep(RETRY).await;
                (Instant::now(), self.attempt().await)
            };
            match timeout_at(renewed + RENEW_DEADLINE, renewal).await {
                Ok((began, Some(true))) => renewed = began,
                Ok((_, None)) => {}
                Ok((_, Some(false))) | Err(_) => return,
            }
        }
    }

    /// Spares the next operator the wait. If it fails, the Lease expires.
    pub(crate) async fn release(&self) {
        let release = async {
            let mut lease = self.api.get(&self.name).await?;
            let holder = &mut lease.spec.get_or_insert_default().holder_identity;
            if holder.take_if(|holder| *holder == self.identity).is_some() {
                self.api
                    .replace(&self.name, &Default::default(), &lease)
                    .await?;
            }
            kube::Result::<()>::Ok(())
        };
        if !matches!(timeout(RETRY, release).await, Ok(Ok(()))) {
            tracing::debug!("the Lease was not released");
        }
    }

    /// Whether the Lease is now ours, if that could be found out.
    async fn attempt(&mut self) -> Option<bool> {
        match self.take().await {
            Ok(taken) => Some(taken),
            Err(kube::Error::Api(status)) if status.code == 409 => None,
            Err(error) => {
                tracing::warn!(error = explain(&error.into()), "cannot reach the Lease");
                None
            }
        }
    }

    async fn take(&mut self) -> kube::Result<bool> {
        let now = Some(MicroTime(jiff::Timestamp::now()));
        let mut spec = LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(DURATION.as_secs() as i32),
            acquire_time: now.clone(),
            renew_time: now,
            ..LeaseSpec::default()
        };
        let Some(mut lease) = self.api.get_opt(&self.name).await? else {
            let metadata = ObjectMeta {
                name: Some(self.name.clone()),
                ..ObjectMeta::default()
            };
            self.api
                .create(
                    &Default::default(),
                    &coordination::Lease {
                        metadata,
                        spec: Some(spec),
                    },
                )
                .await?;
            return Ok(true);
        };
        let before = lease.spec.take().unwrap_or_default();
        match before.holder_identity.as_deref() {
            None | Some("") => {}
            Some(holder) if holder == self.identity => spec.acquire_time = before.acquire_time,
            Some(_) => {
                let version = &lease.metadata.resource_version;
                self.seen.take_if(|(seen, _)| seen != version);
                if self
                    .seen
                    .get_or_insert_with(|| (version.clone(), Instant::now()))
                    .1
                    .elapsed()
                    < DURATION
                {
                    return Ok(false);
                }
            }
        }
        lease.spec = Some(spec);
        // It carries the version that was read, so of two takers one fails.
        self.api
            .replace(&self.name, &Default::default(), &lease)
            .await
            .map(|_| true)
    }
}
