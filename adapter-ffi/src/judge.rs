//! Judging a request, and writing the verdict into the host's memory.

use std::net::IpAddr;
use std::sync::Arc;

use guard_core::{Action, Admission, Charge, Client, ClientSource, Engine, Reply, Request, Tick, Verdict};

use crate::arguments::{borrow, guard_bytes, read_input, size_of_callers};
use crate::engine::{InForce, guard_engine};
use crate::request::{Circumstances, Fields, GUARD_CONTEXT_OWN_FILES_ONLY, guard_context, guard_request};
use crate::result::{boundary, guard_result};
use crate::store::Store;
use crate::verdict::{GUARD_ACTION_PASS, Holds, Open, guard_verdict};

/// Judges a request that the host has parsed, charges its limits and counts it. It allocates nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_judge(
    engine: *const guard_engine,
    request: *const guard_request,
    context: *const guard_context,
    verdict: *mut guard_verdict,
) -> guard_result {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let (engine, request) = (borrow(engine)?, Fields::new(read_input(request)?)?);
        let circumstances = Circumstances::new(read_input(context)?)?;
        size_of_callers(verdict)?;
        judge(engine, &request, &circumstances, verdict);
        Ok(())
    })
}

/// `out` must be valid for writes.
#[inline]
pub(crate) unsafe fn judge(
    engine: &guard_engine,
    request: &impl Request,
    circumstances: &Circumstances,
    out: *mut guard_verdict,
) {
    let in_force = engine.in_force();
    let (policy, store) = (in_force.policy.compiled.policy(), &*in_force.store);
    let context = circumstances.context(policy, store);
    let own_files_only = circumstances.has(GUARD_CONTEXT_OWN_FILES_ONLY);

    let mut holds = Holds::default();
    let engine = Engine::new(policy, &in_force.policy.secrets);
    let verdict = engine.judge_around(request, &context, &store.table, |charge| {
        if own_files_only { Admission::Admitted } else { admit(store, charge, context.now, &mut holds) }
    });
    // SAFETY: the caller's promise.
    unsafe { write_pass(out, verdict.client()) };
    if own_files_only && verdict.action() != Action::Serve {
        return;
    }
    store.counters.record(&verdict);

    let needs = policy.needs();
    let is_plain = verdict.action() == Action::Pass && verdict.observed().is_none();
    if is_plain && holds.ticket.is_empty() && !needs.in_flight && !needs.latency {
        return;
    }
    if verdict.passes() && needs.in_flight {
        store.ledger.begin_request(*holds.in_flight.insert(store.place()));
    } else if !verdict.passes() && verdict.action() != Action::Tarpit {
        holds.release(store, context.now);
    }
    // SAFETY: the caller's promise, and the verdict is by the policy of `in_force`.
    unsafe { write_open(out, &verdict, holds, &in_force) };
}

#[inline]
fn admit(store: &Store, charge: &Charge<'_, '_>, now: Tick, holds: &mut Holds) -> Admission {
    let entry = store.table.concurrency_hold(charge).and_then(|hold| store.ledger.write(store.place(), hold));
    let held_before = holds.ticket.to_words().count();
    let admission = store.table.admit(charge, now, &mut holds.ticket);
    match entry {
        Some(entry) if holds.ticket.to_words().count() > held_before => holds.keep(entry),
        Some(entry) => store.ledger.erase(entry),
        None => {}
    }
    admission
}

/// Writes every public field, as for a request that passes and holds nothing. `out` must be valid for
/// writes, and may be uninitialised.
#[inline]
unsafe fn write_pass(out: *mut guard_verdict, client: Client) {
    let (family, address) = match client.ip() {
        IpAddr::V4(ip) => (libc::AF_INET, (u128::from(ip.to_bits()) << 96).to_be_bytes()),
        IpAddr::V6(ip) => (libc::AF_INET6, ip.octets()),
    };
    // SAFETY: the caller's promise.
    unsafe {
        (*out).passes = true;
        ((*out).needs_finish, (*out).needs_bytes, (*out).needs_response) = (false, false, false);
        (*out).client_is_unknown = client.source() == ClientSource::Fallback;
        ((*out).action, (*out).observed_action) = (GUARD_ACTION_PASS, GUARD_ACTION_PASS);
        ((*out).client_family, (*out).client) = (family, address);
        ((*out).rule, (*out).observed_rule) = (guard_bytes::NONE, guard_bytes::NONE);
        ((*out).status, (*out).drip_bytes_per_second) = (0, 0);
        ((*out).header_count, (*out).body_len) = (0, 0);
    }
}

/// Follows [`write_pass`]. `verdict` must borrow from the policy of `in_force`.
#[inline(never)]
unsafe fn write_open(
    out: *mut guard_verdict,
    verdict: &Verdict<'_, '_>,
    holds: Holds,
    in_force: &Arc<InForce>,
) {
    let needs = in_force.policy.compiled.policy().needs();
    // SAFETY: the caller's promise. The reply and the names borrow from a policy that never moves, and
    // that `Open` keeps alive until they are cleared.
    unsafe {
        ((*out).passes, (*out).action) = (verdict.passes(), verdict.action() as u32);
        (*out).rule = verdict.rule().map_or(guard_bytes::NONE, Into::into);
        if let Some((rule, action)) = verdict.observed() {
            ((*out).observed_rule, (*out).observed_action) = (rule.into(), action as u32);
        }
        let reply = std::mem::transmute::<Option<Reply<'_>>, Option<Reply<'static>>>(verdict.reply());
        if let Some(reply) = &reply {
            (*out).status = reply.status().into();
            (*out).drip_bytes_per_second = reply.drip().map_or(0, |drip| drip.bytes_per_second);
            ((*out).header_count, (*out).body_len) = (reply.headers().count(), reply.body().len());
        }
        (*out).needs_bytes = holds.ticket.counts_bytes();
        (*out).needs_response = verdict.passes() && (needs.latency || needs.in_flight);
        (*out).needs_finish = true;
        let open = Open { mark: Open::MARK, reply, holds, in_force: in_force.clone() };
        (&raw mut (*out).opaque).cast::<Open>().write(open);
    }
}
