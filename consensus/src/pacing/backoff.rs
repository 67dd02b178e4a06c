//! Random exponential backoff, as in "REB in Baxos" in the paper.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

#[derive(Debug)]
pub(crate) struct Backoff {
    /// The paper's `l`.
    level: u32,
    max_level: u32,
    /// The paper's `k`, uniform in (0, 1).
    draw: f64,
    random: ChaCha8Rng,
}

impl Backoff {
    pub(super) fn new(seed: u64, max_level: u32) -> Self {
        assert!(max_level < i32::BITS - 1, "2^l must fit an i32");
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        Self {
            level: 0,
            max_level,
            draw: random.random(),
            random,
        }
    }

    pub(super) fn level(&self) -> u32 {
        self.level
    }

    pub(super) fn redraw(&mut self) {
        self.draw = self.random.random();
    }

    pub(super) fn collided(&mut self) {
        self.level = self.max_level.min(self.level + 1);
        self.redraw();
    }

    pub(crate) fn succeeded(&mut self) {
        self.level = self.level.saturating_sub(1);
    }

    /// `k * 2^l * 2 * RTT`. The last factors are the two round trips that a rival needs to finish.
    pub(crate) fn pause(&self, rtt: Duration) -> Duration {
        (2 * rtt).mul_f64(self.draw * f64::from(1 << self.level))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_with_each_collision_up_to_the_cap_and_halves_with_each_success() {
        let mut backoff = Backoff::new(1, 3);
        let bound = |backoff: &Backoff| {
            (backoff.pause(Duration::from_secs(1)).as_secs_f64() / backoff.draw).round()
        };
        let mut bounds = vec![bound(&backoff)];
        for _ in 0..4 {
            backoff.collided();
            bounds.push(bound(&backoff));
        }
        backoff.succeeded();
        bounds.push(bound(&backoff));
        assert_eq!(bounds, [2.0, 4.0, 8.0, 16.0, 16.0, 8.0]);
    }
}
