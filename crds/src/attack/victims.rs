//! Whom an attack hits, and whether that leaves a majority.

use std::collections::{BTreeMap, BTreeSet};

use kube::core::{Selector, SelectorExt};

use super::Target;

/// A replica that could be a victim.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Candidate {
    pub name: String,
    pub region: String,
    pub labels: BTreeMap<String, String>,
}

impl Target {
    /// The victims of pulse `index`, sorted by name; empty if nothing matches.
    pub fn choose(
        &self,
        replicas: &[Candidate],
        proposer: Option<&str>,
        index: u32,
    ) -> Vec<String> {
        let mut chosen: Vec<&Candidate> = replicas.iter().collect();
        chosen.sort_by_key(|replica| &replica.name);
        if let Some(pods) = &self.pods {
            chosen.retain(|replica| pods.contains(&replica.name));
        } else if let Some(regions) = &self.regions {
            chosen.retain(|replica| regions.contains(&replica.region));
        } else if let Some(Ok(selector)) = self.selector.clone().map(Selector::try_from) {
            chosen.retain(|replica| selector.matches(&replica.labels));
        } else if let Some(random) = &self.random {
            // Ranking by position, not by name, gives two clusters of one shape the same draws.
            let mut ranked: Vec<_> = (0..).zip(chosen).collect();
            ranked.sort_by_key(|(position, _)| {
                mix(mix(u64::from(random.seed) << 32 | u64::from(index)) ^ position)
            });
            let count = random
                .count
                .map_or(replicas.len().saturating_sub(1) / 2, usize::from);
            chosen = ranked
                .into_iter()
                .take(count)
                .map(|(_, replica)| replica)
                .collect();
        } else if let Some(target) = &self.proposer
            && let Some(position) = chosen
                .iter()
                .position(|replica| Some(replica.name.as_str()) == proposer)
        {
            chosen.rotate_left(position);
            chosen.truncate(target.count.map_or(1, usize::from));
        } else {
            chosen.clear();
        }
        let names: BTreeSet<_> = chosen
            .into_iter()
            .map(|replica| replica.name.clone())
            .collect();
        names.into_iter().collect()
    }
}

/// SplitMix64's finaliser. A seed must draw the same victims in every release, which no library generator promises.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// The member id that most replicas name as the proposer, since a victim's own view may be stale. Zero is no answer.
pub fn agreed_proposer(views: impl IntoIterator<Item = u64>) -> Option<u64> {
    let mut votes = BTreeMap::<u64, usize>::new();
    for id in views.into_iter().filter(|id| *id != 0) {
        *votes.entry(id).or_default() += 1;
    }
    votes
        .into_iter()
        .max_by_key(|(_, count)| *count)
        .map(|(id, _)| id)
}

/// An error unless a majority of `replicas` is neither among `victims` nor `impaired`: down, or under another attack.
pub fn guard_majority(
    replicas: usize,
    victims: &[String],
    impaired: &[String],
) -> Result<(), String> {
    let others: BTreeSet<&str> = impaired
        .iter()
        .filter(|name| !victims.contains(name))
        .map(String::as_str)
        .collect();
    let left = replicas.saturating_sub(victims.len() + others.len());
    if left > replicas / 2 {
        return Ok(());
    }
    let besides = match Vec::from_iter(others).join(", ") {
        names if names.is_empty() => names,
        names => format!(", with {names} already down or under attack,"),
    };
    Err(format!(
        "hitting {}{besides} leaves {left} of {replicas} replicas, which is no majority; set allowMajority to go ahead",
        victims.join(", ")
    ))
}
