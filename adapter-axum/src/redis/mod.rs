//! Limits that several replicas share through Redis or Valkey.
//!
//! A request's charges are collected (`inquiry`) and handed to one thread (`driver`), which runs a
//! script on the server (`session`, `link`, `script`). Whatever gets no answer in time is decided by
//! the local table. `refusals` keeps floods away from the server, and `ledger` holds what no request
//! has to wait for.

mod bucket;
mod driver;
mod inquiry;
mod ledger;
mod link;
mod options;
mod refusals;
mod script;
mod session;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use guard_core::{Charge, Limit, Quota, Subject};
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::policy::{Compiled, SecretSource};
use crate::{Error, Guard};
use bucket::Names;
use driver::{Driver, Message};
pub(crate) use inquiry::{Charges, Inquiry};
use ledger::Ledger;
pub(crate) use ledger::Stake;
use link::Dialer;
pub use options::RedisOptions;
use refusals::Refusals;
use script::{Operation, Step};

/// The most requests that wait for Redis at once. The local table decides any more.
const MAX_WAITING: usize = 8192;

/// The least time that a new guard gives Redis, so that its first requests are counted there.
const START_WAIT: Duration = Duration::from_secs(2);

/// How a guard's shared store is doing. The counts run from the guard's start.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RedisStatus {
    /// The hosts and ports that were named, without credentials.
    pub address: String,
    /// Whether limits are shared just now.
    pub connected: bool,
    /// Why they are not.
    pub cause: Option<String>,
    /// Requests whose limits Redis decided.
    pub shared: u64,
    /// Requests decided by an earlier refusal, without asking again.
    pub remembered: u64,
    /// Requests that the local table decided, because Redis was slow or down.
    pub fallbacks: u64,
    /// Runs of the script, for requests and for batches.
    pub calls: u64,
    /// Calls that failed or missed the deadline.
    pub errors: u64,
    /// Times that Redis became unavailable.
    pub outages: u64,
    /// Batched charges and releases that were lost to a full queue or a failed call.
    pub dropped: u64,
}

impl Guard {
    /// How the shared store is doing, if there is one.
    pub fn redis_status(&self) -> Option<RedisStatus> {
        let state = &self.0.redis.as_ref()?.state;
        let counts = &state.counts;
        Some(RedisStatus {
            address: state.options.address(),
            connected: state.is_connected(),
            cause: lock(&state.outage).clone(),
            shared: counts.shared.load(Relaxed),
            remembered: counts.remembered.load(Relaxed),
            fallbacks: counts.fallbacks.load(Relaxed),
            calls: counts.calls.load(Relaxed),
            errors: counts.errors.load(Relaxed),
            outages: counts.outages.load(Relaxed),
            dropped: state.ledger.dropped.load(Relaxed),
        })
    }

    /// Waits until Redis has heard of the requests that have ended, or has failed to answer.
    ///
    /// Call it before the process exits. Otherwise its last requests may keep their places in
    /// concurrency limits until their leases lapse.
    pub async fn flush_redis(&self) {
        let Some(store) = &self.0.redis else { return };
        let (done, flushed) = oneshot::channel();
        let _ = store.outbox.send(Message::Flush(done)).await;
        let _ = flushed.await;
    }
}

/// The guard's end of the store. Dropping it ends the thread.
pub(crate) struct Store {
    state: Arc<State>,
    outbox: mpsc::Sender<Message>,
    places: Arc<Semaphore>,
}

/// What requests, tickets and the thread share.
struct State {
    options: RedisOptions,
    names: Names,
    /// A write that shows that the server can do its job.
    probe: Operation,
    refusals: Refusals,
    ledger: Ledger,
    connected: AtomicBool,
    outage: Mutex<Option<String>>,
    counts: Counts,
}

#[derive(Default)]
struct Counts {
    shared: AtomicU64,
    remembered: AtomicU64,
    fallbacks: AtomicU64,
    calls: AtomicU64,
    errors: AtomicU64,
    outages: AtomicU64,
}

impl Store {
    /// Waits for the first attempt to connect, whose failure is no error.
    pub(crate) fn start(options: RedisOptions, compiled: &Compiled) -> Result<Self, Error> {
        let unusable = |cause: &dyn std::fmt::Display| {
            Error::setup(format!("cannot use Redis: {}", options.redact(cause)))
        };
        options.check().map_err(|cause| unusable(&cause))?;
        let dialer = Dialer::new(&options).map_err(|error| unusable(&error))?;
        let replica = getrandom::u64().map_err(|error| unusable(&error))?;
        if !matches!(compiled.secrets()?.source, SecretSource::Given | SecretSource::File) {
            tracing::warn!(
                "Redis is in use without a shared secret, so replicas will not accept each other's challenge \
                 passes; give them all the same GUARD_SECRET"
            );
        }

        let state = Arc::new(State::new(options.clone(), replica));
        let (outbox, inbox) = mpsc::channel(MAX_WAITING);
        let (starting, started) = std::sync::mpsc::channel();
        let driver = Driver { state: state.clone(), dialer, inbox };
        let run = move || match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                runtime.block_on(driver.run(starting));
                // Does not wait for a name that is being looked up.
                runtime.shutdown_background();
            }
            Err(error) => drop(starting.send(error)),
        };
        std::thread::Builder::new()
            .name("guard-redis".into())
            .spawn(run)
            .map_err(|error| unusable(&error))?;
        match started.recv_timeout(options.timeout.max(START_WAIT)) {
            Ok(error) => Err(unusable(&error)),
            Err(_) => Ok(Self { state, outbox, places: Arc::new(Semaphore::new(MAX_WAITING)) }),
        }
    }
}

impl State {
    fn new(options: RedisOptions, replica: u64) -> Self {
        let names = Names::new(&options.prefix);
        // No policy gives a limit the id 0.
        let endless = Limit::new(0, Quota::requests(Quota::MAX_AMOUNT, Duration::from_secs(1)));
        Self {
            probe: Operation::background(names.bucket(&Charge::new(&endless, Subject::All)), Step::Admit),
            names,
            refusals: Refusals::new(),
            ledger: Ledger::new(replica, options.lease),
            options,
            connected: AtomicBool::new(false),
            outage: Mutex::new(None),
            counts: Counts::default(),
        }
    }

    fn is_connected(&self) -> bool {
        self.connected.load(Relaxed)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
