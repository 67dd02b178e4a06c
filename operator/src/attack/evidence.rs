//! What the shapers' answers say about one attack.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use baxos_crds::{
    Span,
    attack::{Effect, Link, Measured},
};
use baxos_proto::shaper::{Measurement, Report};

/// Each pod's answer, or why it gave none. A pod that is gone, or going, has no entry.
pub(super) type Answers = BTreeMap<String, Result<Report, String>>;

/// Fewer probes than this prove nothing: one may slip through as a pulse ends.
const CONVINCING_PROBES: u32 = 4;

/// A round trip under this share of the least delay shows that the fault does not act. The rest
/// allows for timers.
const MIN_DELAY_SHARE: f64 = 0.9;

/// A measured delay is news once it has moved by this part of itself, and by [`MIN_DELAY_NEWS`].
const DELAY_NEWS_DIVISOR: u32 = 50;
const MIN_DELAY_NEWS: Duration = Duration::from_millis(1);
/// A measured loss is news once it has moved by more percentage points than this.
const LOSS_NEWS_POINTS: u8 = 5;

/// The answers to one plan, as they bear on one attack.
#[derive(Default)]
pub(super) struct Evidence {
    /// The pods that should have confirmed and have not, each with the cause.
    pub(super) silent: Vec<String>,
    /// The back ends of those that have.
    pub(super) backend: Option<String>,
    /// What the probes saw, if any has ended yet.
    pub(super) measured: Option<Measured>,
    /// A link on which the probes contradict the plan.
    pub(super) ineffective: Option<String>,
}

impl Evidence {
    /// `links` are those of the latest pulse; the measurements cover earlier ones too.
    pub(super) fn gather(id: &str, effect: Effect, links: &[Link], answers: &Answers) -> Self {
        let senders: BTreeSet<_> = links.iter().map(|link| &link.from).collect();
        let mut evidence = Self::default();
        let mut backends = BTreeSet::new();
        let mut measurements = Vec::new();

        for (pod, answer) in answers {
            let carries_fault = senders.contains(pod);
            let report = match answer {
                Ok(report) => report,
                Err(cause) => {
                    if carries_fault {
                        evidence.silent.push(format!("{pod}: {cause}"));
                    }
                    continue;
                }
            };

            if carries_fault {
                backends.insert(report.backend.as_str());
            }
            for measurement in report.measurements.iter().filter(|it| it.attack == id) {
                if evidence.ineffective.is_none() && contradicts(measurement, effect) {
                    evidence.ineffective = Some(format!("from {pod} to {}", measurement.address));
                }
                measurements.push(measurement);
            }
        }

        if !backends.is_empty() {
            evidence.backend = Some(Vec::from_iter(backends).join(", "));
        }
        evidence.measured = combine(&measurements);
        evidence
    }

    /// What the probes saw. If they have no delay to give, the one `shown` so far stands.
    pub(super) fn measured_since(&self, shown: Option<&Measured>) -> Option<Measured> {
        let mut fresh = self.measured.clone()?;
        fresh.added_delay = fresh.added_delay.or_else(|| shown?.added_delay);
        Some(fresh)
    }
}

/// Whether `fresh` differs enough to be worth a write to the API server.
pub(super) fn is_news(fresh: &Measured, shown: Option<&Measured>) -> bool {
    let shown = shown.cloned().unwrap_or_default();
    let delay_moved = match (shown.added_delay, fresh.added_delay) {
        (Some(Span(old)), Some(Span(new))) => {
            old.abs_diff(new) > (old / DELAY_NEWS_DIVISOR).max(MIN_DELAY_NEWS)
        }
        (old, new) => old != new,
    };
    let loss_moved = fresh.loss_percent.abs_diff(shown.loss_percent) > LOSS_NEWS_POINTS;
    let probes_doubled = fresh.probes > 2 * shown.probes;
    delay_moved || loss_moved || probes_doubled
}

fn contradicts(measurement: &Measurement, effect: Effect) -> bool {
    let min_round_trip = effect.delay_for(0.0).mul_f64(MIN_DELAY_SHARE);
    let round_trip = measurement.round_trip_micros.map(Duration::from_micros);

    let too_quick = round_trip.is_some_and(|it| it < min_round_trip);
    let passes_a_cut = effect.loss >= 1.0 && measurement.answered > measurement.lost;
    measurement.answered >= CONVINCING_PROBES && (too_quick || passes_a_cut)
}

/// The median of the links' added delays, and the loss over all their probes, each rounded to the
/// nearest.
fn combine(measurements: &[&Measurement]) -> Option<Measured> {
    let mut added_micros = Vec::new();
    let mut lost = 0;
    let mut probes = 0;
    for measurement in measurements {
        if let Some(round_trip) = measurement.round_trip_micros
            && let Some(baseline) = measurement.baseline_micros
        {
            added_micros.push(round_trip.saturating_sub(baseline));
        }
        lost += measurement.lost;
        probes += measurement.lost + measurement.answered;
    }
    if probes == 0 && added_micros.is_empty() {
        return None;
    }

    added_micros.sort_unstable();
    let median = added_micros.get(added_micros.len() / 2);
    Some(Measured {
        added_delay: median.map(|micros| Span::from_millis((micros + 500) / 1000)),
        loss_percent: ((100 * lost + probes / 2) / probes.max(1)) as u8,
        probes,
    })
}
