//! Picks the one operator that works.
//!
//! Clocks are never compared: a Lease has expired once this process has seen it unchanged for its
//! whole duration.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{self as coordination, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::{Api, Client, api::PostParams};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{builders::named, context::explain};

/// How long another's Lease must stay unchanged. These three are client-go's usual values.
const DURATION: Duration = Duration::from_secs(15);
/// A holder that could not renew for this long stops, well before another may start.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
/// The time between two attempts to take or renew the Lease.
const RETRY: Duration = Duration::from_secs(2);

pub(crate) struct Lease {
    api: Api<coordination::Lease>,
    name: String,
    identity: String,
    seen: Option<Sighting>,
}

/// The version of another's Lease that was seen last.
struct Sighting {
    version: Option<String>,
    /// When it was first seen.
    since: Instant,
}

/// What came of trying to take or renew the Lease.
enum Attempt {
    Held,
    HeldByAnother,
    /// The API server did not answer, or another write came first.
    Unknown,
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
            if let Ok(Attempt::Held) = timeout(RENEW_DEADLINE, self.attempt()).await {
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
                Ok((began, Attempt::Held)) => renewed = began,
                Ok((_, Attempt::Unknown)) => {}
                Ok((_, Attempt::HeldByAnother)) | Err(_) => return,
            }
        }
    }

    /// Spares the next operator the wait. If it fails, the Lease expires.
    pub(crate) async fn release(&self) {
        if !matches!(timeout(RETRY, self.clear_holder()).await, Ok(Ok(()))) {
            tracing::debug!("the Lease was not released");
        }
    }

    async fn clear_holder(&self) -> kube::Result<()> {
        let mut lease = self.api.get(&self.name).await?;
        let holder = &mut lease.spec.get_or_insert_default().holder_identity;
        if holder.as_ref() != Some(&self.identity) {
            return Ok(());
        }
        *holder = None;
        self.replace(&lease).await
    }

    async fn attempt(&mut self) -> Attempt {
        match self.take().await {
            Ok(attempt) => attempt,
            Err(kube::Error::Api(status)) if status.code == 409 => Attempt::Unknown,
            Err(error) => {
                tracing::warn!(error = explain(&error.into()), "cannot reach the Lease");
                Attempt::Unknown
            }
        }
    }

    async fn take(&mut self) -> kube::Result<Attempt> {
        let now = Some(MicroTime(jiff::Timestamp::now()));
        let mut spec = LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(DURATION.as_secs() as i32),
            acquire_time: now.clone(),
            renew_time: now,
            ..LeaseSpec::default()
        };

        let Some(mut lease) = self.api.get_opt(&self.name).await? else {
            let lease = coordination::Lease {
                metadata: named(&self.name),
                spec: Some(spec),
            };
            self.api.create(&PostParams::default(), &lease).await?;
            return Ok(Attempt::Held);
        };

        let before = lease.spec.take().unwrap_or_default();
        let holder = before.holder_identity.unwrap_or_default();
        if !holder.is_empty() {
            if holder == self.identity {
                spec.acquire_time = before.acquire_time;
            } else if self.unchanged_for(&lease) < DURATION {
                return Ok(Attempt::HeldByAnother);
            }
        }

        lease.spec = Some(spec);
        self.replace(&lease).await?;
        Ok(Attempt::Held)
    }

    /// How long this process has seen this version of another's Lease.
    fn unchanged_for(&mut self, lease: &coordination::Lease) -> Duration {
        let version = &lease.metadata.resource_version;
        self.seen.take_if(|seen| seen.version != *version);

        let seen = self.seen.get_or_insert_with(|| Sighting {
            version: version.clone(),
            since: Instant::now(),
        });
        seen.since.elapsed()
    }

    /// `lease` carries the version that was read, so of two writers one fails.
    async fn replace(&self, lease: &coordination::Lease) -> kube::Result<()> {
        let params = PostParams::default();
        self.api.replace(&self.name, &params, lease).await?;
        Ok(())
    }
}
