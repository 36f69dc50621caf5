//! Reading an engine's counters.

use std::ffi::{c_char, c_void};
use std::fmt::Write;

use guard_core::counters::write_metrics;

use crate::arguments::{Growable, borrow, check_span, guard_bytes, pointer, size_of_callers, write_output};
use crate::engine::guard_engine;
use crate::result::boundary;
use crate::result::guard_result::{self, *};
use crate::system;

/// How many requests for one host met one rule.
#[repr(C)]
pub struct guard_count {
    /// The size of this struct in the library's release.
    pub size: usize,
    /// The host in lower case; "(none)", or "(other)" for those that found no room.
    pub host: guard_bytes,
    /// The rule or limit; empty for requests that none decided.
    pub rule: guard_bytes,
    /// The rule's `GUARD_ACTION_*`.
    pub action: u32,
    /// Whether the rule only observed. Those requests are also counted for what did happen to them.
    pub observed: bool,
    /// The number of requests.
    pub requests: u64,
}

/// Gets one count, which lives until it returns. It must not throw or jump out.
pub type guard_count_callback =
    Option<unsafe extern "C" fn(count: *const guard_count, user_data: *mut c_void)>;

/// Calls `callback` with every count that is not zero. Engines in one memory share their counts.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_engine_counts(
    engine: *const guard_engine,
    callback: guard_count_callback,
    user_data: *mut c_void,
) -> guard_result {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let (engine, callback) = (borrow(engine)?, callback.ok_or(GUARD_ERROR_NULL)?);
        for count in engine.store.counters.counts() {
            let line = guard_count {
                size: size_of::<guard_count>(),
                host: count.host().into(),
                rule: count.rule().into(),
                action: count.action as u32,
                observed: count.observed,
                requests: count.requests,
            };
            callback(&raw const line, user_data);
        }
        Ok(())
    })
}

/// How full an engine's memory is.
#[repr(C)]
pub struct guard_stats {
    /// The size of this struct.
    pub size: usize,
    /// The entries that the client table has.
    pub table_capacity: u64,
    /// Those that are in use.
    pub table_entries: u64,
    /// Entries that were forgotten early to make room.
    pub table_evictions: u64,
    /// Charges that passed uncounted for want of room.
    pub table_untracked: u64,
    /// Passed requests that are not finished. They are only counted for a policy with `in_flight_above`.
    pub in_flight: u64,
    /// Concurrency counts that could not be written down for `guard_engine_reap`, for want of room.
    pub ledger_overflows: u64,
    /// Whether the policy asks for another table capacity than the memory has.
    pub capacity_differs: bool,
    /// Whether some of the policy's hosts or rules are counted as "(other)", for want of room.
    pub counters_are_full: bool,
    /// Always zero. It fills the struct, so that any later field changes its size.
    pub reserved: [u8; 6],
}

// SAFETY: it starts with its size, and holds only numbers and booleans.
unsafe impl Growable for guard_stats {}

/// Fills in `stats`. It reads the whole table, which takes some milliseconds for a million entries.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_engine_stats(
    engine: *const guard_engine,
    now: u64,
    stats: *mut guard_stats,
) -> guard_result {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let (engine, size) = (borrow(engine)?, size_of_callers(stats)?);
        let loaded = engine.in_force().policy.clone();
        let (policy, store) = (loaded.compiled.policy(), &engine.store);
        let table = store.table.stats(system::tick(now));
        let found = guard_stats {
            size,
            table_capacity: table.capacity as u64,
            table_entries: table.live as u64,
            table_evictions: table.evictions,
            table_untracked: table.untracked,
            in_flight: store.ledger.in_flight(),
            ledger_overflows: store.ledger.overflows(),
            capacity_differs: guard_core::table_words(policy.table_capacity())
                != guard_core::table_words(table.capacity),
            counters_are_full: !store.counters.reserve(policy),
            reserved: [0; 6],
        };
        write_output(stats, &found)
    })
}

/// Writes the counts and the table's state in the Prometheus text format 0.0.4, with no terminator,
/// and sets `*len` to its length. It reads the whole table.
///
/// With `GUARD_ERROR_TOO_SMALL`, `*len` is the length that was needed. The text grows as requests are
/// judged, so try again with some to spare.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_engine_metrics(
    engine: *const guard_engine,
    now: u64,
    buffer: *mut c_char,
    capacity: usize,
    len: *mut usize,
) -> guard_result {
    // SAFETY: the header's contract; no more than `capacity` bytes are written.
    boundary(|| unsafe {
        let (store, len) = (&borrow(engine)?.store, pointer(len)?);
        check_span(buffer, capacity)?;
        let mut text = String::new();
        let name = "guard_ledger_overflows_total";
        let help = "Concurrency counts that could not be noted for release after a crash.";
        // Writing to a string cannot fail.
        let _ = write_metrics(&mut text, store.counters.counts(), &store.table.stats(system::tick(now)));
        let _ = writeln!(
            text,
            "# HELP {name} {help}\n# TYPE {name} counter\n{name} {}",
            store.ledger.overflows()
        );
        len.write(text.len());
        if text.len() > capacity {
            return Err(GUARD_ERROR_TOO_SMALL);
        }
        buffer.copy_from_nonoverlapping(text.as_ptr().cast(), text.len());
        Ok(())
    })
}
