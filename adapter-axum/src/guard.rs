//! The guard that a whole process shares: its policy, table, clock and counters.

mod judge;
mod load;
#[cfg(feature = "redis")]
mod pending;

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use guard_core::counters::Counters;
use guard_core::{TableStats, Tick};
use tokio::time::Instant;

use crate::log::Hook;
use crate::memory::Memory;
use crate::signals::Gauges;
use crate::{Error, GuardBuilder, policy};
pub use judge::Outcome;
pub(crate) use judge::{Judged, Pending};
pub(crate) use load::Active;

/// A running guard. Clones share everything, and are cheap.
///
/// [`protect`](Self::protect) puts it in front of a router. It is also a tower layer, which finds
/// the peer's address in axum's `ConnectInfo<SocketAddr>`.
#[derive(Clone)]
pub struct Guard(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) active: ArcSwap<Active>,
    /// How the policy is read again. Its lock also keeps reloads in order.
    pub(crate) recipe: Mutex<policy::Builder>,
    pub(crate) memory: Memory,
    pub(crate) gauges: Gauges,
    pub(crate) reader: load::Reader,
    /// Kept only once there is an admin to show them.
    #[cfg(feature = "admin")]
    pub(crate) offenders: std::sync::OnceLock<crate::admin::Offenders>,
    #[cfg(feature = "redis")]
    pub(crate) redis: Option<crate::redis::Store>,
    /// tokio's clock, which a test can pause.
    started: Instant,
    hook: Hook,
    warned_of_peer: AtomicBool,
    pub(crate) warned_of_ticket: AtomicBool,
    last_reload_failed: AtomicBool,
}

impl Guard {
    /// A guard with the policy file that `GUARD_POLICY` names, or else the baseline. The variables of
    /// [`policy::Builder::from_env`] apply to either.
    pub fn from_env() -> Result<Self, Error> {
        let file = std::env::var_os("GUARD_POLICY").filter(|file| !file.is_empty());
        Self::new(file.into_iter().fold(policy::Builder::from_env(), policy::Builder::file))
    }

    /// A guard with this policy.
    pub fn new(policy: policy::Builder) -> Result<Self, Error> {
        Self::builder(policy).build()
    }

    /// A guard with this policy and further options.
    ///
    /// ```
    /// use adapter_axum::{Guard, policy};
    ///
    /// let guard = Guard::builder(policy::Builder::from_env().preset("ai-crawlers"))
    ///     .on_verdict(|verdict, request| eprintln!("{} {}", verdict.action(), request.uri))
    ///     .build()?;
    /// # Ok::<(), adapter_axum::Error>(())
    /// ```
    pub fn builder(policy: policy::Builder) -> GuardBuilder {
        GuardBuilder::new(policy)
    }

    /// The policy in force.
    pub fn policy(&self) -> Arc<policy::Compiled> {
        self.0.active.load().compiled.clone()
    }

    /// The counts of verdicts by host and rule.
    pub fn counters(&self) -> Counters<'_, AtomicU64> {
        *self.0.memory.counters()
    }

    /// How full the table is. This reads all of it, which takes some milliseconds.
    pub fn table_stats(&self) -> TableStats {
        self.0.memory.table().stats(self.now())
    }

    #[inline]
    pub(crate) fn now(&self) -> Tick {
        Tick::default() + self.0.started.elapsed()
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").field("policy", &self.policy()).finish_non_exhaustive()
    }
}
