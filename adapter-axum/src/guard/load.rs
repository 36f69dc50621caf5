//! Puts a policy in force: at the start, and again on each reload.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use arc_swap::ArcSwap;
use bytes::Bytes;
use guard_core::Secrets;
use tokio::time::Instant;

use super::{Guard, Shared};
use crate::memory::Memory;
use crate::policy::{self, Compiled};
use crate::signals::Gauges;
#[cfg(feature = "reload")]
use crate::watch::Watched;
use crate::{Error, GuardBuilder};

/// The policy in force, swapped as a whole.
pub(crate) struct Active {
    pub(crate) compiled: Arc<Compiled>,
    pub(crate) secrets: Secrets,
    /// The image again, so that a reply can share its page rather than copy it.
    pub(crate) image: Bytes,
}

struct ImageOf(Arc<Compiled>);

impl AsRef<[u8]> for ImageOf {
    fn as_ref(&self) -> &[u8] {
        self.0.image()
    }
}

impl Active {
    fn new(compiled: Compiled) -> Result<Self, Error> {
        let found = compiled.secrets()?;
        for warning in compiled.warnings().iter().chain(&found.warning) {
            tracing::warn!("{warning}");
        }
        let compiled = Arc::new(compiled);
        Ok(Self { image: Bytes::from_owner(ImageOf(compiled.clone())), compiled, secrets: found.secrets })
    }
}

/// What must happen around each reading of the policy.
pub(crate) struct Reader {
    #[cfg(feature = "reload")]
    pub(crate) watched: Option<Watched>,
    #[cfg(feature = "feeds")]
    feeds: Option<crate::feeds::Feeds>,
}

impl Reader {
    fn read(&self, policy: &policy::Builder, _in_force: Option<&Compiled>) -> Result<Compiled, Error> {
        // A look at what the policy needs. Its faults are for the reading in earnest to report, and a
        // pipe could not be read a second time.
        #[cfg(any(feature = "feeds", feature = "reload"))]
        let preview = std::cell::LazyCell::new(|| {
            policy.path().is_none_or(|path| path.is_file()).then(|| policy.check().ok())?
        });
        #[cfg(feature = "reload")]
        if let Some(watched) = &self.watched {
            // The files in force stay watched if the new policy fails before it names its own.
            watched.note(policy.path(), || preview.as_ref().or(_in_force.and_then(Compiled::checked)));
        }
        #[cfg(feature = "feeds")]
        if let Some(feeds) = &self.feeds {
            preview.iter().try_for_each(|checked| feeds.fetch_missing(checked))?;
        }
        Ok(policy.compile()?)
    }
}

impl Guard {
    pub(crate) fn start(options: GuardBuilder) -> Result<Self, Error> {
        let reader = Reader {
            #[cfg(feature = "reload")]
            watched: options.watch_files.then(Watched::default),
            #[cfg(feature = "feeds")]
            feeds: options.fetch_options.map(crate::feeds::Feeds::new),
        };
        let active = Active::new(reader.read(&options.policy, None)?)?;
        let guard = Self(Arc::new(Shared {
            memory: Memory::for_policy(active.compiled.policy())?,
            #[cfg(feature = "redis")]
            redis: options
                .redis
                .map(|redis| crate::redis::Store::start(redis, &active.compiled))
                .transpose()?,
            active: ArcSwap::from_pointee(active),
            recipe: Mutex::new(options.policy),
            gauges: Gauges::new(options.load_source),
            reader,
            #[cfg(feature = "admin")]
            offenders: std::sync::OnceLock::new(),
            started: Instant::now(),
            hook: options.hook,
            warned_of_peer: AtomicBool::new(false),
            warned_of_ticket: AtomicBool::new(false),
            last_reload_failed: AtomicBool::new(false),
        }));
        guard.settle();
        #[cfg(feature = "reload")]
        if options.watch_files {
            crate::watch::spawn(&guard)?;
        }
        Ok(guard)
    }

    /// Reads the policy again and swaps it in, between one request and the next. Limits whose name
    /// and rate are unchanged keep their counts. On an error the old policy stays in force.
    ///
    /// This reads files and may take a moment, so call it from a blocking thread. Either outcome is
    /// logged.
    pub fn reload(&self) -> Result<(), Error> {
        self.reload_from(&self.recipe())
    }

    /// As [`reload`](Self::reload), with another policy that later reloads then use.
    pub fn set_policy(&self, policy: policy::Builder) -> Result<(), Error> {
        let mut recipe = self.recipe();
        #[cfg(feature = "reload")]
        let before = self.0.reader.watched.as_ref().map(|watched| (watched, watched.stamps().clone()));
        self.reload_from(&policy).inspect_err(|_| {
            // The old policy's files have not been read, so an edit to them is still due.
            #[cfg(feature = "reload")]
            before.into_iter().for_each(|(watched, stamps)| *watched.stamps() = stamps);
        })?;
        *recipe = policy;
        Ok(())
    }

    /// Whether the latest reload failed, so that an older policy is in force.
    pub fn last_reload_failed(&self) -> bool {
        self.0.last_reload_failed.load(Relaxed)
    }

    pub(crate) fn recipe(&self) -> MutexGuard<'_, policy::Builder> {
        self.0.recipe.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    fn reload_from(&self, policy: &policy::Builder) -> Result<(), Error> {
        self.swap(|| self.0.reader.read(policy, Some(&self.policy())))
    }

    /// The caller holds the recipe's lock.
    pub(crate) fn swap(&self, compile: impl FnOnce() -> Result<Compiled, Error>) -> Result<(), Error> {
        let active = compile().and_then(Active::new);
        self.0.last_reload_failed.store(active.is_err(), Relaxed);
        let active = active.inspect_err(|error| {
            tracing::error!("reload failed, and the old policy stays in force: {error:#}")
        })?;
        let capacity = active.compiled.policy().table_capacity();
        if self.0.active.swap(Arc::new(active)).compiled.policy().table_capacity() != capacity {
            tracing::warn!("the table's memory is fixed at start: its new capacity applies after a restart");
        }
        self.settle();
        tracing::info!("policy reloaded");
        Ok(())
    }

    /// Readies everything else for the policy that has just come into force.
    fn settle(&self) {
        let compiled = self.policy();
        if !self.counters().reserve(compiled.policy()) {
            tracing::warn!("the counters have no room for some new hosts or rules until a restart");
        }
        if compiled.policy().needs().load && (self.0.gauges.load_source)().is_none() {
            tracing::warn!("this system reports no load average, so `load_above` never matches");
        }
        #[cfg(feature = "feeds")]
        self.0.reader.feeds.iter().for_each(|feeds| feeds.follow(self, &compiled));
    }
}
