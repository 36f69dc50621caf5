//! A verdict in the host's memory: its reply, and the ticket that it owes the table.

use std::ffi::c_char;
use std::sync::Arc;
use std::time::Duration;

use guard_core::{Action, Reply, Tick, Ticket};

use crate::arguments::{Growable, check_span, guard_bytes, pointer, size_of_callers};
use crate::engine::InForce;
use crate::ledger::{Entry, Place};
use crate::request::guard_header;
use crate::result::guard_result::{self, *};
use crate::result::{Result, boundary};
use crate::store::Store;
use crate::system;

/// Nothing stopped the request.
pub const GUARD_ACTION_PASS: u32 = 0;
/// It passes by an `allow` rule.
pub const GUARD_ACTION_ALLOW: u32 = 1;
/// It is refused with a page.
pub const GUARD_ACTION_BLOCK: u32 = 2;
/// It is sent elsewhere.
pub const GUARD_ACTION_REDIRECT: u32 = 3;
/// Its connection is to be closed with no response.
pub const GUARD_ACTION_DROP: u32 = 4;
/// It gets generated text, slowly.
pub const GUARD_ACTION_TARPIT: u32 = 5;
/// It gets generated text.
pub const GUARD_ACTION_GARBAGE: u32 = 6;
/// It is refused because the machine or the origin is busy.
pub const GUARD_ACTION_SHED: u32 = 7;
/// It gets a proof-of-work challenge.
pub const GUARD_ACTION_CHALLENGE: u32 = 8;
/// It is refused by a limit.
pub const GUARD_ACTION_LIMIT: u32 = 9;
/// It gets a file of the guard's own, such as robots.txt.
pub const GUARD_ACTION_SERVE: u32 = 10;

/// The static name of an action, as in policies and metrics. It is empty for an unknown number.
#[unsafe(no_mangle)]
pub extern "C" fn guard_action_name(action: u32) -> guard_bytes {
    u8::try_from(action).ok().and_then(Action::from_number).map_or("", Action::as_str).into()
}

/// What happens to one request, and why.
///
/// Before judging, only `size` need be set. Afterwards the verdict may be moved with memcpy but not
/// duplicated, and must be finished before it is reused. Its names live until then.
#[repr(C)]
pub struct guard_verdict {
    /// The size of this struct.
    pub size: usize,
    /// Whether the request goes on to the origin. If not, send the reply; or, if `status` is 0, close
    /// the connection.
    pub passes: bool,
    /// Whether `guard_verdict_finish` has anything to do. It is always safe to call.
    pub needs_finish: bool,
    /// Whether `guard_verdict_charge_bytes` has anything to do.
    pub needs_bytes: bool,
    /// Whether `guard_verdict_note_response` has anything to do.
    pub needs_response: bool,
    /// Whether neither the peer nor a header gave an address. All such requests count as one client,
    /// which is worth one warning.
    pub client_is_unknown: bool,
    /// A `GUARD_ACTION_*`. Later releases may add more.
    pub action: u32,
    /// What `observed_rule` would have done.
    pub observed_action: u32,
    /// AF_INET or AF_INET6.
    pub client_family: i32,
    /// The client's address, as `inet_ntop` takes it.
    pub client: [u8; 16],
    /// The rule or limit that decided, or nothing.
    pub rule: guard_bytes,
    /// The first rule or limit that would have acted if it were not only observing, or nothing.
    pub observed_rule: guard_bytes,
    /// The reply's status, or 0 if there is no reply.
    pub status: u32,
    /// For a tarpit: send this many bytes of the body, wait a second, and repeat. Otherwise 0.
    pub drip_bytes_per_second: u32,
    /// How many header lines the reply has, without `Content-Length`.
    pub header_count: usize,
    /// The length of the reply's body.
    pub body_len: usize,
    /// The library's own.
    pub opaque: [u64; 112],
}

// SAFETY: it starts with its size, and holds only numbers, booleans and raw pointers.
unsafe impl Growable for guard_verdict {}

/// The counts that one request has taken.
#[derive(Default)]
pub(crate) struct Holds {
    pub(crate) ticket: Ticket,
    entries: [Entry; Ticket::MAX_HOLDS],
    entry_count: u8,
    pub(crate) in_flight: Option<Place>,
}

impl Holds {
    /// Keeps the ledger's entry for the hold that the ticket has just gained.
    pub(crate) fn keep(&mut self, entry: Entry) {
        self.entries[usize::from(self.entry_count)] = entry;
        self.entry_count += 1;
    }

    pub(crate) fn release(&mut self, store: &Store, now: Tick) {
        store.table.release(std::mem::take(&mut self.ticket), now);
        let written = usize::from(std::mem::take(&mut self.entry_count));
        self.entries[..written].iter().for_each(|&entry| store.ledger.erase(entry));
        self.leave_flight(store);
    }

    fn leave_flight(&mut self, store: &Store) {
        if let Some(place) = self.in_flight.take() {
            store.ledger.end_request(place);
        }
    }
}

/// What lies in `opaque` while `needs_finish` is set.
#[repr(C)]
pub(crate) struct Open {
    /// [`Open::MARK`], as a second line of defence against a verdict that was never filled in.
    pub(crate) mark: u64,
    /// Borrows from `in_force`.
    pub(crate) reply: Option<Reply<'static>>,
    pub(crate) holds: Holds,
    pub(crate) in_force: Arc<InForce>,
}

const _: () = assert!(size_of::<Open>() <= 112 * 8 && align_of::<Open>() <= align_of::<u64>());

impl Open {
    pub(crate) const MARK: u64 = u64::from_le_bytes(*b"verdict1");

    /// `verdict` must be NULL, zeroed but for its size, or filled in by the library.
    #[inline]
    unsafe fn within(verdict: *const guard_verdict) -> Result<Option<*mut Self>> {
        // SAFETY: the caller's promise.
        unsafe {
            size_of_callers(verdict)?;
            let open = (&raw const (*verdict).opaque).cast::<Self>().cast_mut();
            Ok(((*verdict).needs_finish && (*open).mark == Self::MARK).then_some(open))
        }
    }

    /// As [`within`](Self::within), and the verdict must stay as it is for `'a`.
    unsafe fn reply<'a>(verdict: *const guard_verdict) -> Result<&'a Reply<'a>> {
        // SAFETY: the caller's promise.
        unsafe { Self::within(verdict)?.and_then(|open| (*open).reply.as_ref()).ok_or(GUARD_ERROR_NO_REPLY) }
    }
}

/// The reply's header line at `index`. It lives until the verdict is moved or finished.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_verdict_header(
    verdict: *const guard_verdict,
    index: usize,
    header: *mut guard_header,
) -> guard_result {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let header = pointer(header)?;
        let (name, value) = Open::reply(verdict)?.headers().nth(index).ok_or(GUARD_ERROR_ARGUMENT)?;
        header.write(guard_header { name: name.into(), value: value.into() });
        Ok(())
    })
}

/// Copies the reply's HTTP/1.1 head from `offset` on into `buffer`, and sets `*len` to how much: 0 at
/// the end. With `closing`, the head says that the connection ends after this reply.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_verdict_read_head(
    verdict: *const guard_verdict,
    closing: bool,
    offset: usize,
    buffer: *mut c_char,
    capacity: usize,
    len: *mut usize,
) -> guard_result {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let reply = Open::reply(verdict)?;
        read_into(buffer, capacity, len, offset, |offset, piece| reply.read_head(closing, offset, piece))
    })
}

/// Copies the reply's body from `offset` on into `buffer`, and sets `*len` to how much: 0 at the end.
/// Leave the body out in answer to HEAD.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_verdict_read_body(
    verdict: *const guard_verdict,
    offset: usize,
    buffer: *mut c_char,
    capacity: usize,
    len: *mut usize,
) -> guard_result {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let body = Open::reply(verdict)?.body();
        read_into(buffer, capacity, len, offset, |offset, piece| body.read(offset, piece))
    })
}

/// `buffer` and `len` must be NULL or valid. The buffer may be uninitialised, which a slice may not,
/// so the text goes through a small one.
unsafe fn read_into(
    buffer: *mut c_char,
    capacity: usize,
    len: *mut usize,
    offset: usize,
    read: impl Fn(usize, &mut [u8]) -> usize,
) -> Result {
    let (buffer, len) = (pointer(buffer.cast::<u8>())?, pointer(len)?);
    check_span(buffer.as_ptr(), capacity)?;
    if capacity == 0 {
        return Err(GUARD_ERROR_TOO_SMALL);
    }
    let (mut piece, mut done) = ([0; 1024], 0);
    loop {
        let room = piece.len().min(capacity - done);
        let count = read(offset + done, &mut piece[..room]);
        // SAFETY: `done + count` is at most `capacity`.
        unsafe { buffer.add(done).as_ptr().copy_from_nonoverlapping(piece.as_ptr(), count) };
        done += count;
        if count < piece.len() {
            // SAFETY: the caller's promise.
            unsafe { len.write(done) };
            return Ok(());
        }
    }
}

/// For `guard_verdict_note_response`: no origin was asked, so there is no latency to learn from.
pub const GUARD_NO_LATENCY: u64 = 0xffff_ffff_ffff_ffff;

/// Tells the engine that the response to a passed request has begun, `latency_nanos` after the
/// origin was asked. That feeds `latency_above`. After a `status` of 101 the connection no longer
/// counts for `in_flight_above`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_verdict_note_response(
    verdict: *mut guard_verdict,
    status: u32,
    latency_nanos: u64,
    now: u64,
) -> guard_result {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let Some(open) = Open::within(verdict)?.filter(|_| (*verdict).needs_response) else { return Ok(()) };
        let Open { holds, in_force, .. } = &mut *open;
        if latency_nanos != GUARD_NO_LATENCY {
            in_force.store.latency.record(Duration::from_nanos(latency_nanos), system::tick(now));
        }
        if status == 101 {
            holds.leave_flight(&in_force.store);
        }
        Ok(())
    })
}

/// Charges `bytes` more of the response's body to the request's byte limits. Call it as they are
/// sent, so that a long download or a WebSocket counts before it ends.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_verdict_charge_bytes(
    verdict: *const guard_verdict,
    bytes: u64,
    now: u64,
) -> guard_result {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        if let Some(Open { holds, in_force, .. }) = Open::within(verdict)?.map(|open| &*open) {
            let InForce { policy, store } = &**in_force;
            store.table.charge_bytes(policy.compiled.policy(), &holds.ticket, bytes, system::tick(now));
        }
        Ok(())
    })
}

/// Returns the verdict's ticket, which frees its concurrency counts, and lets go of its names and
/// reply. Call it when the response, tarpit or WebSocket has ended. A second call does nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_verdict_finish(verdict: *mut guard_verdict, now: u64) -> guard_result {
    // SAFETY: the header's contract. The state is moved out once, as its mark is cleared.
    boundary(|| unsafe {
        let Some(open) = Open::within(verdict)? else { return Ok(()) };
        (*open).mark = 0;
        let Open { mut holds, in_force, .. } = open.read();
        ((*verdict).needs_finish, (*verdict).needs_bytes, (*verdict).needs_response) = (false, false, false);
        ((*verdict).rule, (*verdict).observed_rule) = (guard_bytes::NONE, guard_bytes::NONE);
        if !holds.ticket.is_empty() || holds.in_flight.is_some() {
            holds.release(&in_force.store, system::tick(now));
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_numbers_of_actions_are_the_engines() {
        let actions = [
            (GUARD_ACTION_PASS, Action::Pass),
            (GUARD_ACTION_ALLOW, Action::Allow),
            (GUARD_ACTION_BLOCK, Action::Block),
            (GUARD_ACTION_REDIRECT, Action::Redirect),
            (GUARD_ACTION_DROP, Action::Drop),
            (GUARD_ACTION_TARPIT, Action::Tarpit),
            (GUARD_ACTION_GARBAGE, Action::Garbage),
            (GUARD_ACTION_SHED, Action::Shed),
            (GUARD_ACTION_CHALLENGE, Action::Challenge),
            (GUARD_ACTION_LIMIT, Action::Limit),
            (GUARD_ACTION_SERVE, Action::Serve),
        ];
        assert!(actions.iter().all(|&(number, action)| number == action as u32));
        assert_eq!(Action::from_number(actions.len() as u8), None, "the header lacks an action");
    }
}
