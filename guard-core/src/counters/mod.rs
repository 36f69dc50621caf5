//! Exact counts of verdicts by host and rule, over memory that the host owns.
//!
//! ```
//! use core::cell::Cell;
//! use guard_core::counters::{Capacity, Counters, CountOutcome};
//! # use guard_core::{Admission, Context, Engine, Peer, Policy, Secrets, SimpleRequest, Tick};
//! # let compiled = guard_policy::Builder::new().compile()?;
//! # let policy = Policy::load(compiled.image())?;
//! # let secrets = Secrets::new(b"thirty-two bytes of real entropy");
//! # let request = SimpleRequest::new("GET", "/", &[("Host", "Example.org"), ("User-Agent", "GPTBot")]);
//! # let context = Context::new(Peer::Unix, Tick::from_millis(0));
//! # let verdict = Engine::new(&policy, &secrets).judge_with(&request, &context, |_| Admission::Admitted);
//!
//! let capacity = Capacity::for_policy(&policy);
//! let memory = vec![Cell::new(0); capacity.words()];
//! let counters = Counters::new(&memory, capacity, 0x5eed)?;
//! counters.record(&verdict);
//!
//! let count = counters.counts().next().expect("one request was counted");
//! assert_eq!((count.host(), count.rule(), count.outcome()), ("example.org", "bots", CountOutcome::Refused));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod count;
mod metrics;
mod names;
mod network;
#[cfg(feature = "alloc")]
mod tally;

use core::fmt;

pub use count::{Count, CountOutcome};
pub use metrics::{METRICS_CONTENT_TYPE, write_metrics};
#[doc(hidden)]
pub use network::Network;
#[doc(hidden)]
#[cfg(feature = "alloc")]
pub use tally::{Tallied, Tally};

use crate::base::ascii;
use crate::base::hash::Hasher;
use crate::base::word::Word;
use crate::image::policy::Policy;
use crate::image::records::{Action, Rule, rule, setting};
use crate::verdict::Verdict;
use names::{Key, MAX_NAME, Names, WORDS_PER_NAME};

// The counts are a matrix with a row for each host and a column for each rule. These come first.
const OTHER_HOST: usize = 0;
const NO_HOST: usize = 1;
const FIXED_ROWS: usize = 2;
/// A column for each tag, for requests with no rule and rules that found no room.
const FIXED_COLUMNS: usize = 32;
/// In a tag, beside the number of an action.
const OBSERVED: u8 = 16;

/// How many names [`Counters`] have room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    named_hosts: u16,
    learnt_hosts: u16,
    rules: u16,
}

impl Capacity {
    /// Room for 128 hosts that the policy names, 128 others and 64 rules, in 283 kB.
    pub const DEFAULT: Self = Self::new(128, 128, 64);

    /// Room for hosts that the policy names, for the first others that requests name, and for rules.
    /// A rule that both observes and, after a reload, acts takes two places.
    pub const fn new(named_hosts: u16, learnt_hosts: u16, rules: u16) -> Self {
        Self { named_hosts, learnt_hosts, rules }
    }

    /// The default, or more if `policy` needs it, with room to spare for later policies.
    pub fn for_policy(policy: &Policy<'_>) -> Self {
        let room = |needed: usize, least: u16| {
            u16::try_from((needed + needed / 2).next_power_of_two()).unwrap_or(u16::MAX).max(least)
        };
        Self {
            named_hosts: room(named_hosts(policy).count(), Self::DEFAULT.named_hosts),
            rules: room(policy.rules.len(), Self::DEFAULT.rules),
            ..Self::DEFAULT
        }
    }

    /// The arguments of [`new`](Self::new), for a host that keeps them beside the counts.
    #[doc(hidden)]
    pub const fn parts(self) -> [u16; 3] {
        [self.named_hosts, self.learnt_hosts, self.rules]
    }

    /// The number of words that counters of this capacity need.
    #[inline]
    pub const fn words(self) -> usize {
        let names = 1 + (self.hosts() + self.rules as usize) * WORDS_PER_NAME;
        (FIXED_ROWS + self.hosts()).saturating_mul(FIXED_COLUMNS + self.rules as usize).saturating_add(names)
    }

    const fn hosts(self) -> usize {
        self.named_hosts as usize + self.learnt_hosts as usize
    }
}

/// The memory given to [`Counters::new`] is less than [`Capacity::words`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CountersTooSmall;

impl fmt::Display for CountersTooSmall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the memory is too small for counters of this capacity")
    }
}

impl core::error::Error for CountersTooSmall {}

/// Counts of verdicts, by the names of their host and rule, so that they outlast a policy.
///
/// With atomic words they are exact under threads and processes, take no lock, and survive a
/// process that is killed at any instruction. Hosts that clients invent cannot take the room of
/// hosts that the policy names. What finds no room is counted under [`Count::OTHER`].
pub struct Counters<'a, W> {
    /// How many hosts have been learnt, and how many may be.
    learnt: (&'a W, u64),
    hosts: Names<'a, W>,
    rules: Names<'a, W>,
    matrix: &'a [W],
    hasher: Hasher,
}

impl<W> Clone for Counters<'_, W> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<W> Copy for Counters<'_, W> {}

impl<W> fmt::Debug for Counters<'_, W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Counters").finish_non_exhaustive()
    }
}

impl<'a, W: Word> Counters<'a, W> {
    /// The version of the layout in memory, for hosts whose memory outlives their code.
    pub const LAYOUT_VERSION: u32 = 1;

    /// Counters over `words`, which are zero or were left by others with the same capacity and
    /// `seed`. The seed must be unknown to clients.
    #[inline]
    pub fn new(words: &'a [W], capacity: Capacity, seed: u64) -> Result<Self, CountersTooSmall> {
        let Some([learnt, rest @ ..]) = words.get(..capacity.words()) else { return Err(CountersTooSmall) };
        let (hosts, rest) = rest.split_at(capacity.hosts() * WORDS_PER_NAME);
        let (rules, matrix) = rest.split_at(usize::from(capacity.rules) * WORDS_PER_NAME);
        Ok(Self {
            learnt: (learnt, capacity.learnt_hosts.into()),
            hosts: Names::new(hosts),
            rules: Names::new(rules),
            matrix,
            hasher: Hasher::new(seed),
        })
    }

    /// Counts one request.
    #[inline]
    pub fn record(&self, verdict: &Verdict<'_, '_>) {
        let row = self.row(verdict.host, verdict.host_is_named);
        let column = |rule, observed| self.rule_column(verdict.policy, rule, observed);
        self.cell(row, verdict.decision.as_ref().map_or(0, |decision| column(decision.rule, false))).add(1);
        if let Some(rule) = verdict.observed {
            self.cell(row, column(rule, true)).add(1);
        }
    }

    /// Sets room aside for the hosts and rules of `policy`, and says whether all found some. New
    /// counters of [`Capacity::for_policy`] always have it; the names of earlier policies use it up.
    pub fn reserve(&self, policy: &Policy<'_>) -> bool {
        let hosts = named_hosts(policy).filter(|host| self.row(host, true) == OTHER_HOST).count();
        let rules = policy.rules.iter().filter(|rule| {
            let stops = rule.action().refuses() || rule.action() == Action::Challenge;
            let observed = stops && (rule.has(rule::OBSERVE) || policy.has(setting::OBSERVE));
            rule.name.len != 0 && self.rule_column(policy, rule, observed) < FIXED_COLUMNS
        });
        hosts + rules.count() == 0
    }

    /// Adds a count that was saved earlier. [Reserve](Self::reserve) room for the policy first.
    pub fn add(&self, count: &Count) {
        let host = if count.host() == Count::NO_HOST { "" } else { count.host() };
        let rule = if count.rule() == Count::OTHER { "" } else { count.rule() };
        let column = self.column(rule.as_bytes(), count.action, count.observed);
        self.cell(self.row(host.as_bytes(), false), column).add(count.requests);
    }

    /// Whether `host` has its own counts already, or room reserved for them.
    pub fn has_host(&self, host: &str) -> bool {
        matches!(host, Count::OTHER | Count::NO_HOST)
            || self.hosts.find(Key::new(&self.hasher, host.as_bytes(), 0, ascii::lower_word)).is_some()
    }

    /// Every count that is not zero, host by host.
    pub fn counts(&self) -> impl Iterator<Item = Count> + Clone + use<'a, W> {
        let this = *self;
        let columns = FIXED_COLUMNS + this.rules.len();
        this.matrix.iter().enumerate().filter_map(move |(at, cell)| match cell.get() {
            0 => None,
            requests => this.count(at / columns, at % columns, requests),
        })
    }

    fn count(&self, row: usize, column: usize, requests: u64) -> Option<Count> {
        let host = match row {
            OTHER_HOST => Count::OTHER.try_into().ok()?,
            NO_HOST => Count::NO_HOST.try_into().ok()?,
            _ => self.hosts.get(row - FIXED_ROWS)?.0,
        };
        let (rule, tag) = match column {
            0 => Default::default(),
            1..FIXED_COLUMNS => (Count::OTHER.try_into().ok()?, column as u8),
            _ => self.rules.get(column - FIXED_COLUMNS)?,
        };
        let action = Action::from_number(tag & !OBSERVED)?;
        Some(Count { host, rule, action, observed: tag & OBSERVED != 0, requests })
    }

    #[inline]
    fn cell(&self, row: usize, column: usize) -> &W {
        &self.matrix[row * (FIXED_COLUMNS + self.rules.len()) + column]
    }

    #[inline]
    fn row(&self, host: &[u8], is_named: bool) -> usize {
        match host.len() {
            0 => NO_HOST,
            1..=MAX_NAME => {
                let key = Key::new(&self.hasher, host, 0, ascii::lower_word);
                let slot = self.hosts.find(key).or_else(|| self.insert_host(key, host, is_named));
                slot.map_or(OTHER_HOST, |slot| FIXED_ROWS + slot)
            }
            _ => OTHER_HOST,
        }
    }

    #[inline(never)]
    fn insert_host(&self, key: Key, host: &[u8], is_named: bool) -> Option<usize> {
        static HOST: [bool; 256] = ascii::byte_table(b"-._[]:");
        if !is_named && !host.iter().all(|&byte| HOST[usize::from(byte)]) {
            return None;
        }
        let mut lower = heapless::Vec::<u8, MAX_NAME>::from_slice(host).ok()?;
        lower.make_ascii_lowercase();
        self.hosts.insert(key, &lower, 0, (!is_named).then_some(self.learnt))
    }

    #[inline]
    fn rule_column(&self, policy: &Policy<'_>, rule: &Rule, observed: bool) -> usize {
        self.column(policy.text(rule.name), rule.action(), observed)
    }

    fn column(&self, rule: &[u8], action: Action, observed: bool) -> usize {
        let tag = action as u8 | if observed { OBSERVED } else { 0 };
        if !(1..=MAX_NAME).contains(&rule.len()) {
            return tag.into();
        }
        let key = Key::new(&self.hasher, rule, tag, |word| word);
        let slot = self.rules.find(key).or_else(|| self.rules.insert(key, rule, tag, None));
        slot.map_or(tag.into(), |slot| FIXED_COLUMNS + slot)
    }
}

/// The hosts that a policy names, without its wildcards.
fn named_hosts<'p>(policy: &'p Policy<'_>) -> impl Iterator<Item = &'p [u8]> {
    policy.hosts.iter().map(|host| policy.text(host.name)).filter(|name| !matches!(name, [] | [b'.', ..]))
}

#[cfg(test)]
mod tests;
