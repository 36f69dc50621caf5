//! The arithmetic of one bucket, whose whole state is 62 bits.
//!
//! Two bits of [`Mode`] stand above 60 bits of payload. For a window the payload is its end and
//! its count; for a smooth bucket, the time when it is full again; for a block, its end. Times are
//! kept modulo their width and compared by distance, so the clock may wrap.

use crate::base::time::{SECOND, Tick};
use crate::image::limit::{Limit, Meter, STATE_BITS, Shape};

pub(super) const EMPTY: u64 = 0;
const PAYLOAD: u64 = (1 << STATE_BITS) - 1;

/// Threads read the clock before they reach the table, so time may seem to step back a little.
const STEP_BACK: u64 = 60 * SECOND;

/// The furthest that a full-width time can lie ahead, about nine years. Beyond it, it is past.
const HORIZON: u64 = 1 << 58;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Empty = 0,
    Spending = 1,
    /// Exhausted, open or shared by all: never evicted while it lasts.
    Held = 2,
    Blocked = 3,
}

#[inline]
fn mode(state: u64) -> Mode {
    match state >> STATE_BITS & 3 {
        0 => Mode::Empty,
        1 => Mode::Spending,
        2 => Mode::Held,
        _ => Mode::Blocked,
    }
}

#[inline]
fn pack(mode: Mode, payload: u64) -> u64 {
    (mode as u64) << STATE_BITS | payload & PAYLOAD
}

#[inline]
fn spending(held: bool, payload: u64) -> u64 {
    pack(if held { Mode::Held } else { Mode::Spending }, payload)
}

/// How far a full-width time lies ahead, or zero if it is past.
#[inline]
fn ahead(time: u64, now: u64) -> u64 {
    let distance = time.wrapping_sub(now) & PAYLOAD;
    if distance < HORIZON { distance } else { 0 }
}

/// A window that seems to end more than a 64th of its clock's range ahead ended long ago.
const FURTHEST_END_BITS: u32 = 6;

/// The range of a window's end, in its steps.
#[inline]
fn time_mask(shape: Shape) -> u64 {
    PAYLOAD >> shape.amount_bits() & u64::MAX >> shape.time_shift()
}

/// A window that has not ended.
#[derive(Clone, Copy)]
struct Window {
    count: u64,
    nanos_left: u64,
}

impl Window {
    #[inline]
    fn read(state: u64, shape: Shape, now: u64) -> Option<Self> {
        let time_mask = time_mask(shape);
        let steps = (state >> shape.amount_bits()).wrapping_sub(now >> shape.time_shift()) & time_mask;
        let open = matches!(mode(state), Mode::Spending | Mode::Held)
            && steps != 0
            && steps <= time_mask >> FURTHEST_END_BITS;
        open.then(|| Self {
            count: state & ((1 << shape.amount_bits()) - 1),
            nanos_left: (steps << shape.time_shift()) - (now & ((1 << shape.time_shift()) - 1)),
        })
    }

    #[inline]
    fn current(state: u64, limit: &Limit, now: u64) -> Self {
        let open = Self::read(state, limit.shape(), now)
            .filter(|open| open.nanos_left <= limit.period() + STEP_BACK);
        open.unwrap_or(Self { count: 0, nanos_left: limit.period() })
    }

    /// The end is rounded down, so that no client waits longer than the policy says.
    #[inline]
    fn write(self, held: bool, shape: Shape, now: u64) -> u64 {
        spending(
            held,
            now.wrapping_add(self.nanos_left) >> shape.time_shift() << shape.amount_bits() | self.count,
        )
    }
}

/// The nanoseconds until a smooth bucket is full again.
#[inline]
fn debt(state: u64, limit: &Limit, now: u64) -> u64 {
    match mode(state) {
        Mode::Empty => 0,
        // When the block began the next unit was about due, and the bucket has refilled since.
        Mode::Blocked if ahead(state, now) > limit.period().max(limit.block_for()) => 0,
        Mode::Blocked => ahead(state.wrapping_sub(limit.block_for()).wrapping_add(allowance(limit)), now),
        // Only an overdrawn byte bucket owes more than it holds; otherwise the clock has stepped back.
        Mode::Held if limit.meter() == Meter::Bytes => ahead(state, now),
        _ if ahead(state, now) > limit.tolerance() + STEP_BACK => 0,
        _ => ahead(state, now),
    }
}

/// The most debt with which a request is still admitted. Bytes are paid for afterwards.
#[inline]
fn allowance(limit: &Limit) -> u64 {
    let due = if limit.meter() == Meter::Requests { limit.interval() } else { 1 };
    limit.tolerance().saturating_sub(due)
}

/// The nanoseconds that a block still lasts.
#[inline]
fn blocked_for(state: u64, limit: &Limit, now: u64) -> Option<u64> {
    if mode(state) != Mode::Blocked {
        return None;
    }
    // A smooth byte bucket can owe any amount; nothing else waits beyond its period or its block.
    let unbounded = limit.meter() == Meter::Bytes && limit.shape().smooth();
    let longest = if unbounded { HORIZON } else { limit.period().max(limit.block_for()) };
    let left = ahead(state, now);
    (left > 0 && left <= longest + STEP_BACK).then_some(left.min(longest))
}

/// Whether this is an open window of requests, of which the next is not the last. If so,
/// [`take_one`] is a short cut for [`admit`].
#[inline(always)]
pub(super) fn has_plenty(state: u64, limit: &Limit, shared: bool, now: Tick) -> bool {
    let shape = limit.shape();
    let (amount_bits, time_shift) = (shape.amount_bits(), shape.time_shift());
    let rest = state.wrapping_sub(now.as_nanos() >> time_shift << amount_bits) & PAYLOAD;
    let (steps_left, count) = (rest >> amount_bits, rest & ((1 << amount_bits) - 1));
    limit.meter() == Meter::Requests
        && !shape.smooth()
        && state & !PAYLOAD == spending(shared, 0)
        && steps_left.wrapping_sub(1) < limit.period() >> time_shift
        && count + 1 < limit.amount()
}

#[inline(always)]
pub(super) fn take_one(state: u64) -> u64 {
    state + 1
}

/// Takes a request. Returns the new state, and for a refusal the nanoseconds to wait.
#[inline]
pub(super) fn admit(state: u64, limit: &Limit, shared: bool, now: Tick) -> (u64, Option<u64>) {
    let (now, shape, meter) = (now.as_nanos(), limit.shape(), limit.meter());
    if let Some(left) = blocked_for(state, limit, now) {
        return (state, Some(left));
    }
    let wait = if shape.smooth() {
        let debt = debt(state, limit, now);
        match (debt.checked_sub(allowance(limit)), meter) {
            (Some(wait @ 1..), _) => wait,
            (_, Meter::Bytes) => return (state, None),
            _ => return (owe(debt + limit.interval(), limit, shared, now), None),
        }
    } else {
        let Window { count, nanos_left } = Window::current(state, limit, now);
        match (count < limit.amount(), meter) {
            (true, Meter::Bytes) => return (state, None),
            (true, Meter::Requests) => {
                let held = shared || count + 1 == limit.amount();
                return (Window { count: count + 1, nanos_left }.write(held, shape, now), None);
            }
            (true, Meter::Concurrent) => {
                return (
                    Window { count: count + 1, nanos_left: limit.period() }.write(true, shape, now),
                    None,
                );
            }
            (false, Meter::Concurrent) => return (state, Some(0)),
            (false, _) => nanos_left.min(limit.period()),
        }
    };
    match limit.block_for() {
        0 => (state, Some(wait)),
        // A block that ended before the bucket allows more would only start another.
        block_for => (pack(Mode::Blocked, now.wrapping_add(wait.max(block_for))), Some(wait.max(block_for))),
    }
}

#[inline]
fn owe(debt: u64, limit: &Limit, shared: bool, now: u64) -> u64 {
    spending(shared || debt > allowance(limit), now.wrapping_add(debt.min(HORIZON / 2)))
}

/// Charges bytes that were sent. They may overdraw the bucket: a response is never cut.
pub(super) fn spend_bytes(state: u64, limit: &Limit, shared: bool, bytes: u64, now: Tick) -> u64 {
    let (now, shape) = (now.as_nanos(), limit.shape());
    if blocked_for(state, limit, now).is_some() {
        return state;
    }
    if shape.smooth() {
        return owe(debt(state, limit, now).saturating_add(limit.refill_nanos(bytes)), limit, shared, now);
    }
    let window = Window::current(state, limit, now);
    let count = window.count.saturating_add(bytes).min(limit.amount());
    Window { count, ..window }.write(shared || count == limit.amount(), shape, now)
}

/// Ends one of the requests that a concurrency bucket counts.
pub(super) fn close(state: u64, now: Tick) -> u64 {
    match Window::read(state, Shape::CONCURRENT, now.as_nanos()) {
        Some(Window { count: 2.., .. }) => state - 1,
        _ => EMPTY,
    }
}

/// What is lost by forgetting a bucket. Between the two ends, it grows with the share that is spent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Worth(u32);

impl Worth {
    /// It has refilled.
    pub(super) const NOTHING: Self = Self(0);
    /// A block, an exhausted bucket, an open connection or a budget that all share.
    pub(super) const EVERYTHING: Self = Self(u32::MAX);
}

/// Tells the worth of buckets of one shape at one moment.
pub(super) struct Appraiser {
    now: u64,
    shape: Shape,
    /// Where a window's end lies in its state, the present in the same place, and the furthest end.
    end_mask: u64,
    present: u64,
    furthest: u64,
}

impl Appraiser {
    #[inline]
    pub(super) fn new(shape: Shape, now: Tick) -> Self {
        let (now, amount_bits, time_mask) = (now.as_nanos(), shape.amount_bits(), time_mask(shape));
        Self {
            now,
            shape,
            end_mask: time_mask << amount_bits,
            present: now >> shape.time_shift() << amount_bits,
            furthest: time_mask >> FURTHEST_END_BITS << amount_bits,
        }
    }

    #[inline]
    pub(super) fn worth(&self, state: u64) -> Worth {
        let spent = match mode(state) {
            Mode::Empty => 0,
            mode if mode == Mode::Blocked || self.shape.smooth() => ahead(state, self.now),
            _ if (state.wrapping_sub(self.present) & self.end_mask).wrapping_sub(1) < self.furthest => {
                state & ((1 << self.shape.amount_bits()) - 1)
            }
            _ => 0,
        };
        match (spent, mode(state)) {
            (0, _) => Worth::NOTHING,
            (_, Mode::Spending) => {
                Worth(1 + (spent.wrapping_shl(64 - self.shape.amount_bits()) >> 48) as u32)
            }
            _ => Worth::EVERYTHING,
        }
    }
}

#[cfg(test)]
mod tests {
    use core::time::Duration;

    use super::*;
    use crate::image::limit::Quota;

    #[test]
    fn the_short_cuts_change_no_answer() {
        let (mut random, mut taken) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..2_000 {
            let (amount, period) = (1 + (random.u64(..) >> random.u32(20..64)), 1 << random.u32(10..55));
            let (limit, shared) =
                (Limit::new(1, Quota::requests(amount, Duration::from_nanos(period))), random.bool());
            // Half of the clocks are about to wrap.
            let (mut state, mut now) = (EMPTY, if random.bool() { random.u64(..) } else { !period });
            for _ in 0..30 {
                now = now.wrapping_add(random.u64(..period / 3)).wrapping_sub(period / 16);
                let expected = admit(state, &limit, shared, Tick::from_nanos(now));
                if has_plenty(state, &limit, shared, Tick::from_nanos(now)) {
                    assert_eq!((take_one(state), None), expected);
                    taken += 1;
                }
                let is_open = Window::read(state, limit.shape(), now).is_some();
                assert_eq!(
                    Appraiser::new(limit.shape(), Tick::from_nanos(now)).worth(state) > Worth::NOTHING,
                    is_open
                );
                state = expected.0;
            }
        }
        assert!(taken > 20_000, "{taken}");
    }
}
