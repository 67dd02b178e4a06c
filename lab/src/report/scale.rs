//! Axes whose ends and ticks are round numbers.

use std::ops::Range;

/// Ticks are these times a power of ten.
const ROUND_STEPS: &[f64] = &[1.0, 2.0, 5.0];
/// From a nanosecond, in milliseconds, to beyond any 64-bit counter.
const POWERS_OF_TEN: Range<i32> = -6..20;
/// A logarithmic axis whose values span more than this factor has room only for the powers of ten.
const MAX_DETAILED_RATIO: f64 = 300.0;
/// The labels of more steps would touch.
const MAX_LINEAR_STEPS: f64 = 7.0;

/// One axis. A linear one starts at zero.
pub(super) struct Scale {
    logarithmic: bool,
    /// In rising order; two at least.
    pub(super) ticks: Vec<f64>,
}

impl Scale {
    /// An axis that covers the finite, positive ones among `values`.
    pub(super) fn new(values: impl Iterator<Item = f64>, logarithmic: bool) -> Self {
        let usable: Vec<_> = values.filter(|it| it.is_finite() && *it > 0.0).collect();
        let low = usable.iter().copied().reduce(f64::min).unwrap_or(1.0);
        let high = usable.iter().copied().reduce(f64::max).unwrap_or(1.0);

        let ticks = if logarithmic {
            logarithmic_ticks(low, high)
        } else {
            linear_ticks(high)
        };
        Self { logarithmic, ticks }
    }

    /// Where a value lies, from 0 to 1.
    pub(super) fn place(&self, value: f64) -> f64 {
        let bend = |value: f64| if self.logarithmic { value.ln() } else { value };
        let low = bend(self.ticks[0]);
        let high = bend(self.ticks[self.ticks.len() - 1]);
        ((bend(value) - low) / (high - low)).clamp(0.0, 1.0)
    }
}

fn round_numbers(steps: &[f64]) -> Vec<f64> {
    let mut numbers = Vec::new();
    for power in POWERS_OF_TEN {
        numbers.extend(steps.iter().map(|step| step * 10f64.powi(power)));
    }
    numbers
}

fn logarithmic_ticks(low: f64, high: f64) -> Vec<f64> {
    let is_wide = high / low > MAX_DETAILED_RATIO;
    let all = round_numbers(if is_wide { &[1.0] } else { ROUND_STEPS });

    let below = all.iter().rposition(|tick| *tick <= low);
    let above = all.iter().position(|tick| *tick >= high);
    let first = below.unwrap_or(0).min(all.len() - 2);
    let last = above.unwrap_or(all.len() - 1).max(first + 1);
    all[first..=last].to_vec()
}

fn linear_ticks(high: f64) -> Vec<f64> {
    let mut steps = round_numbers(ROUND_STEPS).into_iter();
    let step = steps.find(|step| step * MAX_LINEAR_STEPS >= high);
    let step = step.unwrap_or(high);

    let count = (high / step).ceil() as u32;
    (0..=count).map(|index| f64::from(index) * step).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_covers_its_values_with_round_ticks() {
        assert_eq!(
            Scale::new([130.0, 4100.0].into_iter(), true).ticks,
            [100.0, 200.0, 500.0, 1000.0, 2000.0, 5000.0]
        );
        assert_eq!(
            Scale::new([3.0, 57.0].into_iter(), false).ticks,
            [0.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0]
        );
    }
}
