//! Whom an attack hits, and whether that leaves a majority.

use std::collections::{BTreeMap, BTreeSet};

use kube::core::{Selector, SelectorExt};

use super::{Proposer, Random, Target};

/// A replica that could be a victim.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Candidate {
    /// That of its pod.
    pub name: String,
    /// Empty in a cluster without regions.
    pub region: String,
    /// What a `selector` is matched against.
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
            chosen = draw(random, &chosen, index);
        } else if let (Some(target), Some(proposer)) = (&self.proposer, proposer) {
            chosen = starting_at(proposer, target, chosen);
        } else {
            chosen.clear();
        }

        let names: BTreeSet<_> = chosen.iter().map(|replica| &replica.name).collect();
        names.into_iter().cloned().collect()
    }
}

/// Drawing positions, not names, gives two clusters of one shape the same victims.
fn draw<'a>(random: &Random, by_name: &[&'a Candidate], pulse: u32) -> Vec<&'a Candidate> {
    let largest_minority = by_name.len().saturating_sub(1) / 2;
    let count = random.count.map_or(largest_minority, usize::from);
    let seed = mix(u64::from(random.seed) << 32 | u64::from(pulse));

    let mut positions: Vec<usize> = (0..by_name.len()).collect();
    positions.sort_by_key(|&position| mix(seed ^ position as u64));
    positions.truncate(count);
    positions
        .iter()
        .map(|&position| by_name[position])
        .collect()
}

/// The proposer, then those that follow it in a ring.
fn starting_at<'a>(
    proposer: &str,
    target: &Proposer,
    mut by_name: Vec<&'a Candidate>,
) -> Vec<&'a Candidate> {
    let Some(position) = by_name.iter().position(|replica| replica.name == proposer) else {
        return Vec::new();
    };
    by_name.rotate_left(position);
    by_name.truncate(target.count.map_or(1, usize::from));
    by_name
}

/// SplitMix64's finaliser. A seed must draw the same victims in every release, which no library
/// generator promises.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// The member id that most replicas name as the proposer, since a victim's own view may be stale.
/// Zero is no answer.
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

/// An error unless a majority of `replicas` is neither among `victims` nor `impaired`: down, or
/// under another attack.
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

    let besides = if others.is_empty() {
        String::new()
    } else {
        let names = Vec::from_iter(others).join(", ");
        format!(", with {names} already down or under attack,")
    };
    Err(format!(
        "hitting {}{besides} leaves {left} of {replicas} replicas, which is no majority; set allowMajority to go ahead",
        victims.join(", ")
    ))
}
