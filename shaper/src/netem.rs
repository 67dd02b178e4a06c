//! Shaping in the kernel: an HTB class with a netem queue for each address. Other packets pass HTB
//! unclassified.

use std::net::{IpAddr, Ipv4Addr};

use baxos_crds::attack::Effect;

use crate::{
    plan::Effects,
    tc::{self, Slots},
};

/// The handle of our root qdisc, by which it is told from anyone else's.
const ROOT: &str = "ba05:";
/// For each address: 10 s of 10,000 packets a second. netem's default is 1,000.
const QUEUE_PACKETS: u32 = 100_000;
/// HTB only sorts packets here, so its rate must never be reached.
const UNLIMITED: &str = "rate 100gbit burst 16m cburst 16m quantum 65536";

/// Our root qdisc on one device, and what hangs from it.
pub(crate) struct Netem {
    interface: String,
    slots: Slots,
    /// What the kernel was last told.
    current: Effects,
}

impl Netem {
    /// Fails if the kernel lacks HTB, netem or the u32 filter.
    pub(crate) async fn start(interface: &str) -> anyhow::Result<Self> {
        let exempt = tc::neighbour_discovery();
        let root = [
            format!("qdisc add dev {interface} root handle {ROOT} htb direct_qlen {QUEUE_PACKETS}"),
            format!("filter add dev {interface} parent {ROOT} {exempt} flowid {ROOT}"),
        ];
        tc::run("tc", &root).await?;
        let mut netem = Self {
            interface: interface.to_owned(),
            slots: Slots::default(),
            current: Effects::new(),
        };

        // A rehearsal on an address that no packet has, so that a missing module shows now and not
        // in an attack.
        let nowhere = IpAddr::V4(Ipv4Addr::UNSPECIFIED);
        netem.set(Effects::from([(nowhere, Effect::CUT)])).await?;
        netem.set(Effects::new()).await?;
        Ok(netem)
    }

    /// Removes our root qdisc, if it is there, and with it all queues and filters.
    pub(crate) async fn clear(interface: &str) -> anyhow::Result<()> {
        let delete = format!("qdisc del dev {interface} root handle {ROOT}");
        tc::run_ignoring_failures("tc", &[delete]).await
    }

    pub(crate) async fn set(&mut self, effects: Effects) -> anyhow::Result<()> {
        let commands = self.commands(effects);
        tc::run("tc", &commands).await
    }

    /// A queue stays for as long as the plan names its address, because deleting it would drop what
    /// it holds.
    fn commands(&mut self, effects: Effects) -> Vec<String> {
        let device = format!("dev {}", self.interface);
        let mut commands = Vec::new();
        for slot in self.slots.release(|address| effects.contains_key(address)) {
            commands.push(format!("filter del {device} parent {ROOT} pref {slot}"));
            commands.push(format!("class del {device} classid {ROOT}{slot:x}"));
        }

        for (address, effect) in &effects {
            if self.current.get(address) == Some(effect) {
                continue;
            }

            if let Some(slot) = self.slots.get(address) {
                commands.push(format!("qdisc change {device} {}", queue(slot, effect)));
            } else if !effect.is_none() {
                let slot = self.slots.take(*address);
                let class = format!("{ROOT}{slot:x}");
                let filter = tc::destination(slot, *address);
                commands.extend([
                    format!("class add {device} parent {ROOT} classid {class} htb {UNLIMITED}"),
                    format!("qdisc add {device} {}", queue(slot, effect)),
                    format!("filter add {device} parent {ROOT} {filter} flowid {class}"),
                ]);
            }
        }

        self.current = effects;
        commands
    }
}

/// The part of a command that describes a slot's netem queue.
fn queue(slot: u16, effect: &Effect) -> String {
    let latency = effect.latency.as_micros();
    let jitter = effect.jitter.as_micros();
    let loss_percent = effect.loss * 100.0;
    format!(
        "parent {ROOT}{slot:x} handle {slot:x}: netem limit {QUEUE_PACKETS} \
         delay {latency}us {jitter}us loss {loss_percent:.4}%"
    )
}
