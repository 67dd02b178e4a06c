//! What an attack does to each link, and how faults on one link add up.

use std::{iter::Sum, ops::Add, time::Duration};

use super::{Attack, Candidate, Direction};

/// What happens to packets on one link in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Effect {
    pub latency: Duration,
    /// A packet's delay is drawn evenly from `latency` plus or minus this.
    pub jitter: Duration,
    /// The chance that a packet is dropped, from 0 to 1.
    pub loss: f64,
}

impl Effect {
    pub const CUT: Self = Self {
        latency: Duration::ZERO,
        jitter: Duration::ZERO,
        loss: 1.0,
    };

    pub fn delay(latency: Duration) -> Self {
        Self {
            latency,
            ..Self::default()
        }
    }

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
    pub from: String,
    pub to: String,
}

impl Attack {
    /// What the fault does to each of its [`links`](Self::links). A crash cuts them.
    pub fn effect(&self) -> Effect {
        match (&self.delay, &self.loss) {
            (Some(delay), _) => Effect {
                latency: delay.latency.0,
                jitter: delay.jitter.0,
                loss: 0.0,
            },
            (_, Some(loss)) => Effect {
                loss: loss.percent / 100.0,
                ..Effect::default()
            },
            _ => Effect::CUT,
        }
    }

    /// The links that the fault acts on. One between two victims is listed once.
    pub fn links(&self, victims: &[String], replicas: &[Candidate]) -> Vec<Link> {
        let direction = (self.delay.as_ref().map(|delay| delay.direction))
            .or(self.loss.as_ref().map(|loss| loss.direction))
            .or(self.partition.as_ref().map(|partition| partition.direction))
            .unwrap_or(Direction::Both);
        let faces = |other: &Candidate| match &self.partition {
            None => true,
            Some(_) if victims.contains(&other.name) => false,
            Some(side) if side.pods.is_empty() && side.regions.is_empty() => true,
            Some(side) => side.pods.contains(&other.name) || side.regions.contains(&other.region),
        };
        let hits =
            |victim: &Candidate, other: &Candidate| victims.contains(&victim.name) && faces(other);
        let pairs = replicas
            .iter()
            .flat_map(|from| replicas.iter().map(move |to| (from, to)));
        pairs
            .filter(|(from, to)| from.name != to.name)
            .filter(|(from, to)| {
                (direction != Direction::Ingress && hits(from, to))
                    || (direction != Direction::Egress && hits(to, from))
            })
            .map(|(from, to)| Link {
                from: from.name.clone(),
                to: to.name.clone(),
            })
            .collect()
    }
}
