//! How many members each region gets.

use super::{BaxosClusterSpec, Region};

impl BaxosClusterSpec {
    /// Each region with its number of members, in the order of the spec; `None` stands for "anywhere".
    ///
    /// Members that do not divide evenly stay in regions that already have one more, which `present` counts, so
    /// that reordering the list moves none. Failing that, they go to the regions listed first.
    pub fn placement(&self, present: impl Fn(&Region) -> u32) -> Vec<(Option<&Region>, u32)> {
        let regions = self.regions.len() as u32;
        let Some(share) = self.replicas.checked_div(regions) else {
            return vec![(None, self.replicas)];
        };
        let mut favoured: Vec<_> = self.regions.iter().collect();
        favoured.sort_by_key(|region| present(region) <= share);
        favoured.truncate((self.replicas % regions) as usize);
        self.regions
            .iter()
            .map(|region| (Some(region), share + u32::from(favoured.contains(&region))))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn counts(replicas: u32, regions: &[(&str, u32)]) -> Vec<u32> {
        let names: Vec<_> = regions
            .iter()
            .map(|(name, _)| json!({"name": name}))
            .collect();
        let spec: BaxosClusterSpec =
            serde_json::from_value(json!({"replicas": replicas, "regions": names})).unwrap();
        let present = |region: &Region| {
            regions
                .iter()
                .find(|(name, _)| *name == region.name)
                .unwrap()
                .1
        };
        spec.placement(present)
            .into_iter()
            .map(|(_, count)| count)
            .collect()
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
