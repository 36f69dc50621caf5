//! A fixed set of names that only grows, in words that threads and processes share.
//!
//! A slot is claimed by writing the name's keyed hash. Whoever then finds it unfinished writes the
//! name, which is the same for all of them, and marks it ready. So nobody waits, and a writer that
//! dies leaves nothing to repair.

use crate::base::hash::Hasher;
use crate::base::word::Word;

/// The longest host name (RFC 1035 §2.3.4).
pub(super) const MAX_NAME: usize = 253;
/// A length, a tag and the name.
const TEXT_WORDS: usize = (2 + MAX_NAME).div_ceil(8);
pub(super) const WORDS_PER_NAME: usize = 1 + TEXT_WORDS;

const CLAIMED: u64 = 2;
const READY: u64 = 1;

/// The hash of a name and its tag, as it stands in a ready slot.
#[derive(Clone, Copy)]
pub(super) struct Key(u64);

impl Key {
    /// `prepare` changes the name eight bytes at a time, to fold its case.
    #[inline]
    pub(super) fn new(hasher: &Hasher, name: &[u8], tag: u8, prepare: impl Fn(u64) -> u64) -> Self {
        Self(hasher.bytes(tag.into(), name, prepare) | CLAIMED | READY)
    }
}

pub(super) struct Names<'a, W> {
    keys: &'a [W],
    texts: &'a [[W; TEXT_WORDS]],
}

impl<W> Clone for Names<'_, W> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<W> Copy for Names<'_, W> {}

impl<'a, W: Word> Names<'a, W> {
    #[inline]
    pub(super) fn new(words: &'a [W]) -> Self {
        let (keys, texts) = words.split_at(words.len() / WORDS_PER_NAME);
        Self { keys, texts: texts.as_chunks().0 }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    fn probes(&self, key: Key) -> impl Iterator<Item = usize> + use<W> {
        let start = (((key.0 >> 32) * self.len() as u64) >> 32) as usize;
        (start..self.len()).chain(0..start)
    }

    /// The slot of a name that is ready.
    #[inline]
    pub(super) fn find(&self, key: Key) -> Option<usize> {
        for slot in self.probes(key) {
            match self.keys[slot].get() {
                0 => return None,
                found if found == key.0 => return Some(slot),
                _ => {}
            }
        }
        None
    }

    /// The slot of `name`, which is at most [`MAX_NAME`] bytes. If it is new, it spends one of
    /// `quota`, a count and its bound.
    pub(super) fn insert(&self, key: Key, name: &[u8], tag: u8, quota: Option<(&W, u64)>) -> Option<usize> {
        let claimed = key.0 & !READY;
        for slot in self.probes(key) {
            let cell = &self.keys[slot];
            if cell.get() == 0 && quota.is_none_or(|(spent, bound)| spend(spent, bound)) {
                let won = cell.replace_if(0, claimed);
                if let (false, Some((spent, _))) = (won, quota) {
                    spent.add(1u64.wrapping_neg());
                }
            }
            match cell.get() {
                0 => return None,
                found if found | READY == key.0 => return Some(self.finish(slot, key, name, tag)),
                _ => {}
            }
        }
        None
    }

    fn finish(&self, slot: usize, key: Key, name: &[u8], tag: u8) -> usize {
        let mut text = [0; TEXT_WORDS * 8];
        text[..2].copy_from_slice(&[name.len() as u8, tag]);
        text[2..2 + name.len()].copy_from_slice(name);
        for (cell, bytes) in
            self.texts[slot].iter().zip(text.as_chunks().0).take((2 + name.len()).div_ceil(8))
        {
            cell.replace_if(0, u64::from_le_bytes(*bytes));
        }
        self.keys[slot].replace_if(key.0 & !READY, key.0);
        slot
    }

    /// The name and tag in a slot that is ready.
    pub(super) fn get(&self, slot: usize) -> Option<(heapless::String<MAX_NAME>, u8)> {
        if self.keys[slot].get() & READY == 0 {
            return None;
        }
        let words = self.texts[slot].each_ref().map(|cell| cell.get().to_le_bytes());
        let [len, tag, text @ ..] = words.as_flattened() else { return None };
        let name = core::str::from_utf8(text.get(..usize::from(*len))?).ok()?;
        Some((name.try_into().ok()?, *tag))
    }
}

fn spend(spent: &impl Word, bound: u64) -> bool {
    loop {
        let before = spent.get();
        if before >= bound || spent.replace_if(before, before + 1) {
            return before < bound;
        }
    }
}
