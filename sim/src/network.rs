//! The links between hosts.

use std::time::Duration;

use rand::RngExt;

use crate::{Random, up_to};

/// Hosts are numbered from 0, and there are never more than this.
pub(crate) const MAX_HOSTS: usize = 12;

/// Once a delay has ended, TCP sends again what is still held up. That is taken to need this long.
const TCP_RECOVERY: Duration = Duration::from_millis(700);

/// A duplicate arrives up to this long after its frame, by when the state has moved on.
const MAX_DUPLICATE_LAG: Duration = Duration::from_secs(1);

/// One direction between two hosts.
#[derive(Clone, Debug, Default)]
pub struct Link {
    /// One way.
    pub latency: Duration,
    /// Added to the latency by a fault.
    delay: Duration,
    delayed_until: Duration,
    pub(crate) cut_until: Duration,
    /// Frames queue behind each other at this rate. `None` is no limit.
    pub bytes_per_second: Option<u64>,
    /// All that was ever sent.
    pub sent_bytes: u64,
    /// When the last frame has left.
    busy_until: Duration,
    /// When it arrives.
    last_arrival: Duration,
}

/// A link in each direction between any two hosts.
#[derive(Clone, Debug)]
pub struct Network {
    links: Vec<Link>,
    /// Each frame takes up to this much longer than its link's latency.
    pub jitter: Duration,
    /// No frame overtakes another, as over TCP.
    pub ordered: bool,
    /// The share of frames that are lost.
    pub loss: f64,
    /// The share that arrive twice.
    pub(crate) duplication: f64,
}

impl Link {
    pub(crate) fn delay(&mut self, delay: Duration, until: Duration) {
        self.delay = delay;
        self.delayed_until = until;
    }
}

impl Network {
    /// Ordered and reliable, with this latency from one host to another.
    pub fn new(mut latency: impl FnMut(usize, usize) -> Duration) -> Self {
        let link = |index| Link {
            latency: latency(index / MAX_HOSTS, index % MAX_HOSTS),
            ..Link::default()
        };
        let links = (0..MAX_HOSTS * MAX_HOSTS).map(link).collect();
        Self {
            links,
            jitter: Duration::ZERO,
            ordered: true,
            loss: 0.0,
            duplication: 0.0,
        }
    }

    /// The one that carries what `from` sends to `to`.
    pub fn link(&mut self, from: usize, to: usize) -> &mut Link {
        &mut self.links[from * MAX_HOSTS + to]
    }

    pub(crate) fn heal(&mut self) {
        self.loss = 0.0;
        self.duplication = 0.0;
        for link in &mut self.links {
            link.delayed_until = Duration::ZERO;
            link.cut_until = Duration::ZERO;
        }
    }

    /// When bytes that are sent now arrive, unless the link is cut.
    pub(crate) fn carry(
        &mut self,
        from: usize,
        to: usize,
        bytes: usize,
        now: Duration,
    ) -> Option<Duration> {
        let link = self.link(from, to);
        if now < link.cut_until {
            return None;
        }

        link.sent_bytes += bytes as u64;
        let sending = link
            .bytes_per_second
            .map(|rate| Duration::from_secs_f64(bytes as f64 / rate as f64));
        link.busy_until = link.busy_until.max(now) + sending.unwrap_or_default();

        let delay = if now < link.delayed_until {
            link.delay.min(link.delayed_until + TCP_RECOVERY - now)
        } else {
            Duration::ZERO
        };
        Some(link.busy_until + link.latency + delay)
    }

    /// When a frame that is sent now arrives, and when its copy does.
    pub(crate) fn send(
        &mut self,
        from: usize,
        to: usize,
        bytes: usize,
        now: Duration,
        random: &mut Random,
    ) -> [Option<Duration>; 2] {
        let lost = self.loss > 0.0 && random.random_bool(self.loss);
        let Some(mut arrival) = self.carry(from, to, bytes, now).filter(|_| !lost) else {
            return [None; 2];
        };

        arrival += up_to(random, self.jitter);
        if self.ordered {
            let link = self.link(from, to);
            arrival = arrival.max(link.last_arrival);
            link.last_arrival = arrival;
        }

        let is_duplicated = self.duplication > 0.0 && random.random_bool(self.duplication);
        let duplicate = is_duplicated.then(|| arrival + up_to(random, MAX_DUPLICATE_LAG));
        [Some(arrival), duplicate]
    }
}
