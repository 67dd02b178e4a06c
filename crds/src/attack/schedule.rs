//! When an attack's fault acts.

use std::time::Duration;

use super::Attack;

/// One pulse, timed from the attack's start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// Counted from 0.
    pub index: u32,
    /// When the fault starts to act.
    pub from: Duration,
    /// When it stops, which is never after the end of the attack.
    pub until: Duration,
}

impl Attack {
    /// The pulse that acts `elapsed` after the start, or else the next one. `None` once the last
    /// has ended.
    pub fn window_at(&self, elapsed: Duration) -> Option<Window> {
        let end = self.duration.0;
        let (active, idle) = match &self.pulse {
            Some(pulse) => (pulse.active.0, pulse.idle.0),
            None => (end, Duration::ZERO),
        };
        let period = active + idle;

        // Adding the pause makes a moment within it count for the pulse that follows.
        let periods = (elapsed + idle).as_nanos().checked_div(period.as_nanos())?;
        let index = u32::try_from(periods).ok()?;

        let from = period * index;
        let until = (from + active).min(end);
        (from < until && elapsed < until).then_some(Window { index, from, until })
    }

    /// Every pulse in order. An attack without `pulse` has one.
    pub fn windows(&self) -> impl Iterator<Item = Window> {
        std::iter::successors(self.window_at(Duration::ZERO), |window| {
            self.window_at(window.until)
        })
    }
}
