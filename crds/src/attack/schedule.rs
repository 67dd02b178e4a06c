//! When an attack's fault acts.

use std::time::Duration;

use super::Attack;

/// One pulse, timed from the attack's start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub index: u32,
    pub from: Duration,
    pub until: Duration,
}

impl Attack {
    /// The pulse that acts `elapsed` after the start, or else the next one. `None` once the last has ended.
    pub fn window_at(&self, elapsed: Duration) -> Option<Window> {
        let end = self.duration.0;
        let (active, idle) = self.pulse.as_ref().map_or((end, Duration::ZERO), |pulse| {
            (pulse.active.0, pulse.idle.0)
        });
        let period = active + idle;
        let index =
            u32::try_from((elapsed + idle).as_nanos().checked_div(period.as_nanos())?).ok()?;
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
