//! What an operator looks at: the status page, metrics, and totals that outlast the process.

mod access;
mod history;
mod offenders;
#[cfg(feature = "redis")]
mod redis;
mod routes;
mod status;
mod totals;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Instant, SystemTime};
use std::{fmt, io};

use axum::Router;

use crate::{Error, Guard};
use access::Access;
use history::History;
pub(crate) use offenders::Offenders;
use status::Sums;
use totals::TotalsFile;

/// The status page, metrics and saved totals of a [`Guard`].
///
/// ```no_run
/// use adapter_axum::{Admin, Guard};
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let guard = Guard::from_env()?;
/// let admin = Admin::builder(&guard).save_totals("state/counters.json").build()?;
/// let listener = tokio::net::TcpListener::bind("127.0.0.1:9090").await?;
/// tokio::spawn(axum::serve(listener, admin.router::<()>()).into_future());
/// # Ok(())
/// # }
/// ```
///
/// A thread samples and saves the counters until the last clone and router are dropped.
#[derive(Clone)]
pub struct Admin(Arc<State>);

struct State {
    guard: Guard,
    access: Access,
    started: Instant,
    /// Seconds since 1970.
    started_at: u64,
    history: Mutex<History>,
    totals: Option<Mutex<TotalsFile>>,
}

/// The options of an [`Admin`].
#[must_use]
pub struct AdminBuilder {
    guard: Guard,
    token: Option<String>,
    hosts: Vec<String>,
    totals: Option<PathBuf>,
}

impl Admin {
    /// Options for an admin that, as it stands, answers only requests for `localhost` or a loopback
    /// address. Any client can claim such a host, so serve it on loopback or give it a token.
    pub fn builder(guard: &Guard) -> AdminBuilder {
        AdminBuilder { guard: guard.clone(), token: None, hosts: Vec::new(), totals: None }
    }

    /// The read-only routes `/`, `/healthz`, `/metrics`, `/api/v1/routes` and `/api/v1/status`.
    /// They may be nested under a path.
    pub fn router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        routes::router(self.0.clone())
    }

    /// Saves the totals now, if a file was given for them. Call it before the process exits.
    pub fn save(&self) -> io::Result<()> {
        self.0.save()
    }
}

impl AdminBuilder {
    /// Asks for this token on every route but `/healthz`: as a bearer token, or as the password of
    /// Basic authentication with any user name. It must have at least 16 bytes.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Also answers requests for this host without a token, as from a proxy that checks passwords.
    pub fn allow_host(mut self, host: impl Into<String>) -> Self {
        self.hosts.push(host.into());
        self
    }

    /// Adds the totals in this file to the guard's counters, and rewrites it within five seconds of
    /// any change. A damaged file is set aside. Trouble with the file is logged and stops nothing.
    pub fn save_totals(self, file: impl Into<PathBuf>) -> Self {
        Self { totals: Some(file.into()), ..self }
    }

    /// Reads the saved totals, and starts to keep the history and the top offenders.
    pub fn build(self) -> Result<Admin, Error> {
        let access = Access::new(self.token.as_deref(), &self.hosts).map_err(Error::setup)?;
        self.guard.0.offenders.get_or_init(Offenders::new);
        let state = Arc::new(State {
            access,
            started: Instant::now(),
            started_at: unix_time(SystemTime::now()),
            history: Mutex::new(History::new(Sums::of(self.guard.counters().counts()))),
            totals: self.totals.map(|path| Mutex::new(TotalsFile::new(path))),
            guard: self.guard,
        });
        let _logged = state.save();
        let weak = Arc::downgrade(&state);
        let spawned = std::thread::Builder::new().name("guard-admin".into()).spawn(move || keep_up(&weak));
        spawned.map_err(|error| Error::setup(format!("cannot start a thread: {error}")))?;
        Ok(Admin(state))
    }
}

fn keep_up(state: &Weak<State>) {
    while let Some(pause) = state.upgrade().map(|state| {
        drop(state.sampled_history());
        let _logged = state.save();
        history::until_next_step(state.started.elapsed())
    }) {
        std::thread::sleep(pause);
    }
}

impl State {
    fn sampled_history(&self) -> MutexGuard<'_, History> {
        let mut history = lock(&self.history);
        history.sample(self.started.elapsed().as_secs(), Sums::of(self.guard.counters().counts()));
        history
    }

    /// Whether the last attempt to save worked, if there is a file.
    fn saves_totals(&self) -> Option<bool> {
        self.totals.as_ref().map(|totals| !lock(totals).is_failing())
    }

    fn save(&self) -> io::Result<()> {
        let Some(totals) = &self.totals else { return Ok(()) };
        let counters = self.guard.counters();
        lock(totals).save(&counters, |saved| {
            let mut history = lock(&self.history);
            saved.iter().for_each(|count| counters.add(count));
            history.skip(Sums::of(saved.iter().cloned()));
        })
    }
}

impl Drop for State {
    fn drop(&mut self) {
        let _logged = self.save();
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

fn unix_time(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").finish_non_exhaustive()
    }
}

/// Leaves out the token.
impl fmt::Debug for AdminBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AdminBuilder")
            .field("hosts", &self.hosts)
            .field("totals", &self.totals)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests;
