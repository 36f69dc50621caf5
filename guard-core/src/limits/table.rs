//! The client table, over memory that the host owns.

use core::fmt;
use core::time::Duration;

use super::bucket;
use super::charge::{Admission, Charge, Subject};
use super::set::{self, Key, LINE_SLOTS, Line, Pressure, Set};
use super::ticket::{Hold, Ticket};
use crate::base::address::Address;
use crate::base::hash::Hasher;
use crate::base::simd;
use crate::base::time::Tick;
use crate::base::word::Word;
use crate::image::limit::{Limit, Meter, Shape, per};
use crate::image::policy::Policy;

/// The words in a pair of lines.
const PAIR_WORDS: usize = 4 * LINE_SLOTS;
/// Two counts, and room to start the pairs on a cache line.
const SPARE_WORDS: usize = 2 + (PAIR_WORDS - 1);
/// This many pairs of far lines share one near line.
const PAIRS_PER_NEAR: usize = 16;

/// The number of words that a [`Table`] of `capacity` entries needs: 16 bytes an entry.
pub const fn table_words(capacity: usize) -> usize {
    let pairs = if capacity == 0 { 1 } else { capacity.div_ceil(2 * LINE_SLOTS) };
    pairs.saturating_mul(PAIR_WORDS).saturating_add(SPARE_WORDS)
}

/// The memory given to [`Table::new`] is less than `table_words(1)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableTooSmall;

impl fmt::Display for TableTooSmall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the memory is too small for a table")
    }
}

impl core::error::Error for TableTooSmall {}

/// How full a table is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableStats {
    /// The number of entries.
    pub capacity: usize,
    /// Entries whose bucket has not refilled.
    pub live: usize,
    /// Buckets that were forgotten early to make room.
    pub evictions: u64,
    /// Charges that passed uncounted, because every entry that they could use had to be kept.
    pub untracked: u64,
}

/// The buckets of all limits, in a fixed number of entries.
///
/// With atomic words it is exact under threads and processes, takes no lock, and survives a
/// process that is killed at any instruction. An entry whose bucket has refilled is free. When the
/// eight or twelve entries that a bucket may use are taken, the one that has spent least is evicted. Blocked
/// and exhausted clients and open connections never are, and a newcomer is never refused for want
/// of room.
pub struct Table<'a, W> {
    pressure: Pressure<&'a W>,
    /// A small part that each key tries first. While clients are few they all fit in it, and its
    /// pages stay in the processor's caches however large the table is.
    near: &'a [Line<W>],
    far: &'a [[Line<W>; 2]],
    hasher: Hasher,
}

impl<W> Clone for Table<'_, W> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<W> Copy for Table<'_, W> {}

impl<W> fmt::Debug for Table<'_, W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table").field("capacity", &self.capacity()).finish_non_exhaustive()
    }
}

impl<W> Table<'_, W> {
    fn capacity(&self) -> usize {
        (self.near.len() + 2 * self.far.len()) * LINE_SLOTS
    }
}

impl<'a, W: Word> Table<'a, W> {
    /// The version of the layout in memory, for hosts whose memory outlives their code.
    pub const LAYOUT_VERSION: u32 = 1;

    /// A table over `words`, which are zero or were left by another table with the same `seed`.
    ///
    /// The seed must be unknown to clients. Processes that share the words must see them at the
    /// same offset within a page, as they do in any shared mapping.
    pub fn new(words: &'a [W], seed: u64) -> Result<Self, TableTooSmall> {
        let count = (words.len().saturating_sub(SPARE_WORDS) / PAIR_WORDS).min(u32::MAX as usize);
        let ([evictions, untracked, rest @ ..], 1..) = (words, count) else { return Err(TableTooSmall) };
        let padding =
            if size_of::<W>() == 8 { (rest.as_ptr().addr() / 8).wrapping_neg() % PAIR_WORDS } else { 0 };
        let pairs: &[[Line<W>; 2]] = rest[padding..].as_chunks().0.as_chunks().0.as_chunks().0;
        let (near, far) = pairs[..count].split_at(count / (2 * PAIRS_PER_NEAR + 1));
        Ok(Self {
            pressure: Pressure { evictions, untracked },
            near: near.as_flattened(),
            far,
            hasher: Hasher::new(seed),
        })
    }

    /// Charges one request. If the limit must hear how the request ends, that is noted in `ticket`.
    #[inline]
    pub fn admit(&self, charge: &Charge<'_, '_>, now: Tick, ticket: &mut Ticket) -> Admission {
        self.admit_hashed(charge.limit, self.hash(charge), charge.subject == Subject::All, now, ticket)
    }

    /// As [`admit`](Self::admit), for the subject that is an address.
    #[inline(always)]
    pub(crate) fn admit_address(
        &self,
        limit: &Limit,
        address: Address,
        now: Tick,
        ticket: &mut Ticket,
    ) -> Admission {
        self.admit_hashed(limit, self.hasher.number(limit.id(), address.0), false, now, ticket)
    }

    #[cfg_attr(not(target_os = "none"), inline(always))]
    fn admit_hashed(
        &self,
        limit: &Limit,
        hash: u64,
        shared: bool,
        now: Tick,
        ticket: &mut Ticket,
    ) -> Admission {
        let key = Key::new(hash, limit.shape());
        if let Some(seen) = self.set(hash).glance(key)
            && bucket::has_plenty(seen.state(), limit, shared, now)
            && seen.write(bucket::take_one(seen.state()))
        {
            return Admission::Admitted;
        }
        match self.admit_any(limit, hash, shared, now, ticket) {
            None => Admission::Admitted,
            Some(wait) => Admission::Refused { wait: Duration::from_nanos(wait) },
        }
    }

    /// For a refusal, the nanoseconds to wait.
    #[inline(never)]
    fn admit_any(
        &self,
        limit: &Limit,
        hash: u64,
        shared: bool,
        now: Tick,
        ticket: &mut Ticket,
    ) -> Option<u64> {
        let owed = match limit.meter() {
            Meter::Requests => None,
            // What could not be handed back is not counted. Compiled policies stay within the bound.
            _ if ticket.holds.is_full() => return None,
            Meter::Bytes => Some(limit.id()),
            Meter::Concurrent => Some(Hold::CONCURRENT),
        };
        let (wait, kept) =
            self.update(hash, limit.shape(), now, &|state| bucket::admit(state, limit, shared, now));
        if let (None, Some(limit), true) = (wait, owed, kept) {
            // There is room: see above.
            let _ = ticket.holds.push(Hold { hash, limit });
        }
        wait
    }

    /// What [`admit`](Self::admit) would add to a ticket for a concurrency limit, as an item of
    /// [`Ticket::to_words`]. A process that writes it down first cannot die with a count that nobody
    /// knows of.
    #[doc(hidden)]
    #[inline]
    pub fn concurrency_hold(&self, charge: &Charge<'_, '_>) -> Option<[u64; 2]> {
        (charge.limit.meter() == Meter::Concurrent).then(|| [self.hash(charge), Hold::CONCURRENT])
    }

    /// Charges response bytes to the ticket's byte limits, as far as `policy` still has them. Call
    /// it as the response is sent, so that a long download counts before it ends.
    pub fn charge_bytes(&self, policy: &Policy<'_>, ticket: &Ticket, bytes: u64, now: Tick) {
        for hold in ticket.holds.iter().filter(|hold| bytes > 0 && hold.limit != Hold::CONCURRENT) {
            if let Some(limit) = policy.limit(hold.limit).filter(|limit| limit.meter() == Meter::Bytes) {
                let shared = limit.per == per::ALL;
                self.update(hold.hash, limit.shape(), now, &|state| {
                    (bucket::spend_bytes(state, limit, shared, bytes, now), None)
                });
            }
        }
    }

    /// Frees the ticket's concurrency counts.
    #[inline]
    pub fn release(&self, ticket: Ticket, now: Tick) {
        if !ticket.is_empty() {
            self.close(&ticket, now);
        }
    }

    fn close(&self, ticket: &Ticket, now: Tick) {
        for hold in ticket.holds.iter().filter(|hold| hold.limit == Hold::CONCURRENT) {
            self.update(hold.hash, Shape::CONCURRENT, now, &|state| (bucket::close(state, now), None));
        }
    }

    /// Reads every entry, which takes some milliseconds for a million.
    pub fn stats(&self, now: Tick) -> TableStats {
        TableStats {
            capacity: self.capacity(),
            live: self.near.iter().chain(self.far.as_flattened()).map(|line| set::live(line, now)).sum(),
            evictions: self.pressure.evictions.get(),
            untracked: self.pressure.untracked.get(),
        }
    }

    /// Starts to fetch the bucket of a charge that will come soon.
    #[inline]
    pub(crate) fn expect(&self, limit: &Limit, address: Address) {
        let set = self.set(self.hasher.number(limit.id(), address.0));
        simd::prefetch(set.near.unwrap_or(set.far[0]));
    }

    #[inline]
    fn hash(&self, charge: &Charge<'_, '_>) -> u64 {
        let id = charge.limit.id();
        match charge.subject {
            Subject::Address(ip) => self.hasher.number(id, Address::from(ip).0),
            Subject::All => self.hasher.number(id, u128::MAX),
            Subject::Header(value) => self.hasher.bytes(id, value, |word| word),
        }
    }

    #[inline(always)]
    fn set(&self, hash: u64) -> Set<'a, W> {
        let index = (((hash >> 32) * self.far.len() as u64) >> 32) as usize;
        // Half of all keys try each far line first, so that in a full table most need only one.
        let (pair, first) = (&self.far[index], (hash & 1) as usize);
        Set { near: self.near.get(index / PAIRS_PER_NEAR), far: [&pair[first], &pair[first ^ 1]] }
    }

    /// Takes `dyn`, so that all steps share one copy of the code.
    fn update(
        &self,
        hash: u64,
        shape: Shape,
        now: Tick,
        step: &dyn Fn(u64) -> (u64, Option<u64>),
    ) -> (Option<u64>, bool) {
        self.set(hash).update(Key::new(hash, shape), now, step, &self.pressure)
    }
}
