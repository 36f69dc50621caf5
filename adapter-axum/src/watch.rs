//! Reloads when a file of the policy changes.
//!
//! It polls, because that also sees through renames, swapped symlinks and network mounts.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use crate::policy::Checked;
use crate::{Error, Guard};

const INTERVAL: Duration = Duration::from_millis(500);

/// A file's time and size, and where its links lead.
type Stamp = Option<(SystemTime, u64, PathBuf)>;
type Stamps = BTreeMap<PathBuf, Stamp>;

/// The policy's files, as they were just before they were last read.
#[derive(Default)]
pub(crate) struct Watched(Mutex<Stamps>);

impl Watched {
    /// Stamps the policy's own `file`, and only then asks which others it names. Call this before the
    /// policy is read, so that a change made meanwhile is not missed.
    pub(crate) fn note<'a>(&self, file: Option<&Path>, named: impl FnOnce() -> Option<&'a Checked>) {
        let stamped = |path: &Path| (path.to_owned(), stamp(path));
        let own = file.map(stamped);
        let others = named().into_iter().flat_map(Checked::files);
        *self.stamps() = others.map(|path| stamped(path)).chain(own).collect();
    }

    pub(crate) fn stamps(&self) -> MutexGuard<'_, Stamps> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// The files as they are now, if any has changed.
    fn changes(&self) -> Option<Stamps> {
        let read = self.stamps();
        Some(read.keys().map(|path| (path.clone(), stamp(path))).collect()).filter(|now| *now != *read)
    }
}

/// The thread ends after the guard does.
pub(crate) fn spawn(guard: &Guard) -> Result<(), Error> {
    let weak = Arc::downgrade(&guard.0);
    let watch = move || {
        let mut seen = None;
        loop {
            std::thread::sleep(INTERVAL);
            let Some(guard) = weak.upgrade().map(Guard) else { return };
            let before =
                std::mem::replace(&mut seen, guard.0.reader.watched.as_ref().and_then(Watched::changes));
            // A file that differs from the last look may still be half written.
            if seen.is_some() && seen == before {
                let _logged = guard.reload();
            }
        }
    };
    match std::thread::Builder::new().name("guard-watch".into()).spawn(watch) {
        Ok(_) => Ok(()),
        Err(error) => Err(Error::setup(format!("cannot start the thread that watches the policy: {error}"))),
    }
}

fn stamp(path: &Path) -> Stamp {
    let file = std::fs::metadata(path).ok().filter(std::fs::Metadata::is_file)?;
    Some((file.modified().ok()?, file.len(), path.canonicalize().ok()?))
}
