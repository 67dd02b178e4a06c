//! The choice between netem and the fallback.

use anyhow::Context;

use crate::{netem::Netem, plan::Effects, userspace::Userspace};

/// Shapes one device of the calling thread's network namespace.
pub struct Backend {
    kind: Kind,
}

enum Kind {
    Netem(Netem),
    Userspace(Userspace),
}

impl Backend {
    /// Takes netem if the kernel accepts everything that it needs. Call it on a cleared device.
    pub async fn start(interface: &str) -> anyhow::Result<Self> {
        let refusal = match Netem::start(interface).await {
            Ok(netem) => {
                let kind = Kind::Netem(netem);
                return Ok(Self { kind });
            }
            Err(refusal) => refusal,
        };
        tracing::info!(
            cause = format!("{refusal:#}"),
            "netem is not available, so packets are held in user space"
        );

        Netem::clear(interface).await?;
        let userspace = Userspace::start(interface).await.with_context(|| {
            format!(
                "cannot shape {interface}, which takes NET_ADMIN and NET_RAW, \
                 with netem ({refusal:#}) or without"
            )
        })?;
        let kind = Kind::Userspace(userspace);
        Ok(Self { kind })
    }

    /// Removes whatever either back end has put on the device, and nothing else.
    pub(crate) async fn clear(interface: &str) -> anyhow::Result<()> {
        Userspace::clear(interface).await?;
        Netem::clear(interface).await
    }

    /// `netem` or `userspace`, as an attack's status and a benchmark's notes show it.
    pub fn name(&self) -> &'static str {
        match self.kind {
            Kind::Netem(_) => "netem",
            Kind::Userspace(_) => "userspace",
        }
    }

    /// Replaces all effects. Packets already held keep their time of departure, like packets on a
    /// long wire.
    pub async fn set(&mut self, effects: Effects) -> anyhow::Result<()> {
        match &mut self.kind {
            Kind::Netem(netem) => netem.set(effects).await,
            Kind::Userspace(userspace) => userspace.set(effects).await,
        }
    }
}
