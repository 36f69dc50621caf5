//! Fetches the policy's range feeds and keeps them fresh.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use crate::policy::ranges::{self, FetchOptions, RefreshEvent, Refresher, Source};
use crate::policy::{Checked, Compiled};
use crate::{Error, Guard};

pub(crate) struct Feeds {
    options: FetchOptions,
    running: Mutex<Option<(Followed, Refresher)>>,
}

type Followed = (Vec<Source>, PathBuf);

impl Feeds {
    pub(crate) fn new(options: FetchOptions) -> Self {
        Self { options, running: Mutex::new(None) }
    }

    pub(crate) fn fetch_missing(&self, checked: &Checked) -> Result<(), Error> {
        let Some(dir) = checked.state_dir() else { return Ok(()) };
        for source in
            checked.sources().filter(|source| !source.urls.is_empty() && source.fetched_at(dir).is_none())
        {
            let name = &source.name;
            tracing::info!("fetching @{name}");
            ranges::update(source, dir, &self.options, |_| {}).map_err(|error| {
                Error::setup(format!(
                    "{error}; it was never obtained, so run `guard ranges update` where the feed can be reached, \
                     or give [ranges.{name}] a `file`"
                ))
            })?;
        }
        Ok(())
    }

    /// Refreshes the feeds of `compiled` from now on.
    pub(crate) fn follow(&self, guard: &Guard, compiled: &Compiled) {
        let wanted = compiled.checked().and_then(|checked| {
            let sources = checked.sources().filter(|source| !source.urls.is_empty()).cloned().collect();
            Some((sources, checked.state_dir()?.to_owned()))
        });
        let mut running = self.running.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        if running.as_ref().map(|(followed, _)| followed) == wanted.as_ref() {
            return;
        }
        let weak = Arc::downgrade(&guard.0);
        let report =
            move |event| weak.upgrade().into_iter().for_each(|shared| on_event(&Guard(shared), &event));
        *running = wanted.and_then(|followed: Followed| {
            let spawned = Refresher::spawn(followed.0.clone(), &followed.1, self.options.clone(), report);
            let refresher =
                spawned.inspect_err(|error| tracing::error!("feeds will not be refreshed: {error}"));
            Some((followed, refresher.ok()?))
        });
    }
}

fn on_event(guard: &Guard, event: &RefreshEvent) {
    match event {
        RefreshEvent::Changed(names) => {
            tracing::info!("new addresses for @{}", names.join(", @"));
            let _in_order = guard.recipe();
            // The file is not read again: an edit to it is the operator's to put in force.
            if let Some(checked) = guard.policy().checked() {
                let _logged = guard.swap(|| Ok(checked.compile()?));
            }
        }
        RefreshEvent::Failed { error, retry_in, .. } => {
            tracing::warn!(
                "{error}; the last good copy stays, and the next attempt is in {} s",
                retry_in.as_secs()
            );
        }
        _ => {}
    }
}
