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

#[derive(Default)]
pub(super) struct Evidence {
    /// The pods that should have confirmed and have not, each with the cause.
    pub(super) silent: Vec<String>,
    /// The back ends of those that have.
    pub(super) backend: Option<String>,
    pub(super) measured: Option<Measured>,
    /// A link on which the probes contradict the plan.
    pub(super) ineffective: Option<String>,
}

impl Evidence {
    /// `links` are those of the latest pulse; the measurements cover earlier ones too.
    pub(super) fn gather(id: &str, effect: Effect, links: &[Link], answers: &Answers) -> Self {
        let senders: BTreeSet<_> = links.iter().map(|link| &link.from).collect();
        let (mut silent, mut backends, mut measurements) =
            (Vec::new(), BTreeSet::new(), Vec::new());
        for (pod, answer) in answers {
            match answer {
                Ok(report) => {
                    backends.extend(senders.contains(pod).then_some(report.backend.as_str()));
                    measurements.extend(
                        report
                            .measurements
                            .iter()
                            .filter(|m| m.attack == id)
                            .map(|m| (pod, m)),
                    );
                }
                Err(cause) => {
                    silent.extend(senders.contains(pod).then(|| format!("{pod}: {cause}")))
                }
            }
        }
        let ineffective = measurements
            .iter()
            .find(|(_, measurement)| contradicts(measurement, effect));
        Self {
            silent,
            backend: (!backends.is_empty()).then(|| Vec::from_iter(backends).join(", ")),
            ineffective: ineffective
                .map(|(pod, measurement)| format!("from {pod} to {}", measurement.address)),
            measured: combine(&Vec::from_iter(
                measurements.into_iter().map(|(_, measurement)| measurement),
            )),
        }
    }

    /// Replaces `shown` only with real news, since each change is a write to the API server.
    pub(super) fn update(&self, shown: &mut Option<Measured>, last: bool) {
        let Some(mut fresh) = self.measured.clone() else {
            return;
        };
        let old = shown.clone().unwrap_or_default();
        fresh.added_delay = fresh.added_delay.or(old.added_delay);
        let moved = match (old.added_delay, fresh.added_delay) {
            (Some(old), Some(new)) => {
                old.0.abs_diff(new.0) > (old.0 / 50).max(Duration::from_millis(1))
            }
            (old, new) => old != new,
        };
        if last
            || moved
            || fresh.probes > 2 * old.probes
            || fresh.loss_percent.abs_diff(old.loss_percent) > 5
        {
            *shown = Some(fresh);
        }
    }
}

fn contradicts(measurement: &Measurement, effect: Effect) -> bool {
    let least = effect.delay_for(0.0).mul_f64(0.9);
    let too_quick = measurement
        .round_trip_micros
        .is_some_and(|micros| Duration::from_micros(micros) < least);
    let too_many = effect.loss >= 1.0 && measurement.answered > measurement.lost;
    measurement.answered >= CONVINCING_PROBES && (too_quick || too_many)
}

fn combine(measurements: &[&Measurement]) -> Option<Measured> {
    let added = |m: &&Measurement| Some(m.round_trip_micros?.saturating_sub(m.baseline_micros?));
    let mut delays: Vec<_> = measurements.iter().filter_map(added).collect();
    delays.sort_unstable();
    let added_delay = delays
        .get(delays.len() / 2)
        .map(|micros| Span::from_millis((micros + 500) / 1000));
    let lost: u32 = measurements.iter().map(|m| m.lost).sum();
    let probes = lost + measurements.iter().map(|m| m.answered).sum::<u32>();
    let loss_percent = ((100 * lost + probes / 2) / probes.max(1)) as u8;
    (probes > 0 || added_delay.is_some()).then_some(Measured {
        added_delay,
        loss_percent,
        probes,
    })
}
