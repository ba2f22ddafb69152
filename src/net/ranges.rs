//! A set of numbers held as merged ranges. Addresses, ports and protocols all use it.

/// Inclusive ranges in ascending order, none of which overlap or touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ranges(Vec<(u128, u128)>);

impl Ranges {
    pub fn as_slice(&self) -> &[(u128, u128)] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, number: u128) -> bool {
        let at = self.0.partition_point(|&(_, last)| last < number);
        self.0.get(at).is_some_and(|&(first, _)| first <= number)
    }
}

impl From<Vec<(u128, u128)>> for Ranges {
    fn from(mut ranges: Vec<(u128, u128)>) -> Self {
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let joins = next.0 <= kept.1.saturating_add(1);
            if joins {
                kept.1 = kept.1.max(next.1);
            }
            joins
        });
        ranges.shrink_to_fit();
        Self(ranges)
    }
}

impl FromIterator<(u128, u128)> for Ranges {
    fn from_iter<I: IntoIterator<Item = (u128, u128)>>(ranges: I) -> Self {
        Vec::from_iter(ranges).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_keeps_exactly_the_members() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let given: Vec<_> = (0..rng.usize(..8))
                .map(|_| rng.u128(..60))
                .collect::<Vec<_>>()
                .into_iter()
                .map(|first| (first, first + rng.u128(..10)))
                .collect();
            let merged = Ranges::from(given.clone());
            for n in 0..75 {
                assert_eq!(merged.contains(n), given.iter().any(|&(a, b)| (a..=b).contains(&n)));
            }
            assert!(merged.0.windows(2).all(|pair| pair[0].1 + 1 < pair[1].0));
        }
    }
}
