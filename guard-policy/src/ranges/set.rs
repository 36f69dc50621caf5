//! A set of addresses as sorted, merged intervals.

use std::net::IpAddr;

use super::range::{AddressRange, Span};

/// A set of addresses. Two sets with the same addresses are equal, however they were written.
#[derive(Clone, Default, Debug, PartialEq, Eq, Hash)]
pub struct AddressSet {
    v4: Vec<(u32, u32)>,
    v6: Vec<(u128, u128)>,
}

impl AddressSet {
    /// The IPv4 intervals: inclusive, sorted, and neither overlapping nor adjacent.
    #[doc(hidden)]
    pub fn v4(&self) -> &[(u32, u32)] {
        &self.v4
    }

    /// The IPv6 intervals: inclusive, sorted, and neither overlapping nor adjacent.
    #[doc(hidden)]
    pub fn v6(&self) -> &[(u128, u128)] {
        &self.v6
    }

    /// The intervals in order, IPv4 first.
    pub fn ranges(&self) -> impl Iterator<Item = AddressRange> {
        let v4 = self.v4.iter().map(|&(first, last)| Span::V4(first, last));
        let v6 = self.v6.iter().map(|&(first, last)| Span::V6(first, last));
        v4.chain(v6).map(AddressRange)
    }

    /// Whether `address` is in the set. An IPv4-mapped address counts as IPv4.
    pub fn contains(&self, address: IpAddr) -> bool {
        match address.to_canonical() {
            IpAddr::V4(address) => covers(&self.v4, address.into()),
            IpAddr::V6(address) => covers(&self.v6, address.into()),
        }
    }

    /// The number of intervals, after merging.
    pub fn len(&self) -> usize {
        self.v4.len() + self.v6.len()
    }

    /// Whether the set holds no address.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl Extend<AddressRange> for AddressSet {
    fn extend<I: IntoIterator<Item = AddressRange>>(&mut self, ranges: I) {
        for range in ranges {
            match range.0 {
                Span::V4(first, last) => self.v4.push((first, last)),
                Span::V6(first, last) => self.v6.push((first, last)),
            }
        }
        merge(&mut self.v4);
        merge(&mut self.v6);
    }
}

impl FromIterator<AddressRange> for AddressSet {
    fn from_iter<I: IntoIterator<Item = AddressRange>>(ranges: I) -> Self {
        let mut set = Self::default();
        set.extend(ranges);
        set
    }
}

fn merge<T: Copy + Ord + Into<u128>>(intervals: &mut Vec<(T, T)>) {
    intervals.sort_unstable();
    intervals.dedup_by(|next, kept| {
        let joins = next.0.into() <= kept.1.into().saturating_add(1);
        if joins {
            kept.1 = kept.1.max(next.1);
        }
        joins
    });
    intervals.shrink_to_fit();
}

fn covers<T: Copy + Ord>(intervals: &[(T, T)], address: T) -> bool {
    let at = intervals.partition_point(|&(_, last)| last < address);
    intervals.get(at).is_some_and(|&(first, _)| first <= address)
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn merging_keeps_exactly_the_addresses() {
        let mut random = fastrand::Rng::with_seed(3);
        for base in [0, u32::MAX - 255].repeat(100) {
            let firsts: Vec<u32> = (0..random.usize(..30)).map(|_| base + random.u32(..248)).collect();
            let spans: Vec<_> = firsts.iter().map(|&first| (first, first + random.u32(..=8))).collect();
            let set: AddressSet = spans.iter().map(|&(a, b)| AddressRange(Span::V4(a, b))).collect();
            assert!(set.v4().windows(2).all(|pair| pair[0].1 + 1 < pair[1].0));
            for address in base..=base + 255 {
                let listed = spans.iter().any(|&(first, last)| (first..=last).contains(&address));
                assert_eq!(set.contains(Ipv4Addr::from(address).into()), listed);
                assert_eq!(set.contains(Ipv4Addr::from(address).to_ipv6_mapped().into()), listed);
            }
        }
    }

    #[test]
    fn the_whole_of_ipv6_is_one_interval_without_ipv4() {
        let set: AddressSet = ["8000::/1", "::/1", "ffff::/16"].iter().map(|t| t.parse().unwrap()).collect();
        assert_eq!(set.v6(), [(0, u128::MAX)]);
        assert!(!set.contains(Ipv4Addr::LOCALHOST.into()));
    }
}
