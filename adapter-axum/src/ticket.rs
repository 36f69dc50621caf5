//! Keeps a passed request counted until it ends.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use guard_core::{Needs, Tick};

use crate::Guard;
use crate::signals::Stopwatch;

/// A request's place in the concurrency limits and byte budgets. It is freed with its last clone.
///
/// The layer keeps one until the response has been sent. A WebSocket outlives that, so its handler
/// extracts the ticket and keeps it:
///
/// ```
/// use adapter_axum::Ticket;
/// use axum::extract::ws::{WebSocket, WebSocketUpgrade};
/// use axum::response::Response;
///
/// async fn chat(upgrade: WebSocketUpgrade, ticket: Ticket) -> Response {
///     upgrade.on_upgrade(|socket| ticket.hold(talk(socket)))
/// }
/// # async fn talk(_: WebSocket) {}
/// ```
///
/// A request under no such limit has an empty ticket, which costs nothing.
#[derive(Clone, Default)]
#[must_use = "the request stops counting when its ticket is dropped"]
pub struct Ticket(Option<Arc<Open>>);

struct Open {
    guard: Guard,
    holds: guard_core::Ticket,
    /// Started when the request passed, if the policy reads the origin's latency.
    stopwatch: Option<Stopwatch>,
    in_flight: std::sync::atomic::AtomicBool,
    #[cfg(feature = "redis")]
    stake: Option<Box<crate::redis::Stake>>,
}

impl Ticket {
    /// `needs` is given for a request that goes on to the origin.
    #[inline(always)] // or empty holds are copied
    pub(crate) fn new(guard: &Guard, holds: guard_core::Ticket, needs: Option<Needs>, now: Tick) -> Self {
        let (latency, in_flight) = needs.map_or((false, false), |needs| (needs.latency, needs.in_flight));
        if holds.is_empty() && !latency && !in_flight {
            return Self(None);
        }
        guard.0.gauges.in_flight.fetch_add(in_flight.into(), Relaxed);
        let passed_at = latency.then_some(now);
        Self(Some(Open::new(guard, holds, passed_at, in_flight)))
    }

    /// Adds what the request holds in Redis to a ticket that has just been made.
    #[cfg(feature = "redis")]
    pub(crate) fn with_stake(self, guard: &Guard, stake: Option<Box<crate::redis::Stake>>) -> Self {
        let Some(stake) = stake else { return self };
        let mut open = self.0.unwrap_or_else(|| Open::new(guard, guard_core::Ticket::new(), None, false));
        Arc::get_mut(&mut open).expect("a new ticket has no clones").stake = Some(stake);
        Self(Some(open))
    }

    /// Whether nothing depends on this request's size, speed or end.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Runs `work`, and keeps the request counted until it ends.
    pub async fn hold<T>(self, work: impl Future<Output = T>) -> T {
        work.await
    }

    /// Charges bytes sent to the client to the byte limits. The layer does this for response
    /// bodies; a WebSocket's handler may do it for messages.
    #[inline]
    pub fn charge_bytes(&self, bytes: u64) {
        #[cfg(feature = "redis")]
        if let Some(Open { stake: Some(stake), .. }) = self.0.as_deref() {
            stake.charge_bytes(bytes);
        }
        if let Some(Open { guard, holds, .. }) = self.0.as_deref().filter(|open| open.holds.counts_bytes()) {
            let active = guard.0.active.load();
            guard.0.memory.table().charge_bytes(active.compiled.policy(), holds, bytes, guard.now());
        }
    }

    /// Reports how long the origin took to start its response, for `latency_above`. The layer does
    /// this itself.
    #[inline]
    pub fn record_latency(&self, time_to_first_byte: Duration) {
        if let Some(Open { guard, stopwatch: Some(_), .. }) = self.0.as_deref() {
            guard.0.gauges.latency.record(time_to_first_byte, guard.now());
        }
    }

    /// Says that the request has become a WebSocket. It keeps its place in concurrency limits, but
    /// is no longer under way for `in_flight_above`. The layer does this itself.
    pub fn upgraded(&self) {
        self.0.iter().for_each(|open| open.land());
    }

    /// Whether the policy reads this request's latency.
    #[inline]
    pub(crate) fn is_timed(&self) -> bool {
        self.0.as_deref().is_some_and(|open| open.stopwatch.is_some())
    }

    /// How long the request has waited for the origin, if it is timed.
    #[inline]
    pub(crate) fn age(&self) -> Option<Duration> {
        let open = self.0.as_deref()?;
        Some(open.stopwatch.as_ref()?.read(open.guard.now()))
    }

    /// Time spent waiting for the client is no part of the [`age`](Self::age).
    pub(crate) fn set_awaits_client(&self, awaits: bool) {
        if let Some(Open { guard, stopwatch: Some(stopwatch), .. }) = self.0.as_deref() {
            stopwatch.set_paused(awaits, guard.now());
        }
    }

    /// Warns, once for each guard, if no clone is left to keep a WebSocket counted.
    pub(crate) fn warn_unless_kept(&self) {
        if let Some(open) = self.0.as_ref().filter(|open| Arc::strong_count(open) == 1 && open.is_limited())
            && !open.guard.0.warned_of_ticket.swap(true, Relaxed)
        {
            tracing::warn!(
                "a WebSocket's handler did not keep its `Ticket`, so limits on open WebSockets do not count \
                 it; extract the ticket, and wrap the socket's future in `ticket.hold`"
            );
        }
    }
}

impl Open {
    #[inline]
    fn new(guard: &Guard, holds: guard_core::Ticket, passed_at: Option<Tick>, in_flight: bool) -> Arc<Self> {
        Arc::new(Self {
            guard: guard.clone(),
            holds,
            stopwatch: passed_at.map(Stopwatch::start),
            in_flight: in_flight.into(),
            #[cfg(feature = "redis")]
            stake: None,
        })
    }

    fn is_limited(&self) -> bool {
        #[cfg(feature = "redis")]
        if self.stake.is_some() {
            return true;
        }
        !self.holds.is_empty()
    }

    fn land(&self) {
        if self.in_flight.swap(false, Relaxed) {
            self.guard.0.gauges.in_flight.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.land();
        self.guard.0.memory.table().release(std::mem::take(&mut self.holds), self.guard.now());
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket").field("is_empty", &self.is_empty()).finish_non_exhaustive()
    }
}
