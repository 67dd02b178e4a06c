//! Running iproute2, and the filters that both back ends share.

use std::{collections::BTreeMap, net::IpAddr, process::Stdio};

use anyhow::{Context, ensure};
use tokio::{
    io::AsyncWriteExt,
    process::{Child, Command},
};

use crate::plan::MAX_ADDRESSES;

/// The preference of the filter that exempts IPv6 neighbour discovery. Those of the addresses
/// follow it.
pub(crate) const FIRST_SLOT: u16 = 100;
pub(crate) const LAST_SLOT: u16 = FIRST_SLOT + MAX_ADDRESSES as u16;

/// The kernel's `IFNAMSIZ`, less the final zero.
const MAX_DEVICE_NAME_BYTES: usize = 15;

/// Accepts only a name that is one word to `tc`.
pub(crate) fn device_name(name: &str) -> Result<String, &'static str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if name.is_empty() || name.len() > MAX_DEVICE_NAME_BYTES || !name.chars().all(is_plain) {
        return Err("a device's name has 1 to 15 letters, digits, dots, dashes or underscores");
    }
    Ok(name.to_owned())
}

/// Runs `commands` in one `tc` or `ip` process, up to the first that fails.
pub(crate) async fn run(program: &str, commands: &[String]) -> anyhow::Result<()> {
    if commands.is_empty() {
        return Ok(());
    }

    let mut child = spawn_batch(Command::new(program).stderr(Stdio::piped()))?;
    // A broken pipe means that the program has failed, and its own words say why.
    write_batch(&mut child, commands).await.ok();
    let output = child.wait_with_output().await?;

    let stderr = String::from_utf8_lossy(&output.stderr);
    let lines: Vec<_> = stderr.lines().collect();
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        lines.join("; ")
    );
    Ok(())
}

/// Runs all of `commands`, of which some are expected to fail because there is nothing for them to
/// do.
pub(crate) async fn run_ignoring_failures(
    program: &str,
    commands: &[String],
) -> anyhow::Result<()> {
    let mut child = spawn_batch(Command::new(program).arg("-force").stderr(Stdio::null()))?;
    write_batch(&mut child, commands).await?;
    child.wait().await?;
    Ok(())
}

fn spawn_batch(command: &mut Command) -> anyhow::Result<Child> {
    command
        .args(["-batch", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .kill_on_drop(true);
    command.spawn().with_context(|| {
        let program = command.as_std().get_program().display();
        format!("cannot run {program}, a part of iproute2")
    })
}

/// Writes the commands, and closes the child's input.
async fn write_batch(child: &mut Child, commands: &[String]) -> std::io::Result<()> {
    let mut input = child.stdin.take().expect("it is piped");
    let batch = commands.join("\n") + "\n";
    input.write_all(batch.as_bytes()).await
}

/// The part of a filter that selects packets to `address`.
pub(crate) fn destination(slot: u16, address: IpAddr) -> String {
    match address {
        IpAddr::V4(_) => format!("pref {slot} protocol ip u32 match ip dst {address}/32"),
        IpAddr::V6(_) => format!("pref {slot} protocol ipv6 u32 match ip6 dst {address}/128"),
    }
}

/// The part of a filter that selects ICMPv6. Without neighbour discovery, a cut in one direction
/// would cut both.
pub(crate) fn neighbour_discovery() -> String {
    format!("pref {FIRST_SLOT} protocol ipv6 u32 match ip6 protocol 58 0xff")
}

/// A number for each shaped address, which names its filter, so that one changes without disturbing
/// the others.
#[derive(Default)]
pub(crate) struct Slots {
    by_address: BTreeMap<IpAddr, u16>,
}

impl Slots {
    pub(crate) fn get(&self, address: &IpAddr) -> Option<u16> {
        self.by_address.get(address).copied()
    }

    /// The address's slot, which is the lowest free one if it had none.
    pub(crate) fn take(&mut self, address: IpAddr) -> u16 {
        let is_free = |slot: &u16| !self.by_address.values().any(|taken| taken == slot);
        let free = (FIRST_SLOT + 1..=LAST_SLOT)
            .find(is_free)
            .expect("a plan names no more addresses than there are slots");
        *self.by_address.entry(address).or_insert(free)
    }

    /// Frees the slots of the addresses that are not `wanted`, and returns them.
    pub(crate) fn release(&mut self, wanted: impl Fn(&IpAddr) -> bool) -> Vec<u16> {
        self.by_address
            .extract_if(.., |address, _| !wanted(address))
            .map(|(_, slot)| slot)
            .collect()
    }
}
