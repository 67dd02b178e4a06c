//! How many members each region gets.

use super::{BaxosClusterSpec, Region};

impl BaxosClusterSpec {
    /// Each region with its number of members, in the order of the spec; `None` stands for
    /// "anywhere".
    ///
    /// Members that do not divide evenly stay in regions that already have one more, which
    /// `present` counts, so that reordering the list moves none. Failing that, they go to the
    /// regions listed first.
    pub fn placement(&self, present: impl Fn(&Region) -> u32) -> Vec<(Option<&Region>, u32)> {
        let regions = self.regions.len() as u32;
        let Some(share) = self.replicas.checked_div(regions) else {
            return vec![(None, self.replicas)];
        };

        let mut with_extra: Vec<_> = self.regions.iter().collect();
        with_extra.sort_by_key(|region| present(region) <= share);
        with_extra.truncate((self.replicas % regions) as usize);

        let mut placement = Vec::new();
        for region in &self.regions {
            let count = share + u32::from(with_extra.contains(&region));
            placement.push((Some(region), count));
        }
        placement
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde_json::json;

    use super::*;

    fn counts(replicas: u32, regions: &[(&str, u32)]) -> Vec<u32> {
        let names = Vec::from_iter(regions.iter().map(|(name, _)| json!({"name": name})));
        let spec = json!({"replicas": replicas, "regions": names});
        let spec: BaxosClusterSpec = serde_json::from_value(spec).unwrap();

        let present = BTreeMap::from_iter(regions.iter().copied());
        let placement = spec.placement(|region| present[region.name.as_str()]);
        placement.into_iter().map(|(_, count)| count).collect()
    }

    #[test]
    fn a_new_cluster_fills_the_first_regions_first() {
        assert_eq!(counts(5, &[("c", 0), ("b", 0), ("a", 0)]), [2, 2, 1]);
        assert_eq!(
            counts(3, &[("d", 0), ("c", 0), ("b", 0), ("a", 0)]),
            [1, 1, 1, 0]
        );
        assert_eq!(counts(4, &[]), [4]);
    }

    #[test]
    fn members_stay_where_they_are() {
        assert_eq!(counts(5, &[("a", 1), ("b", 2), ("c", 2)]), [1, 2, 2]);
        assert_eq!(
            counts(3, &[("new", 0), ("a", 1), ("b", 1), ("c", 1)]),
            [0, 1, 1, 1]
        );
    }
}
