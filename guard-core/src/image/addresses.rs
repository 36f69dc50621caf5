//! Finds every address list that holds an address, in one search over merged intervals.

use super::policy::Policy;
use super::records::U32;
use crate::base::address::Address;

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

    #[inline]
    fn v4_lists(&self, address: u32) -> Option<U32> {
        let top = (address >> (self.settings.v4_shift & 31)) as usize;
        let [first, last] = self.v4_index.get(top..)?.first_chunk()?;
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
