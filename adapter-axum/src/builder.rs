//! Setting a guard up.

use std::fmt;

use guard_core::Verdict;
use http::request::Parts;

use crate::log::{self, Hook};
use crate::signals::{self, LoadSource};
use crate::{Guard, policy};

/// Why a guard cannot start or reload.
#[derive(Clone)]
#[non_exhaustive]
pub enum Error {
    /// The policy, one of its files, or its secret cannot be used.
    Policy(policy::Error),
    /// The machine lacks something: memory, entropy, a thread or a feed. Or an option cannot work.
    #[non_exhaustive]
    Setup {
        /// What went wrong, and what to do about it.
        message: String,
    },
}

impl Error {
    pub(crate) fn setup(message: String) -> Self {
        Self::Setup { message }
    }
}

impl From<policy::Error> for Error {
    fn from(error: policy::Error) -> Self {
        Self::Policy(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Policy(error) => fmt::Display::fmt(error, f),
            Self::Setup { message } => f.write_str(message),
        }
    }
}

/// As `Display`, so that an error returned from `main` is readable.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}")
    }
}

impl std::error::Error for Error {}

/// The options of a [`Guard`].
#[must_use]
pub struct GuardBuilder {
    pub(crate) policy: policy::Builder,
    pub(crate) hook: Hook,
    pub(crate) load_source: LoadSource,
    #[cfg(feature = "reload")]
    pub(crate) watch_files: bool,
    #[cfg(feature = "feeds")]
    pub(crate) fetch_options: Option<policy::ranges::FetchOptions>,
    #[cfg(feature = "redis")]
    pub(crate) redis: Option<crate::RedisOptions>,
}

impl GuardBuilder {
    pub(crate) fn new(policy: policy::Builder) -> Self {
        Self {
            policy,
            hook: log::bounded_lines(),
            load_source: Box::new(signals::system_load),
            #[cfg(feature = "reload")]
            watch_files: false,
            #[cfg(feature = "feeds")]
            fetch_options: None,
            #[cfg(feature = "redis")]
            redis: None,
        }
    }

    /// Calls `hook` for every request that the guard answers, drops or observes. It replaces the
    /// default, which logs up to 20 of them a second through `tracing`. It must not block.
    pub fn on_verdict(self, hook: impl Fn(&Verdict<'_, '_>, &Parts) + Send + Sync + 'static) -> Self {
        Self { hook: Box::new(hook), ..self }
    }

    /// Asks `source` about once a second for the reading that `load_above` compares with, in place
    /// of Linux's load average.
    pub fn load_source(self, source: impl Fn() -> f64 + Send + Sync + 'static) -> Self {
        Self { load_source: Box::new(move || Some(source())), ..self }
    }

    /// [Reloads](Guard::reload) within a second or two when the policy's file, or one that it names,
    /// changes.
    #[cfg(feature = "reload")]
    pub fn watch_files(self) -> Self {
        Self { watch_files: true, ..self }
    }

    /// Fetches the policy's feeds if they were never obtained, which makes [`build`](Self::build)
    /// and [`Guard::reload`] wait for them, and then keeps them fresh from a thread.
    #[cfg(feature = "feeds")]
    pub fn fetch_feeds(self, options: policy::ranges::FetchOptions) -> Self {
        Self { fetch_options: Some(options), ..self }
    }

    /// Keeps limits in Redis or Valkey, so that all replicas count together.
    ///
    /// [`build`](Self::build) waits up to two seconds, or the timeout if that is longer, for the first
    /// connection. While there is none the local table decides, so a server that is down is no error.
    #[cfg(feature = "redis")]
    pub fn redis(self, options: crate::RedisOptions) -> Self {
        Self { redis: Some(options), ..self }
    }

    /// Compiles the policy, logs its warnings and sets the table's memory aside.
    pub fn build(self) -> Result<Guard, Error> {
        Guard::start(self)
    }
}

impl fmt::Debug for GuardBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GuardBuilder").field("policy", &self.policy).finish_non_exhaustive()
    }
}
