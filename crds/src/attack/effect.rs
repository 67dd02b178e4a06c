//! What an attack does to each link, and how faults on one link add up.

use std::{iter::Sum, ops::Add, time::Duration};

use super::{Attack, Candidate, Direction};

/// What happens to packets on one link in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Effect {
    /// How long a packet is held, on average.
    pub latency: Duration,
    /// A packet's delay is drawn evenly from `latency` plus or minus this.
    pub jitter: Duration,
    /// The chance that a packet is dropped, from 0 to 1.
    pub loss: f64,
}

impl Effect {
    /// Every packet is dropped.
    pub const CUT: Self = Self {
        latency: Duration::ZERO,
        jitter: Duration::ZERO,
        loss: 1.0,
    };

    /// A fixed delay, without jitter or loss.
    pub fn delay(latency: Duration) -> Self {
        Self {
            latency,
            ..Self::default()
        }
    }

    /// Whether packets pass untouched.
    pub fn is_none(&self) -> bool {
        *self == Self::default()
    }

    /// The delay of one packet, given a draw from 0 to 1.
    pub fn delay_for(&self, draw: f64) -> Duration {
        (self.latency + self.jitter.mul_f64(2.0 * draw)).saturating_sub(self.jitter)
    }
}

/// Latencies add, jitters add, and a packet must survive each loss in turn.
impl Add for Effect {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let loss = 1.0 - (1.0 - self.loss) * (1.0 - other.loss);
        Self {
            latency: self.latency + other.latency,
            jitter: self.jitter + other.jitter,
            loss,
        }
    }
}

impl Sum for Effect {
    fn sum<I: Iterator<Item = Self>>(effects: I) -> Self {
        effects.fold(Self::default(), Add::add)
    }
}

/// One direction between two replicas, by name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    /// The sender.
    pub from: String,
    /// The receiver.
    pub to: String,
}

impl Attack {
    /// What the fault does to each of its [`links`](Self::links). A crash cuts them.
    pub fn effect(&self) -> Effect {
        if let Some(delay) = &self.delay {
            return Effect {
                latency: delay.latency.0,
                jitter: delay.jitter.0,
                loss: 0.0,
            };
        }
        if let Some(loss) = &self.loss {
            return Effect {
                loss: loss.percent / 100.0,
                ..Effect::default()
            };
        }
        Effect::CUT
    }

    /// The links that the fault acts on. One between two victims is listed once.
    pub fn links(&self, victims: &[String], replicas: &[Candidate]) -> Vec<Link> {
        let direction = self.direction();
        let hits = |victim: &Candidate, other: &Candidate| {
            victims.contains(&victim.name) && self.is_far_side(other, victims)
        };

        let mut links = Vec::new();
        for from in replicas {
            for to in replicas.iter().filter(|to| to.name != from.name) {
                let outbound = direction != Direction::Ingress && hits(from, to);
                let inbound = direction != Direction::Egress && hits(to, from);
                if outbound || inbound {
                    links.push(Link {
                        from: from.name.clone(),
                        to: to.name.clone(),
                    });
                }
            }
        }
        links
    }

    /// A crash acts both ways.
    fn direction(&self) -> Direction {
        match (&self.delay, &self.loss, &self.partition) {
            (Some(delay), _, _) => delay.direction,
            (_, Some(loss), _) => loss.direction,
            (_, _, Some(partition)) => partition.direction,
            _ => Direction::Both,
        }
    }

    /// Whether the fault acts between a victim and `other`. Only a partition spares anyone.
    fn is_far_side(&self, other: &Candidate, victims: &[String]) -> bool {
        let Some(side) = &self.partition else {
            return true;
        };
        if victims.contains(&other.name) {
            return false;
        }

        let is_everyone = side.pods.is_empty() && side.regions.is_empty();
        is_everyone || side.pods.contains(&other.name) || side.regions.contains(&other.region)
    }
}
