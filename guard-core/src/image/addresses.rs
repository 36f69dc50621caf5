//! Finds every address list that holds an address, in one search over merged intervals.

use super::policy::Policy;
use super::records::U32;
use crate::base::address::Address;
use crate::base::simd;

/// Fewer intervals than this tend to stay in the cache.
const LIKELY_CACHED: usize = 8192;

impl Policy<'_> {
    pub(crate) fn is_trusted(&self, address: Address) -> bool {
        self.id_list(self.address_lists(address)).contains(self.settings.trusted)
    }

    /// A list in `Ids`, which is 0 for none.
    #[inline]
    pub(crate) fn address_lists(&self, address: Address) -> U32 {
        let lists = match address.v4() {
            Some(bits) => self.v4_lists(bits),
            None => self.v6_lists(address.0),
        };
        lists.unwrap_or_default()
    }

    /// Starts to fetch what [`address_lists`](Self::address_lists) will read.
    #[inline]
    pub(crate) fn expect_address(&self, address: Address) {
        if self.v4.len() < LIKELY_CACHED {
            return;
        }
        let first = address.v4().and_then(|bits| self.v4.get(self.v4_bounds(bits)?[0].get() as usize));
        first.into_iter().for_each(simd::prefetch);
    }

    /// The first and the last interval that may hold the address.
    #[inline]
    fn v4_bounds(&self, address: u32) -> Option<&[U32; 2]> {
        self.v4_index.get((address >> (self.settings.v4_shift & 31)) as usize..)?.first_chunk()
    }

    #[inline]
    fn v4_lists(&self, address: u32) -> Option<U32> {
        let [first, last] = self.v4_bounds(address)?;
        let (mut found, mut left) =
            (first.get() as usize, (last.get().saturating_sub(first.get()) as usize).saturating_add(1));
        while left > 1 {
            let half = left / 2;
            let is_past = self.v4.get(found + half)?.start.get() <= address;
            (found, left) = (core::hint::select_unpredictable(is_past, found + half, found), left - half);
        }
        Some(self.v4.get(found)?.lists)
    }

    fn v6_lists(&self, address: u128) -> Option<U32> {
        let found = self.v6.partition_point(|interval| interval.start.get() <= address).checked_sub(1)?;
        Some(self.v6.get(found)?.lists)
    }
}
