//! What each replica did during a run, from readings of counters that start at zero with each
//! process.

use std::collections::{BTreeMap, BTreeSet};

use baxos_proto::admin::StatusResponse;
use baxos_results::{Replica, Run};
use serde::{Deserialize, Serialize};

/// One replica's counters at one moment. The operator's journal stores it as a pair.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "(String, Replica)", into = "(String, Replica)")]
pub struct Reading {
    /// Differs for each start of the replica, as a container's or a process's id does.
    pub process: String,
    /// Counted since that start.
    pub counters: Replica,
}

impl From<(String, Replica)> for Reading {
    fn from((process, counters): (String, Replica)) -> Self {
        Self { process, counters }
    }
}

impl From<Reading> for (String, Replica) {
    fn from(reading: Reading) -> Self {
        (reading.process, reading.counters)
    }
}

/// The readings of the replicas that answered at one moment, by name.
pub type Sample = BTreeMap<String, Reading>;

/// The counters in a replica's status. A replica does not know its region, so that is left empty.
pub fn from_status(status: &StatusResponse) -> Replica {
    Replica {
        name: status.name.clone(),
        region: String::new(),
        choices_won: status.choices_won,
        sent_bytes: status.peers.iter().map(|peer| peer.sent_bytes).sum(),
        received_bytes: status.peers.iter().map(|peer| peer.received_bytes).sum(),
        cpu_micros: status.cpu_micros,
        memory_bytes: status.memory_bytes,
    }
}

/// Adds how much each replica's counters grew from the first sample to the last, and a note for
/// each whose figures are incomplete. The more samples lie between, the less a restart loses.
pub(crate) fn add_growth(samples: &[Sample], run: &mut Run) {
    let names: BTreeSet<_> = samples.iter().flat_map(Sample::keys).collect();
    for name in names {
        let mut total = None;
        let mut gap = None;

        let mut previous = samples[0].get(name);
        for reading in samples[1..].iter().filter_map(|sample| sample.get(name)) {
            let baseline = previous.filter(|previous| previous.process == reading.process);
            if baseline.is_none() {
                gap = Some(match total {
                    None => format!("The counters of {name} count from its last start."),
                    Some(_) => format!("The counters of {name} miss the moments before a restart."),
                });
            }
            let baseline = baseline.map(|it| it.counters.clone()).unwrap_or_default();
            total = Some(grow(
                total.unwrap_or_default(),
                &baseline,
                &reading.counters,
            ));
            previous = Some(reading);
        }

        if samples.last().is_some_and(|last| !last.contains_key(name)) {
            let state = if total.is_some() {
                "incomplete"
            } else {
                "missing"
            };
            gap = Some(format!(
                "{name} did not answer at the end, so its counters are {state}."
            ));
        }
        run.replicas.extend(total);
        run.notes.extend(gap);
    }
}

/// `total` plus the growth between two readings of one process. What is not a counter is taken from
/// the later.
fn grow(total: Replica, earlier: &Replica, later: &Replica) -> Replica {
    let grown = |counter: fn(&Replica) -> u64| {
        counter(&total) + counter(later).saturating_sub(counter(earlier))
    };
    Replica {
        choices_won: grown(|it| it.choices_won),
        sent_bytes: grown(|it| it.sent_bytes),
        received_bytes: grown(|it| it.received_bytes),
        cpu_micros: grown(|it| it.cpu_micros),
        ..later.clone()
    }
}

#[cfg(test)]
mod tests {
    use baxos_proto::admin::Peer;

    use super::*;

    /// Each entry is a replica, its process, and the choices that it has won.
    fn sample(entries: &[(&str, &str, u64)]) -> Sample {
        let mut sample = Sample::new();
        for &(name, process, choices_won) in entries {
            let counters = Replica {
                choices_won,
                ..Replica::default()
            };
            let process = process.to_owned();
            sample.insert(name.to_owned(), Reading { process, counters });
        }
        sample
    }

    fn growth(samples: &[Sample]) -> Run {
        let mut run = Run::default();
        add_growth(samples, &mut run);
        run
    }

    fn choices_won(run: &Run) -> Vec<u64> {
        run.replicas.iter().map(|it| it.choices_won).collect()
    }

    #[test]
    fn counters_of_a_restarted_replica_are_not_subtracted_from() {
        let run = growth(&[
            sample(&[("a", "first", 10), ("b", "first", 10), ("c", "first", 10)]),
            sample(&[("a", "first", 25), ("b", "second", 12)]),
        ]);

        assert_eq!(choices_won(&run), [15, 12]);
        assert_eq!(
            run.notes,
            [
                "The counters of b count from its last start.",
                "c did not answer at the end, so its counters are missing.",
            ]
        );
    }

    #[test]
    fn samples_in_between_keep_what_a_replica_did_before_it_went_down() {
        let run = growth(&[
            sample(&[("a", "first", 10), ("b", "first", 10), ("c", "first", 10)]),
            sample(&[("b", "first", 14), ("c", "first", 13)]),
            sample(&[("a", "first", 25), ("b", "second", 20)]),
        ]);

        assert_eq!(choices_won(&run), [15, 24, 3]);
        assert_eq!(
            run.notes,
            [
                "The counters of b miss the moments before a restart.",
                "c did not answer at the end, so its counters are incomplete.",
            ]
        );
    }

    #[test]
    fn the_bytes_of_all_peers_are_summed() {
        let peer = Peer {
            sent_bytes: 3,
            received_bytes: 5,
            ..Peer::default()
        };
        let counters = from_status(&StatusResponse {
            peers: vec![peer; 2],
            ..StatusResponse::default()
        });

        assert_eq!(counters.sent_bytes, 6);
        assert_eq!(counters.received_bytes, 10);
    }
}
