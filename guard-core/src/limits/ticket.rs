//! What a passed request owes the table.

use crate::image::MAX_HOLDS;

/// One bucket that must hear how a request ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Hold {
    pub(super) hash: u64,
    /// The id of a byte limit, or [`Hold::CONCURRENT`].
    pub(super) limit: u64,
}

impl Hold {
    pub(super) const CONCURRENT: u64 = 0;
}

/// The concurrency counts and byte budgets that one request takes part in.
///
/// Hand it to [`Table::charge_bytes`](crate::Table::charge_bytes) as the response is sent, and to
/// [`Table::release`](crate::Table::release) when the response or WebSocket ends. It holds no
/// pointer, and stays good across a change of policy. Most tickets are empty.
#[derive(Debug, Default, PartialEq, Eq)]
#[must_use = "a ticket that is not released keeps its concurrency counts"]
pub struct Ticket {
    pub(super) holds: heapless::Vec<Hold, MAX_HOLDS>,
}

impl Ticket {
    /// The most items that [`to_words`](Self::to_words) yields.
    #[doc(hidden)]
    pub const MAX_HOLDS: usize = MAX_HOLDS;

    /// An empty ticket.
    #[inline]
    pub const fn new() -> Self {
        Self { holds: heapless::Vec::new() }
    }

    /// Whether there is nothing to hand back.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.holds.is_empty()
    }

    /// Whether a byte limit wants to know the size of the response.
    pub fn counts_bytes(&self) -> bool {
        self.holds.iter().any(|hold| hold.limit != Hold::CONCURRENT)
    }

    /// The ticket as plain numbers, for a host that keeps tickets in C structs or shared memory.
    #[doc(hidden)]
    pub fn to_words(&self) -> impl Iterator<Item = [u64; 2]> {
        self.holds.iter().map(|hold| [hold.hash, hold.limit])
    }

    /// The reverse of [`to_words`](Self::to_words), for all of its items or some.
    #[doc(hidden)]
    pub fn from_words(words: impl IntoIterator<Item = [u64; 2]>) -> Self {
        Self { holds: words.into_iter().take(MAX_HOLDS).map(|[hash, limit]| Hold { hash, limit }).collect() }
    }
}
