//! The fixed memory of the table and the counters.

use std::sync::atomic::AtomicU64;

use guard_core::counters::{Capacity, Counters};
use guard_core::{Policy, Table, table_words};
use memmap2::MmapMut;
use self_cell::MutBorrow;
use zerocopy::FromBytes;

use crate::Error;

const HUGE_PAGE: usize = 2 << 20;

pub(crate) struct Views<'a> {
    pub(crate) table: Table<'a, AtomicU64>,
    pub(crate) counters: Counters<'a, AtomicU64>,
}

self_cell::self_cell!(
    pub(crate) struct Memory {
        owner: MutBorrow<MmapMut>,
        #[covariant]
        dependent: Views,
    }
);

impl Memory {
    pub(crate) fn for_policy(policy: &Policy<'_>) -> Result<Self, Error> {
        let seed =
            getrandom::u64().map_err(|error| Error::setup(format!("no entropy for the table: {error}")))?;
        let (table_len, capacity) = (table_words(policy.table_capacity()), Capacity::for_policy(policy));
        let no_room =
            || Error::setup(format!("no memory for a table of {} entries", policy.table_capacity()));
        let memory = map(size_of::<AtomicU64>() * (table_len + capacity.words())).map_err(|_| no_room())?;
        Self::try_new(MutBorrow::new(memory), |memory| {
            let words = <[AtomicU64]>::mut_from_bytes(memory.borrow_mut()).map_err(|_| no_room())?;
            let (table, counters) = words.split_at(table_len);
            Ok(Views {
                table: Table::new(table, seed).map_err(|_| no_room())?,
                counters: Counters::new(counters, capacity, seed).map_err(|_| no_room())?,
            })
        })
    }

    #[inline]
    pub(crate) fn table(&self) -> &Table<'_, AtomicU64> {
        &self.borrow_dependent().table
    }

    #[inline]
    pub(crate) fn counters(&self) -> &Counters<'_, AtomicU64> {
        &self.borrow_dependent().counters
    }
}

fn map(bytes: usize) -> std::io::Result<MmapMut> {
    let mut memory =
        MmapMut::map_anon(if bytes > HUGE_PAGE { bytes.next_multiple_of(HUGE_PAGE) } else { bytes })?;
    // Buckets are scattered, so on small pages nearly every request would miss the TLB.
    #[cfg(target_os = "linux")]
    let _only_a_hint = memory.advise(memmap2::Advice::HugePage);
    // Every page is written now, so that a flood cannot make the process grow.
    memory.fill(0);
    Ok(memory)
}
