//! Finds every listed name in a `User-Agent`, in one pass whatever the number of names.
//!
//! Each name of five bytes or more is filed under two neighbouring 4-byte grams. Wherever the name
//! stands, one of the two starts at an even index, so only every second gram of the text is
//! hashed. A bit filter dismisses nearly all of them; the rest are compared in full.

use crate::base::ascii;
use crate::base::simd::{self, Filter, Job, Search};
use crate::image::policy::Policy;
use crate::image::records::AgentTier;
use crate::image::{MAX_AGENT_LISTS, gram, gram_hash};

/// The agent lists that a request matches, one bit each.
#[derive(Debug, Default)]
pub struct AgentLists(Option<[u32; MAX_AGENT_LISTS / 32]>);

impl AgentLists {
    /// Adds the lists that have a name within `agent`.
    #[inline(always)]
    pub fn search(&mut self, policy: &Policy<'_>, agent: &[u8]) {
        if let Some(filter) = &policy.long_names {
            simd::dispatch(LongNames { lists: self, policy, filter, agent });
        }
        if policy.settings.short_agents.filter.len != 0 {
            self.search_short(policy, agent);
        }
    }

    /// Whether no list matched.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Whether the list with this number matched.
    #[inline]
    pub fn contains(&self, list: u16) -> bool {
        let word = self.0.as_ref().and_then(|words| words.get(usize::from(list / 32)));
        word.is_some_and(|word| word >> (list % 32) & 1 == 1)
    }

    fn search_short(&mut self, policy: &Policy<'_>, agent: &[u8]) {
        let tier = &policy.settings.short_agents;
        let Some(filter) = policy.filter(tier) else { return };
        let mut window = 0u32;
        for (at, &byte) in agent.iter().enumerate().rev() {
            window = window << 8 | u32::from(byte);
            let gram = gram(window.to_le_bytes()) & tier.gram_mask.get();
            if filter.may_hold(gram) {
                self.confirm(policy, tier, gram, agent, at);
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn confirm(&mut self, policy: &Policy<'_>, tier: &AgentTier, gram: u32, agent: &[u8], at: usize) {
        let bucket = (gram_hash(gram, tier.multiplier.get()) >> (tier.bucket_shift & 31)) as usize;
        let Some([first, end, ..]) = tier.buckets.of(policy.offsets).get(bucket..) else { return };
        let entries = policy.grams.get(first.get() as usize..end.get() as usize).unwrap_or_default();
        for entry in entries.iter().filter(|entry| entry.gram == gram) {
            let name = policy
                .bytes
                .get(entry.name_start.get() as usize..)
                .and_then(|rest| rest.get(..entry.name_len.into()));
            let text = at.checked_sub(entry.offset.into()).and_then(|start| agent.get(start..));
            if text.zip(name).is_some_and(|(text, name)| ascii::strip_prefix(text, name).is_some()) {
                let words = self.0.get_or_insert([0; _]);
                for list in policy.id_list(entry.lists).0 {
                    if let Some(word) = words.get_mut(usize::from(list.get() / 32)) {
                        *word |= 1 << (list.get() % 32);
                    }
                }
            }
        }
    }
}

struct LongNames<'a> {
    lists: &'a mut AgentLists,
    policy: &'a Policy<'a>,
    filter: &'a Filter<'a>,
    agent: &'a [u8],
}

impl Job for LongNames<'_> {
    type Output = Option<()>;

    #[inline(always)]
    fn run<S: Search>(self, search: S) -> Option<()> {
        let Self { lists, policy, filter, agent } = self;
        let tier = &policy.settings.long_agents;
        let mut from = 0;
        loop {
            let at = search.suspect(filter, agent, from)?;
            lists.confirm(policy, tier, gram(*agent.get(at..)?.first_chunk()?), agent, at);
            from = at + 2;
        }
    }
}
