//! The state machines that a cluster can replicate.

use k8s_openapi::api::core::v1::{
    EnvVar, ResourceRequirements, SecretKeySelector, SecurityContext,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Size, Span, names};

/// What the log is applied to. Exactly one field is set.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StateMachine {
    /// A key-value store that serves the etcd v3 API on port 2379.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kv: Option<Kv>,
    /// A stock Redis beside each replica, served on port 6379.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redis: Option<Redis>,
    /// Your own container beside each replica. Clients submit commands on port 2379.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub app: Option<App>,
    /// The paper's micro-benchmark, which stores nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub echo: Option<Echo>,
}

impl Default for StateMachine {
    fn default() -> Self {
        Self {
            kv: Some(Kv::default()),
            redis: None,
            app: None,
            echo: None,
        }
    }
}

/// Limits of the built-in key-value store.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Kv {
    /// Beyond this much data, history included, only reads, deletes and compaction pass. 2Gi if
    /// left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Size>,
    /// Compact the history that is older than this; 1s at least.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compact_after: Option<Span>,
    /// Compact all but this many of the newest revisions.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub keep_revisions: Option<u32>,
}

/// The Redis sidecar, which only its replica can reach.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Redis {
    /// An image with `redis-server` on its path.
    #[serde(default = "default_redis_image")]
    #[schemars(length(min = 1))]
    pub image: String,
    /// Requests and limits of the Redis container.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
    /// Clients must AUTH with the password under this key of this Secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password_secret: Option<SecretKeySelector>,
    /// Beyond this much data, commands that add more are refused. 2Gi if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Size>,
}

fn default_redis_image() -> String {
    "redis:7".to_owned()
}

/// The user's sidecar, which serves the state machine over gRPC.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct App {
    /// The application's image.
    #[schemars(length(min = 1))]
    pub image: String,
    /// As in a container. `baxos local` runs it in the manifest's directory.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub command: Vec<String>,
    /// As in a container.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub args: Vec<String>,
    /// As in a container.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub env: Vec<EnvVar>,
    /// As in a container.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
    /// Takes the place of the default, which meets the `restricted` standard and has a read-only
    /// root.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub security_context: Option<SecurityContext>,
    /// The loopback port of the application's gRPC service, which it is also told in
    /// `BAXOS_APP_ADDRESS`.
    #[serde(default = "default_app_port")]
    #[schemars(range(min = 1024, max = 65535))]
    pub port: u16,
}

fn default_app_port() -> u16 {
    2382
}

/// A state machine with no state and no settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Echo {}

impl StateMachine {
    /// `kv`, `redis`, `app` or `echo`, as replicas name it.
    pub fn kind(&self) -> &'static str {
        match self {
            Self { redis: Some(_), .. } => "redis",
            Self { app: Some(_), .. } => "app",
            Self { echo: Some(_), .. } => "echo",
            _ => "kv",
        }
    }

    /// The port of a pod or Service that this state machine's clients use.
    pub fn port(&self) -> u16 {
        if self.redis.is_some() {
            names::REDIS_PORT
        } else {
            names::CLIENT_PORT
        }
    }

    pub(super) fn flags(&self) -> Vec<String> {
        let mut flags = Vec::new();
        if let Some(kv) = &self.kv {
            if let Some(quota) = &kv.quota {
                flags.push(format!("--quota-bytes={}", quota.bytes()));
            }
            if let Some(age) = kv.compact_after {
                flags.push(format!("--compact-after={age}"));
            }
            if let Some(count) = kv.keep_revisions {
                flags.push(format!("--keep-revisions={count}"));
            }
        }
        if let Some(quota) = self.redis.as_ref().and_then(|redis| redis.quota.as_ref()) {
            flags.push(format!("--redis-quota-bytes={}", quota.bytes()));
        }
        if self.echo.is_some() {
            flags.push("--echo".to_owned());
        }
        flags
    }
}
