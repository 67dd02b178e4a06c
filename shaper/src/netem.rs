//! Shaping in the kernel: an HTB class with a netem queue for each address. Other packets pass HTB unclassified.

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

pub(crate) struct Netem {
    interface: String,
    slots: Slots,
    current: Effects,
}

impl Netem {
    pub(crate) async fn start(interface: &str) -> anyhow::Result<Self> {
        let root = [
            format!("qdisc add dev {interface} root handle {ROOT} htb direct_qlen {QUEUE_PACKETS}"),
            format!(
                "filter add dev {interface} parent {ROOT} {} flowid {ROOT}",
                tc::neighbour_discovery()
            ),
        ];
        tc::run("tc", &root).await?;
        let mut netem = Self {
            interface: interface.to_owned(),
            slots: Slots::default(),
            current: Effects::new(),
        };
        // A rehearsal on an address that no packet has, so that a missing module shows now and not in an attack.
        netem
            .set([(IpAddr::V4(Ipv4Addr::UNSPECIFIED), Effect::CUT)].into())
            .await?;
        netem.set(Effects::new()).await?;
        Ok(netem)
    }

    pub(crate) async fn clear(interface: &str) -> anyhow::Result<()> {
        tc::attempt(
            "tc",
            &[format!("qdisc del dev {interface} root handle {ROOT}")],
        )
        .await
    }

    pub(crate) async fn set(&mut self, effects: Effects) -> anyhow::Result<()> {
        let commands = self.commands(effects);
        tc::run("tc", &commands).await
    }

    /// A queue stays for as long as the plan names its address, because deleting it would drop what it holds.
    fn commands(&mut self, effects: Effects) -> Vec<String> {
        let device = format!("dev {}", self.interface);
        let mut commands = Vec::new();
        for slot in self.slots.release(|address| effects.contains_key(address)) {
            commands.push(format!("filter del {device} parent {ROOT} pref {slot}"));
            commands.push(format!("class del {device} classid {ROOT}{slot:x}"));
        }
        for (address, effect) in effects
            .iter()
            .filter(|(address, effect)| self.current.get(address) != Some(effect))
        {
            let queue = |slot: u16| {
                let (latency, jitter) = (effect.latency.as_micros(), effect.jitter.as_micros());
                let netem = format!("netem limit {QUEUE_PACKETS} delay {latency}us {jitter}us");
                format!(
                    "{device} parent {ROOT}{slot:x} handle {slot:x}: {netem} loss {:.4}%",
                    effect.loss * 100.0
                )
            };
            if let Some(slot) = self.slots.get(address) {
                commands.push(format!("qdisc change {}", queue(slot)));
            } else if !effect.is_none() {
                let slot = self.slots.take(*address);
                let filter = tc::destination(slot, *address);
                commands.push(format!(
                    "class add {device} parent {ROOT} classid {ROOT}{slot:x} htb {UNLIMITED}"
                ));
                commands.push(format!("qdisc add {}", queue(slot)));
                commands.push(format!(
                    "filter add {device} parent {ROOT} {filter} flowid {ROOT}{slot:x}"
                ));
            }
        }
        self.current = effects;
        commands
    }
}
