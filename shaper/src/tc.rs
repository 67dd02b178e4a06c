//! Running iproute2, and the filters that both back ends share.

use std::{collections::BTreeMap, net::IpAddr, process::Stdio};

use anyhow::{Context, ensure};
use tokio::{io::AsyncWriteExt, process::Command};

use crate::plan::MOST_ADDRESSES;

/// The preference of the filter that exempts IPv6 neighbour discovery. Those of the addresses follow it.
pub(crate) const FIRST_SLOT: u16 = 100;
pub(crate) const LAST_SLOT: u16 = FIRST_SLOT + MOST_ADDRESSES as u16;

/// Accepts only a name that is one word to `tc`.
pub(crate) fn device_name(name: &str) -> Result<String, &'static str> {
    let plain = (1..16).contains(&name.len())
        && name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    plain
        .then(|| name.to_owned())
        .ok_or("a device's name has 1 to 15 letters, digits, dots, dashes or underscores")
}

/// Runs `commands` in one `tc` or `ip` process, up to the first that fails.
pub(crate) async fn run(program: &str, commands: &[String]) -> anyhow::Result<()> {
    if commands.is_empty() {
        return Ok(());
    }
    let mut child = spawn(Command::new(program).stderr(Stdio::piped()))?;
    let mut input = child.stdin.take().expect("it is piped");
    // A broken pipe means that the program has failed, and its own words say why.
    input
        .write_all((commands.join("\n") + "\n").as_bytes())
        .await
        .ok();
    drop(input);
    let output = child.wait_with_output().await?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        Vec::from_iter(complaint.lines()).join("; ")
    );
    Ok(())
}

/// Runs all of `commands`, of which some are expected to fail because there is nothing for them to do.
pub(crate) async fn attempt(program: &str, commands: &[String]) -> anyhow::Result<()> {
    let mut child = spawn(Command::new(program).arg("-force").stderr(Stdio::null()))?;
    child
        .stdin
        .take()
        .expect("it is piped")
        .write_all((commands.join("\n") + "\n").as_bytes())
        .await?;
    child.wait().await?;
    Ok(())
}

fn spawn(command: &mut Command) -> anyhow::Result<tokio::process::Child> {
    let child = command
        .args(["-batch", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn();
    child.with_context(|| {
        format!(
            "cannot run {}, a part of iproute2",
            command.as_std().get_program().display()
        )
    })
}

/// The part of a filter that selects packets to `address`.
pub(crate) fn destination(slot: u16, address: IpAddr) -> String {
    match address {
        IpAddr::V4(_) => format!("pref {slot} protocol ip u32 match ip dst {address}/32"),
        IpAddr::V6(_) => format!("pref {slot} protocol ipv6 u32 match ip6 dst {address}/128"),
    }
}

/// The part of a filter that selects ICMPv6. Without neighbour discovery, a cut in one direction would cut both.
pub(crate) fn neighbour_discovery() -> String {
    format!("pref {FIRST_SLOT} protocol ipv6 u32 match ip6 protocol 58 0xff")
}

/// A number for each shaped address, which names its filter, so that one changes without disturbing the others.
#[derive(Default)]
pub(crate) struct Slots(BTreeMap<IpAddr, u16>);

impl Slots {
    pub(crate) fn get(&self, address: &IpAddr) -> Option<u16> {
        self.0.get(address).copied()
    }

    pub(crate) fn take(&mut self, address: IpAddr) -> u16 {
        let free =
            (FIRST_SLOT + 1..=LAST_SLOT).find(|slot| !self.0.values().any(|taken| taken == slot));
        *self
            .0
            .entry(address)
            .or_insert(free.expect("a plan names no more addresses than there are slots"))
    }

    /// Frees the slots of the addresses that are not `wanted`, and returns them.
    pub(crate) fn release(&mut self, wanted: impl Fn(&IpAddr) -> bool) -> Vec<u16> {
        self.0
            .extract_if(.., |address, _| !wanted(address))
            .map(|(_, slot)| slot)
            .collect()
    }
}
