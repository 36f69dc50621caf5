//! One limit check. Both sides read the same clock for every check.

use std::net::IpAddr;
use std::time::Duration;

use governor::{DefaultKeyedRateLimiter, RateLimiter};
use guard_core::{Admission, Charge, Limit, Quota, Subject, Ticket, table_words};

use crate::allocations;
use crate::measure::{Contender, contender, race};
use crate::work::{self, CLIENTS, Clock, REQUESTS_PER_MINUTE, Work};

pub fn governor() -> DefaultKeyedRateLimiter<IpAddr> {
    RateLimiter::keyed(governor::Quota::per_minute(REQUESTS_PER_MINUTE.try_into().expect("not zero")))
}

fn ours() -> impl Fn(&IpAddr) -> bool + Sync {
    let (table, clock) = (work::table(), Clock::new());
    let limit = Limit::new(1, Quota::requests(REQUESTS_PER_MINUTE.into(), Duration::from_secs(60)));
    move |&client| {
        let charge = Charge::new(&limit, Subject::Address(client));
        table.admit(&charge, clock.now(), &mut Ticket::new()) == Admission::Admitted
    }
}

/// Each thread does half of the checks. `client` says whom, from the thread's number and a running one.
fn on_two_threads<'a>(
    name: &str,
    client: fn(usize, usize) -> usize,
    check: impl Fn(usize) -> bool + Sync + 'a,
) -> Contender<'a> {
    let run = move |count: usize| {
        let half = |thread: usize| (0..count / 2).filter(|&n| check(client(thread, n))).count();
        std::thread::scope(|scope| {
            let other = scope.spawn(|| half(1));
            half(0) + other.join().expect("no panic")
        })
    };
    Contender(name.into(), Box::new(run))
}

/// Both threads check every client, each in an order of its own, so buckets move between cores.
fn same_clients(thread: usize, n: usize) -> usize {
    n * [1, 4099][thread] % CLIENTS
}

/// Each client keeps to one thread, as its connection would.
fn own_clients(thread: usize, n: usize) -> usize {
    (2 * n + thread) % CLIENTS
}

pub fn run(work: &Work) {
    const MANY: usize = 1_000_000;
    let clients = work.clients(MANY);
    let (check, limiter) = (ours(), governor());
    let (_, _, bytes) =
        allocations::during(|| clients.iter().filter(|client| limiter.check_key(client).is_ok()).count());
    race(
        "Limit check, a million clients",
        MANY,
        vec![
            contender(format!("libguard, {} bytes an entry", table_words(MANY) * 8 / MANY), |n| {
                check(&clients[n % MANY])
            }),
            contender(format!("governor, {} bytes a client", bytes / MANY), |n| {
                limiter.check_key(&clients[n % MANY]).is_ok()
            }),
        ],
    );

    let (check, limiter, apart) = (ours(), governor(), [ours(), ours()]);
    let ours = |client: usize| check(&clients[client]);
    let theirs = |client: usize| limiter.check_key(&clients[client]).is_ok();
    race(
        "Limit check, 8,192 clients; on two threads, the wall time of a check",
        MANY,
        vec![
            contender("libguard", |n| ours(n % CLIENTS)),
            contender("governor", |n| theirs(n % CLIENTS)),
            on_two_threads("libguard, 2 threads, the same clients", same_clients, ours),
            on_two_threads("governor, 2 threads, the same clients", same_clients, theirs),
            on_two_threads("libguard, 2 threads, clients of their own", own_clients, ours),
            on_two_threads("governor, 2 threads, clients of their own", own_clients, theirs),
            // With nothing shared, this is the most that the machine gives a second thread.
            on_two_threads("libguard, 2 threads, tables of their own", own_clients, |client| {
                apart[client % 2](&clients[client])
            }),
        ],
    );
}
