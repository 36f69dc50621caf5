//! The slots that a key may live in, changed only by compare-and-swap on single words.
//!
//! A slot is a key word and a state word, each with a two-bit generation on top. The state belongs
//! to the key only while the generations agree. A slot changes hands in three steps:
//!
//! 1. *Retire*: the state becomes empty with the next generation. The old owner's updates now fail.
//! 2. *Claim*: the key becomes the new one, with that generation and marked pending.
//! 3. *Publish*: if a scan made after the claim finds no other copy of the key, the mark is removed.
//!
//! Only published keys are charged, so a key never has two buckets. Anyone may finish or undo
//! another's step, so a process that is killed part-way blocks nobody.
//!
//! The generation comes round after four owners, which a thread can sleep through. So the state is
//! also stored mixed with its key's hash, and a late write fails even if the new owner's is the same.

use core::hint::select_unpredictable;

use super::bucket::{Appraiser, EMPTY, Worth};
use crate::base::simd;
use crate::base::time::Tick;
use crate::base::word::Word;
use crate::image::limit::Shape;

/// The slots in one cache line.
pub(super) const LINE_SLOTS: usize = 4;
pub(super) type Line<W> = [[W; 2]; LINE_SLOTS];

const GENERATION: u64 = 3 << 62;
const NEXT_GENERATION: u64 = 1 << 62;
const PENDING: u64 = 1 << 61;
const HASH: u64 = (1 << 48) - 1;

/// Insertions of one key can undo each other, and a request must not wait on that for ever.
const MAX_INSERT_ROUNDS: usize = 64;

/// 48 bits of a bucket's hash under its shape. Never zero.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Key(u64);

impl Key {
    #[inline]
    pub(super) fn new(hash: u64, shape: Shape) -> Self {
        Self(u64::from(shape.bits()) << 48 | hash & HASH)
    }

    /// Whether a key word is this key, published.
    #[inline]
    fn is_in(self, key_word: u64) -> bool {
        key_word & !GENERATION == self.0
    }

    /// Turns a state into its stored form, and back. The mode is untouched, so empty stays empty.
    #[inline]
    fn mix(self, state: u64) -> u64 {
        state ^ self.0 & HASH
    }

    fn shape(self) -> Shape {
        Shape::from_bits((self.0 >> 48) as u16)
    }
}

/// A slot's two words as they were at one moment.
#[derive(Clone, Copy)]
pub(super) struct Seen<'a, W> {
    slot: &'a [W; 2],
    key_word: u64,
    state_word: u64,
}

impl<'a, W: Word> Seen<'a, W> {
    #[inline]
    fn read(slot: &'a [W; 2]) -> Self {
        let mut key_word = slot[0].get();
        loop {
            let state_word = slot[1].get();
            let before = core::mem::replace(&mut key_word, slot[0].get());
            if before == key_word {
                return Self { slot, key_word, state_word };
            }
        }
    }

    #[inline]
    fn is_retired(&self) -> bool {
        (self.key_word ^ self.state_word) & GENERATION != 0
    }

    fn is_pending(&self) -> bool {
        self.key_word & PENDING != 0
    }

    fn key(&self) -> Key {
        Key(self.key_word & !(GENERATION | PENDING))
    }

    fn holds(&self, key: Key) -> bool {
        self.key() == key && !self.is_retired()
    }

    #[inline]
    fn is_bucket_of(&self, key: Key) -> bool {
        key.is_in(self.key_word) && !self.is_retired()
    }

    #[inline]
    pub(super) fn state(&self) -> u64 {
        self.key().mix(self.state_word & !GENERATION)
    }

    #[inline]
    pub(super) fn write(&self, state: u64) -> bool {
        self.slot[1].replace_if(self.state_word, self.state_word & GENERATION | self.key().mix(state))
    }

    #[inline(never)]
    fn worth(&self, now: Tick) -> Worth {
        Appraiser::new(self.key().shape(), now).worth(self.state())
    }

    fn withdraw(&self) -> bool {
        self.slot[0].replace_if(self.key_word, self.key_word & GENERATION)
    }
}

/// What the table counts.
#[derive(Clone, Copy)]
pub(super) struct Pressure<W> {
    /// Buckets that had not refilled, and were forgotten.
    pub(super) evictions: W,
    /// New buckets that were not kept, because nothing could be evicted.
    pub(super) untracked: W,
}

/// The lines of one key, in the order that it tries them.
pub(super) struct Set<'a, W> {
    pub(super) near: Option<&'a Line<W>>,
    pub(super) far: [&'a Line<W>; 2],
}

impl<'a, W: Word> Set<'a, W> {
    #[inline]
    fn lines(&self) -> [Option<&'a Line<W>>; 3] {
        [self.near, Some(self.far[0]), Some(self.far[1])]
    }

    /// The slots are numbered through the near line and then the far ones.
    #[inline]
    fn slot(&self, number: u32) -> Option<&'a [W; 2]> {
        let line = self.lines().get(number as usize / LINE_SLOTS).copied()??;
        Some(&line[number as usize % LINE_SLOTS])
    }

    /// The slots that hold the key, pending or published.
    #[inline]
    fn copies(&self, key: Key) -> impl Iterator<Item = Seen<'a, W>> {
        let matches = |line| matches(line, |key_word| key.is_in(key_word & !PENDING));
        let far = matches(self.far[0]) | matches(self.far[1]) << LINE_SLOTS;
        let mut numbers = self.near.map_or(0, matches) | far << LINE_SLOTS;
        let slots = core::iter::from_fn(move || {
            let slot = self.slot(numbers.trailing_zeros())?;
            numbers &= numbers - 1;
            Some(slot)
        });
        slots.map(Seen::read).filter(move |seen| seen.holds(key))
    }

    /// The key's bucket, found quickly. It may be missed if it is changing hands.
    #[inline(always)]
    pub(super) fn glance(&self, key: Key) -> Option<Seen<'a, W>> {
        let slot = match self.near.and_then(|line| slot_of(key, line)) {
            Some(slot) => slot,
            None => {
                simd::prefetch(self.far[1]);
                slot_of(key, self.far[0]).or_else(|| slot_of(key, self.far[1]))?
            }
        };
        Some(Seen::read(slot)).filter(|seen| seen.is_bucket_of(key))
    }

    /// Applies `step` to the key's bucket, atomically, and says whether its result was kept. A bucket
    /// is made only if `step` changes an empty one. `step` may run several times.
    pub(super) fn update<T>(
        &self,
        key: Key,
        now: Tick,
        step: &dyn Fn(u64) -> (u64, T),
        pressure: &Pressure<&W>,
    ) -> (T, bool) {
        let (mut rounds, mut fresh) = (0, None);
        loop {
            let (found, pending) = fresh.take().map_or_else(|| self.find(key), |seen| (Some(seen), None));
            let state = found.as_ref().map_or(EMPTY, Seen::state);
            let (new_state, outcome) = step(state);
            if new_state == state || found.as_ref().is_some_and(|seen| seen.write(new_state)) {
                return (outcome, true);
            }
            if found.is_some() {
                continue;
            }
            rounds += 1;
            match pending.map_or_else(|| self.claim(key, now, pressure), Claim::Made) {
                Claim::Made(claim) if rounds <= MAX_INSERT_ROUNDS => fresh = self.publish(&claim),
                Claim::Lost if rounds <= MAX_INSERT_ROUNDS => {}
                _ => {
                    pressure.untracked.add(1);
                    return (outcome, false);
                }
            }
        }
    }

    /// The key's bucket, or else a claim for it that is pending.
    fn find(&self, key: Key) -> (Option<Seen<'a, W>>, Option<Seen<'a, W>>) {
        let mut pending = None;
        for seen in self.copies(key) {
            match seen.is_pending() {
                true => pending = pending.or(Some(seen)),
                false => return (Some(seen), None),
            }
        }
        (None, pending)
    }

    /// Makes one attempt to take the cheapest slot for the key.
    #[inline(never)]
    fn claim(&self, key: Key, now: Tick, pressure: &Pressure<&W>) -> Claim<'a, W> {
        let Some((slot, least)) = self.cheapest(key, now) else { return Claim::NoRoom };
        let seen = Seen::read(slot);
        let (key_word, state_word, worth) = (seen.key_word, seen.state_word, seen.worth(now));
        if worth > least || seen.holds(key) {
            return Claim::Lost;
        }
        let generation = (key_word & GENERATION).wrapping_add(NEXT_GENERATION);
        if state_word & GENERATION != generation {
            if !slot[1].replace_if(state_word, generation | key.mix(EMPTY)) {
                return Claim::Lost;
            }
            if worth != Worth::NOTHING {
                pressure.evictions.add(1);
            }
        }
        let claim = generation | PENDING | key.0;
        match slot[0].replace_if(key_word, claim) {
            true => Claim::Made(Seen { slot, key_word: claim, state_word: generation }),
            false => Claim::Lost,
        }
    }

    /// The first slot of the least worth, unless all must be kept. Slots may change while they are
    /// read, so the caller looks at it again.
    #[inline]
    fn cheapest(&self, key: Key, now: Tick) -> Option<(&'a [W; 2], Worth)> {
        // Nearly always the neighbours belong to the same limit.
        let usual = Appraiser::new(key.shape(), now);
        let (mut least, mut cheapest) = (Worth::EVERYTHING, None);
        for line in self.lines().into_iter().flatten() {
            for slot in line {
                let seen = Seen { slot, key_word: slot[0].get(), state_word: slot[1].get() };
                // Another thread is making this very bucket, so nobody need be evicted for it.
                if seen.key() == key {
                    return Some((slot, Worth::NOTHING));
                }
                let worth = if seen.key().shape() == key.shape() {
                    usual.worth(seen.state())
                } else {
                    seen.worth(now)
                };
                (least, cheapest) =
                    select_unpredictable(worth < least, (worth, Some(slot)), (least, cheapest));
            }
            if least == Worth::NOTHING {
                break;
            }
        }
        Some((cheapest?, least))
    }

    /// Returns the bucket, unless the claim has lost to another.
    fn publish(&self, claim: &Seen<'a, W>) -> Option<Seen<'a, W>> {
        for rival in self.copies(claim.key()).filter(|seen| !core::ptr::eq(seen.slot, claim.slot)) {
            if !(rival.is_pending() && rival.withdraw()) {
                claim.withdraw();
                return None;
            }
        }
        claim.slot[0].replace_if(claim.key_word, claim.key_word & !PENDING);
        Some(Seen::read(claim.slot)).filter(|seen| seen.is_bucket_of(claim.key()))
    }
}

enum Claim<'a, W> {
    Made(Seen<'a, W>),
    /// Somebody else changed the slot first.
    Lost,
    NoRoom,
}

/// A bit for each slot whose key word is wanted. Which one is a coin toss, so no branch depends on it.
#[inline(always)]
fn matches<W: Word>(line: &Line<W>, is_wanted: impl Fn(u64) -> bool) -> u32 {
    line.iter().rev().fold(0, |bits, slot| bits << 1 | u32::from(is_wanted(slot[0].get())))
}

#[inline(always)]
fn slot_of<W: Word>(key: Key, line: &Line<W>) -> Option<&[W; 2]> {
    line.get(matches(line, |key_word| key.is_in(key_word)).trailing_zeros() as usize)
}

/// The number of buckets that have not refilled.
pub(super) fn live<W: Word>(line: &Line<W>, now: Tick) -> usize {
    line.iter().filter(|slot| Seen::read(slot).worth(now) != Worth::NOTHING).count()
}
