//! Measures what the rules really do, with UDP echoes between shapers that cross the same queues as all else.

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

const INTERVAL: Duration = Duration::from_millis(250);
/// For each peer: enough to outlast the longest delay in both directions.
const REMEMBERED_PROBES: usize = 600;
/// A round trip before an attack is the shortest of this many, since noise only ever adds.
const BASELINE_PROBES: usize = 4;
/// A probe counts as lost this long after its answer was due.
const GRACE: Duration = Duration::from_secs(2);

/// A packet is one of these, then a number of eight bytes.
const QUESTION: u8 = 1;
const ANSWER: u8 = 2;

struct Probe {
    number: u64,
    sent: Instant,
    attacks: Arc<BTreeSet<String>>,
    /// The longest that the rules could hold it, if the way back is like the way there.
    allowance: Duration,
    round_trip: Option<Duration>,
}

#[derive(Default)]
struct Peer {
    probes: VecDeque<Probe>,
    /// The attacks that act now.
    attacks: Arc<BTreeSet<String>>,
    allowance: Duration,
    /// For each attack that acts, or that some remembered probe met.
    baselines: BTreeMap<String, Option<Duration>>,
}

impl Peer {
    fn follow(&mut self, attacks: BTreeSet<String>, allowance: Duration) {
        let baseline = self
            .probes
            .iter()
            .rev()
            .filter_map(|probe| probe.round_trip)
            .take(BASELINE_PROBES)
            .min();
        self.baselines.retain(|attack, _| {
            self.attacks.contains(attack) || met(&self.probes, attack).next().is_some()
        });
        for attack in &attacks {
            self.baselines.entry(attack.clone()).or_insert(baseline);
        }
        (self.attacks, self.allowance) = (Arc::new(attacks), allowance);
    }

    fn sent(&mut self, number: u64, now: Instant) {
        if self.probes.len() == REMEMBERED_PROBES {
            self.probes.pop_front();
        }
        let (attacks, allowance) = (self.attacks.clone(), self.allowance);
        self.probes.push_back(Probe {
            number,
            sent: now,
            attacks,
            allowance,
            round_trip: None,
        });
    }

    fn answered(&mut self, number: u64, now: Instant) {
        if let Some(probe) = self
            .probes
            .iter_mut()
            .rev()
            .find(|probe| probe.number == number)
        {
            probe.round_trip.get_or_insert(now - probe.sent);
        }
    }

    fn measure(&self, address: IpAddr, now: Instant) -> impl Iterator<Item = Measurement> {
        self.baselines.iter().map(move |(attack, baseline)| {
            let mut round_trips: Vec<_> = met(&self.probes, attack)
                .filter_map(|probe| probe.round_trip)
                .collect();
            round_trips.sort();
            let patience = baseline.unwrap_or_default() + GRACE;
            // Answered probes count only once their unanswered neighbours do, or the loss would seem too low.
            let settled = met(&self.probes, attack)
                .filter(|probe| now - probe.sent > probe.allowance + patience);
            let (answered, lost): (Vec<_>, Vec<_>) =
                settled.partition(|probe| probe.round_trip.is_some());
            Measurement {
                attack: attack.clone(),
                address: address.to_string(),
                answered: answered.len() as u32,
                lost: lost.len() as u32,
                round_trip_micros: round_trips
                    .get(round_trips.len() / 2)
                    .map(|median| median.as_micros() as u64),
                baseline_micros: baseline.map(|baseline| baseline.as_micros() as u64),
            }
        })
    }
}

fn met<'a>(probes: &'a VecDeque<Probe>, attack: &'a str) -> impl Iterator<Item = &'a Probe> {
    probes
        .iter()
        .filter(move |probe| probe.attacks.contains(attack))
}

#[derive(Default)]
struct State {
    peers: BTreeMap<IpAddr, Peer>,
    paused: bool,
}

pub(crate) struct Prober(Arc<Mutex<State>>);

impl Prober {
    /// Probes, and answers, only the peers that the plan names. They listen on the same port.
    pub(crate) async fn start(address: SocketAddr) -> anyhow::Result<Self> {
        let socket = UdpSocket::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address} (UDP)"))?;
        let state = Arc::<Mutex<State>>::default();
        tokio::spawn(exchange(socket, address.port(), state.clone()));
        Ok(Self(state))
    }

    /// Sends no probe until the next [`follow`](Self::follow).
    pub(crate) fn pause(&self) {
        self.0.lock().paused = true;
    }

    pub(crate) fn follow(&self, plan: &Plan) {
        let effects = plan.effects();
        let addresses: BTreeSet<_> = plan
            .rules
            .iter()
            .filter(|rule| rule.peer)
            .map(|rule| rule.address)
            .collect();
        let mut state = self.0.lock();
        state.paused = false;
        state.peers.retain(|address, _| addresses.contains(address));
        for address in addresses {
            let rules = plan.rules.iter().filter(|rule| rule.address == address);
            let attacks = rules
                .filter_map(|rule| Some(rule.fault.as_ref()?.0.clone()))
                .collect();
            let allowance = 2 * (effects[&address].latency + effects[&address].jitter);
            state
                .peers
                .entry(address)
                .or_default()
                .follow(attacks, allowance);
        }
    }

    pub(crate) fn measurements(&self) -> Vec<Measurement> {
        let now = Instant::now();
        self.0
            .lock()
            .peers
            .iter()
            .flat_map(|(address, peer)| peer.measure(*address, now))
            .collect()
    }
}

/// A packet that cannot be sent is a lost probe like any other.
async fn exchange(socket: UdpSocket, port: u16, state: Arc<Mutex<State>>) {
    let packet = |kind: u8, number: u64| [&[kind][..], &number.to_le_bytes()].concat();
    let mut ticks = interval(INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut buffer = [0; 9];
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
                    socket.try_send_to(&packet(QUESTION, number), (*address, port).into()).ok();
                }
            }
            received = socket.recv_from(&mut buffer) => {
                let Ok((9, from)) = received else { continue };
                let [kind, number @ ..] = buffer;
                let number = u64::from_le_bytes(number);
                match (kind, state.lock().peers.get_mut(&from.ip())) {
                    (QUESTION, Some(_)) => drop(socket.try_send_to(&packet(ANSWER, number), from)),
                    (ANSWER, Some(peer)) => peer.answered(number, Instant::now()),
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
        let (mut peer, start) = (Peer::default(), Instant::now());
        let at = |millis| start + Duration::from_millis(millis);
        let probe = |peer: &mut Peer, sent, round_trip: Option<u64>| {
            peer.sent(sent, at(sent));
            round_trip.inspect(|round_trip| peer.answered(sent, at(sent + round_trip)));
        };
        probe(&mut peer, 0, Some(90));
        probe(&mut peer, 250, Some(70));
        peer.follow(["slow".to_owned()].into(), Duration::from_secs(1));
        for (sent, round_trip) in [
            (500, Some(571)),
            (750, None),
            (1000, Some(900)),
            (1250, Some(570)),
        ] {
            probe(&mut peer, sent, round_trip);
        }
        peer.follow(BTreeSet::new(), Duration::ZERO);
        probe(&mut peer, 1500, Some(70));

        let measure = |now| peer.measure([192, 0, 2, 1].into(), at(now)).next().unwrap();
        assert_eq!(
            (measure(2000).answered, measure(2000).lost),
            (0, 0),
            "too early to call any lost"
        );
        let late = measure(9000);
        assert_eq!((late.answered, late.lost), (3, 1));
        assert_eq!(
            (late.round_trip_micros, late.baseline_micros),
            (Some(571_000), Some(70_000))
        );
    }
}
