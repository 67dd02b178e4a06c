//! Measures what the rules really do, with UDP echoes between shapers that cross the same queues as
//! all else.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use baxos_proto::shaper::Measurement;
use parking_lot::Mutex;
use tokio::{
    net::UdpSocket,
    time::{Instant, MissedTickBehavior, interval},
};

use crate::plan::Plan;

/// Between two probes to one peer.
const INTERVAL: Duration = Duration::from_millis(250);
/// For each peer: enough to outlast the longest delay in both directions.
const REMEMBERED_PROBES: usize = 600;
/// A round trip before an attack is the shortest of this many, since noise only ever adds.
const BASELINE_PROBES: usize = 4;
/// A probe counts as lost this long after its answer was due.
const GRACE: Duration = Duration::from_secs(2);

/// A packet is one of these, then a number of eight bytes.
const ECHO_REQUEST: u8 = 1;
const ECHO_REPLY: u8 = 2;
const PACKET_BYTES: usize = 1 + size_of::<u64>();

struct Probe {
    /// Random, and echoed in the reply.
    number: u64,
    sent: Instant,
    /// The attacks that acted when it was sent.
    attacks: Arc<BTreeSet<String>>,
    /// The longest that the rules could hold it, if the way back is like the way there.
    max_hold: Duration,
    round_trip: Option<Duration>,
}

/// What is known of the link to one other shaper.
#[derive(Default)]
struct Peer {
    /// Oldest first.
    probes: VecDeque<Probe>,
    /// The attacks that act now.
    attacks: Arc<BTreeSet<String>>,
    max_hold: Duration,
    /// The round trip before each attack that acts, or that some remembered probe met.
    baselines: BTreeMap<String, Option<Duration>>,
}

impl Peer {
    /// Takes note of the rules under which the next probes are sent.
    fn follow(&mut self, attacks: BTreeSet<String>, max_hold: Duration) {
        self.baselines.retain(|attack, _| {
            self.attacks.contains(attack) || sent_during(&self.probes, attack).next().is_some()
        });

        let latest = self
            .probes
            .iter()
            .rev()
            .filter_map(|probe| probe.round_trip);
        let baseline = latest.take(BASELINE_PROBES).min();
        for attack in &attacks {
            self.baselines.entry(attack.clone()).or_insert(baseline);
        }

        self.attacks = Arc::new(attacks);
        self.max_hold = max_hold;
    }

    fn sent(&mut self, number: u64, now: Instant) {
        if self.probes.len() == REMEMBERED_PROBES {
            self.probes.pop_front();
        }
        self.probes.push_back(Probe {
            number,
            sent: now,
            attacks: self.attacks.clone(),
            max_hold: self.max_hold,
            round_trip: None,
        });
    }

    fn answered(&mut self, number: u64, now: Instant) {
        let mut newest_first = self.probes.iter_mut().rev();
        if let Some(probe) = newest_first.find(|probe| probe.number == number) {
            probe.round_trip.get_or_insert(now - probe.sent);
        }
    }

    /// One measurement for each attack.
    fn measure(&self, address: IpAddr, now: Instant) -> impl Iterator<Item = Measurement> {
        self.baselines
            .iter()
            .map(move |(attack, &baseline)| self.measure_attack(address, attack, baseline, now))
    }

    fn measure_attack(
        &self,
        address: IpAddr,
        attack: &str,
        baseline: Option<Duration>,
        now: Instant,
    ) -> Measurement {
        let timeout = baseline.unwrap_or_default() + GRACE;
        let mut round_trips = Vec::new();
        let mut answered = 0;
        let mut lost = 0;
        for probe in sent_during(&self.probes, attack) {
            round_trips.extend(probe.round_trip);

            // Answered probes count only once their unanswered neighbours do, or the loss would
            // seem too low.
            if now - probe.sent <= probe.max_hold + timeout {
                continue;
            }
            match probe.round_trip {
                Some(_) => answered += 1,
                None => lost += 1,
            }
        }

        round_trips.sort();
        let median = round_trips.get(round_trips.len() / 2);
        Measurement {
            attack: attack.to_owned(),
            address: address.to_string(),
            answered,
            lost,
            round_trip_micros: median.map(|median| median.as_micros() as u64),
            baseline_micros: baseline.map(|baseline| baseline.as_micros() as u64),
        }
    }
}

fn sent_during<'a>(
    probes: &'a VecDeque<Probe>,
    attack: &'a str,
) -> impl Iterator<Item = &'a Probe> {
    probes
        .iter()
        .filter(move |probe| probe.attacks.contains(attack))
}

#[derive(Default)]
struct State {
    peers: BTreeMap<IpAddr, Peer>,
    paused: bool,
}

/// The handle of the task that sends and answers probes.
pub(crate) struct Prober {
    state: Arc<Mutex<State>>,
}

impl Prober {
    /// Probes, and answers, only the peers that the plan names. They listen on the same port.
    pub(crate) async fn start(address: SocketAddr) -> anyhow::Result<Self> {
        let socket = UdpSocket::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address} (UDP)"))?;
        let state = Arc::<Mutex<State>>::default();
        tokio::spawn(exchange(socket, address.port(), state.clone()));
        Ok(Self { state })
    }

    /// Sends no probe until the next [`follow`](Self::follow).
    pub(crate) fn pause(&self) {
        self.state.lock().paused = true;
    }

    /// Probes the peers of this plan from now on, and forgets all others.
    pub(crate) fn follow(&self, plan: &Plan) {
        let effects = plan.effects();
        let addresses: BTreeSet<_> = plan
            .rules
            .iter()
            .filter(|rule| rule.peer)
            .map(|rule| rule.address)
            .collect();

        let mut state = self.state.lock();
        state.paused = false;
        state.peers.retain(|address, _| addresses.contains(address));
        for address in addresses {
            let rules = plan.rules.iter().filter(|rule| rule.address == address);
            let faults = rules.filter_map(|rule| rule.fault.as_ref());
            let attacks = faults.map(|fault| fault.attack.clone()).collect();

            let one_way = effects[&address].latency + effects[&address].jitter;
            let peer = state.peers.entry(address).or_default();
            peer.follow(attacks, 2 * one_way);
        }
    }

    /// One for each peer and attack.
    pub(crate) fn measurements(&self) -> Vec<Measurement> {
        let now = Instant::now();
        let mut measurements = Vec::new();
        for (address, peer) in &self.state.lock().peers {
            measurements.extend(peer.measure(*address, now));
        }
        measurements
    }
}

/// Sends probes and answers those of peers, for ever. A packet that cannot be sent is a lost probe
/// like any other.
async fn exchange(socket: UdpSocket, port: u16, state: Arc<Mutex<State>>) {
    let packet = |kind: u8, number: u64| [&[kind][..], &number.to_le_bytes()].concat();
    let mut ticks = interval(INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut buffer = [0; PACKET_BYTES];
    loop {
        tokio::select! {
            _ = ticks.tick() => {
                let mut state = state.lock();
                if state.paused {
                    continue;
                }
                for (address, peer) in &mut state.peers {
                    let number = rand::random();
                    peer.sent(number, Instant::now());
                    let request = packet(ECHO_REQUEST, number);
                    socket.try_send_to(&request, (*address, port).into()).ok();
                }
            }
            received = socket.recv_from(&mut buffer) => {
                let Ok((PACKET_BYTES, from)) = received else { continue };
                let [kind, number @ ..] = buffer;
                let number = u64::from_le_bytes(number);
                let mut state = state.lock();
                let Some(peer) = state.peers.get_mut(&from.ip()) else { continue };
                match kind {
                    ECHO_REQUEST => drop(socket.try_send_to(&packet(ECHO_REPLY, number), from)),
                    ECHO_REPLY => peer.answered(number, Instant::now()),
                    _ => {}
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attack_is_measured_against_the_round_trip_before_it() {
        let mut peer = Peer::default();
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let probe = |peer: &mut Peer, sent, round_trip: Option<u64>| {
            peer.sent(sent, at(sent));
            if let Some(round_trip) = round_trip {
                peer.answered(sent, at(sent + round_trip));
            }
        };

        probe(&mut peer, 0, Some(90));
        probe(&mut peer, 250, Some(70));
        peer.follow(["slow".to_owned()].into(), Duration::from_secs(1));
        probe(&mut peer, 500, Some(571));
        probe(&mut peer, 750, None);
        probe(&mut peer, 1000, Some(900));
        probe(&mut peer, 1250, Some(570));
        peer.follow(BTreeSet::new(), Duration::ZERO);
        probe(&mut peer, 1500, Some(70));

        let measure = |now| peer.measure([192, 0, 2, 1].into(), at(now)).next().unwrap();
        let early = measure(2000);
        assert_eq!(
            (early.answered, early.lost),
            (0, 0),
            "too early to call any lost"
        );
        let late = measure(9000);
        assert_eq!((late.answered, late.lost), (3, 1));
        assert_eq!(late.round_trip_micros, Some(571_000));
        assert_eq!(late.baseline_micros, Some(70_000));
    }
}
