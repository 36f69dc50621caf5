//! Keeps feeds fresh from one background thread.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, TryRecvError};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io, thread};

use super::{FetchOptions, RangeError, Source, cache, update};

/// How often the clock and the cache files are looked at. It is also the shortest `refresh`.
const TICK: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_secs(60);
const LONGEST_RETRY: Duration = Duration::from_secs(60 * 60);

/// What a [`Refresher`] reports.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum RefreshEvent {
    /// The cached addresses of these sets changed: compile the policy again to use them.
    Changed(Vec<String>),
    /// A feed could not be fetched, and keeps its last good copy.
    #[non_exhaustive]
    Failed {
        /// What went wrong.
        error: RangeError,
        /// The wait until the next attempt: a minute, doubling to an hour, and at most `refresh`.
        retry_in: Duration,
    },
}

/// A thread that fetches each feed when it is due. It also notices what other processes, such as
/// `guard ranges update`, put into the state folder. Dropping it stops the thread, without
/// waiting for a download that is under way.
#[derive(Debug)]
#[must_use = "dropping a Refresher stops it"]
pub struct Refresher {
    _stop: mpsc::Sender<()>,
}

impl Refresher {
    /// Starts refreshing those of `sources` that have feeds; with none, no thread is started.
    /// `report` is called on the refresher's thread.
    pub fn spawn(
        sources: impl IntoIterator<Item = Source>,
        state_dir: impl Into<PathBuf>,
        options: FetchOptions,
        mut report: impl FnMut(RefreshEvent) + Send + 'static,
    ) -> io::Result<Self> {
        let dir = state_dir.into();
        let with_feeds = sources.into_iter().filter(|source| !source.urls.is_empty());
        let mut sets: Vec<_> = with_feeds.map(|source| Watched::new(source, &dir)).collect();
        let (stop, stopped) = mpsc::channel();
        if sets.is_empty() {
            return Ok(Self { _stop: stop });
        }
        thread::Builder::new().name("guard-ranges".into()).spawn(move || {
            loop {
                let mut changed = Vec::new();
                for set in &mut sets {
                    let mut has_changed = set.look(&dir);
                    let failure = set.fetch_if_due(&dir, &options);
                    has_changed |= set.look(&dir);
                    if stopped.try_recv() != Err(TryRecvError::Empty) {
                        return;
                    }
                    failure.into_iter().for_each(&mut report);
                    changed.extend(has_changed.then(|| set.source.name.clone()));
                }
                if !changed.is_empty() {
                    report(RefreshEvent::Changed(changed));
                }
                if stopped.recv_timeout(TICK) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        })?;
        Ok(Self { _stop: stop })
    }
}

struct Watched {
    source: Source,
    /// The cache files' times and lengths, so that they are read only when they were written.
    stamps: Vec<Option<(SystemTime, u64)>>,
    fingerprint: Option<u64>,
    fetched_at: Option<SystemTime>,
    /// When the last attempt failed, and how long to wait from then.
    backoff: Option<(Instant, Duration)>,
}

impl Watched {
    fn new(source: Source, dir: &Path) -> Self {
        // Only the feeds are watched.
        let source = Source { file: None, cidrs: Vec::new(), ..source };
        let mut set = Self { source, stamps: Vec::new(), fingerprint: None, fetched_at: None, backoff: None };
        set.look(dir);
        set
    }

    /// Whether the cache holds other addresses than at the last look.
    fn look(&mut self, dir: &Path) -> bool {
        let stamp = |url: &String| {
            let file = fs::metadata(cache::path(dir, &self.source.name, url)).ok()?;
            Some((file.modified().ok()?, file.len()))
        };
        let stamps: Vec<_> = self.source.urls.iter().map(stamp).collect();
        if stamps == self.stamps {
            return false;
        }
        self.stamps = stamps;
        self.fetched_at = self.source.fetched_at(dir);
        let Ok(addresses) = self.source.load(Some(dir)) else { return false };
        let mut hasher = DefaultHasher::new();
        addresses.hash(&mut hasher);
        self.fingerprint.replace(hasher.finish()) != self.fingerprint
    }

    fn fetch_if_due(&mut self, dir: &Path, options: &FetchOptions) -> Option<RefreshEvent> {
        let is_waiting = self.backoff.is_some_and(|(since, wait)| since.elapsed() < wait);
        if is_waiting || !self.source.is_stale(self.fetched_at, SystemTime::now()) {
            return None;
        }
        let waited = self.backoff.take().map(|(_, wait)| wait);
        let error = update(&self.source, dir, options, |_| {}).err()?;
        let retry_in = next_wait(waited, self.source.refresh);
        self.backoff = Some((Instant::now(), retry_in));
        Some(RefreshEvent::Failed { error, retry_in })
    }
}

fn next_wait(last: Option<Duration>, refresh: Duration) -> Duration {
    last.map_or(FIRST_RETRY, |last| last * 2).min(LONGEST_RETRY).min(refresh).max(TICK)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retries_back_off_to_an_hour_or_the_refresh_period() {
        let waits = |refresh| -> Vec<u64> {
            let next = |last: Option<Duration>| Some(next_wait(last, Duration::from_secs(refresh)));
            std::iter::successors(next(None), |last| next(Some(*last))).take(8).map(|w| w.as_secs()).collect()
        };
        assert_eq!(waits(86_400), [60, 120, 240, 480, 960, 1920, 3600, 3600]);
        assert_eq!(waits(100), [60, 100, 100, 100, 100, 100, 100, 100]);
        assert_eq!(waits(0), [1; 8]);
    }
}
