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
        self.overlaps(number, number)
    }

    pub fn overlaps(&self, from: u128, to: u128) -> bool {
        let at = self.0.partition_point(|&(_, last)| last < from);
        self.0.get(at).is_some_and(|&(first, _)| first <= to)
    }

    pub fn includes(&self, from: u128, to: u128) -> bool {
        let at = self.0.partition_point(|&(_, last)| last < to);
        self.0.get(at).is_some_and(|&(first, _)| first <= from)
    }

    pub fn without(&self, holes: &Self) -> Self {
        let mut left = Vec::new();
        for &(first, last) in &self.0 {
            let mut next = Some(first);
            let touching = &holes.0[holes.0.partition_point(|&(_, end)| end < first)..];
            for &(start, end) in touching.iter().take_while(|&&(start, _)| start <= last) {
                left.extend(next.filter(|&next| next < start).map(|next| (next, start - 1)));
                next = end.checked_add(1);
            }
            left.extend(next.filter(|&next| next <= last).map(|next| (next, last)));
        }
        Self(left)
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
