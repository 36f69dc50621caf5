//! What a passed request holds until its response ends.

use core::net::IpAddr;
use core::{fmt, mem};

use embassy_time::Instant;
use guard_core::{Client, Framing, Head, Request, Ticket, Version};

use crate::body::BodyTracker;
use crate::guard::Guard;
use crate::response::Asked;

/// A request that has passed. Keep it until the response or WebSocket ends: dropping it frees the
/// request's place in concurrency limits.
#[must_use = "dropping a permit tells the guard that the response has ended"]
pub struct Permit<'a> {
    guard: &'a Guard<'a>,
    ticket: Ticket,
    head_len: usize,
    framing: Framing,
    /// Since when the first byte of the response has been awaited, until it comes.
    waiting_since: Option<Instant>,
    is_in_flight: bool,
    pub(crate) client: Client,
    pub(crate) asked: Asked,
}

impl<'a> Permit<'a> {
    #[inline(never)]
    pub(crate) fn new(
        guard: &'a Guard<'a>,
        ticket: Ticket,
        client: Client,
        head: &Head<'_>,
        now: Instant,
    ) -> Self {
        guard.in_flight.update(|count| count + 1);
        let asked = match (head.method(), head.version(), head.framing()) {
            (b"HEAD", ..) => Asked::HeadOnly,
            // RFC 6455, section 4.1. An origin that declined could read a body as the next request.
            (b"GET", Version::Http11, Framing::None | Framing::Length(0))
                if has_token(head, b"upgrade", b"websocket") =>
            {
                Asked::WebSocket
            }
            _ => Asked::Content,
        };
        let (head_len, framing) = (head.as_bytes().len(), head.framing());
        Self { guard, ticket, head_len, framing, waiting_since: Some(now), is_in_flight: true, client, asked }
    }

    /// The client's address. Believe this, and no forwarding header in the request.
    pub fn client(&self) -> IpAddr {
        self.client.ip()
    }

    /// The length of the request's head, with its blank line.
    pub fn head_len(&self) -> usize {
        self.head_len
    }

    /// A tracker for the body that follows the head. What comes after it has not been judged.
    pub fn body(&self) -> BodyTracker {
        match self.framing {
            Framing::None => BodyTracker::with_length(0),
            Framing::Length(length) => BodyTracker::with_length(length),
            Framing::Chunked => BodyTracker::chunked(),
        }
    }

    /// Reports part of the response as sent. Byte limits are charged `body_bytes`, and the first
    /// call gives the latency that `latency_above` compares with.
    pub fn record_response(&mut self, body_bytes: usize, now: smoltcp::time::Instant) {
        self.record_sent(body_bytes, from_smoltcp(now));
    }

    pub(crate) fn record_sent(&mut self, body_bytes: usize, now: Instant) {
        let (guard, tick) = (self.guard, self.guard.tick(now));
        if let Some(since) = self.waiting_since.take() {
            guard.latency.record(now.saturating_duration_since(since).into(), tick);
        }
        if body_bytes > 0 && self.ticket.counts_bytes() {
            guard.table.charge_bytes(&guard.policy(), &self.ticket, body_bytes as u64, tick);
        }
    }

    /// Says that the request has become a WebSocket. It keeps its place in concurrency limits, but is
    /// no longer under way for `in_flight_above`.
    pub fn upgraded(&mut self) {
        self.land();
    }

    fn land(&mut self) {
        let landed = u32::from(mem::take(&mut self.is_in_flight));
        self.guard.in_flight.update(|count| count - landed);
    }

    /// Starts the wait anew, so that a slow upload does not count as a slow origin.
    pub(crate) fn record_upload(&mut self, now: Instant) {
        self.waiting_since = self.waiting_since.and(Some(now));
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.land();
        self.guard.table.release(mem::take(&mut self.ticket), self.guard.latest.get());
    }
}

impl fmt::Debug for Permit<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").field("client", &self.client()).finish_non_exhaustive()
    }
}

pub(crate) fn from_smoltcp(instant: smoltcp::time::Instant) -> Instant {
    Instant::from_micros(instant.total_micros().max(0).unsigned_abs())
}

/// Whether any line of the header `name` lists `token`.
pub(crate) fn has_token(head: &Head<'_>, name: &[u8], token: &[u8]) -> bool {
    let lists_token = |line: &[u8]| {
        line.split(|&byte| byte == b',').any(|item| item.trim_ascii().eq_ignore_ascii_case(token))
    };
    head.headers().any(|(found, line)| found.eq_ignore_ascii_case(name) && lists_token(line))
}
