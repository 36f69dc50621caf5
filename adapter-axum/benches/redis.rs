//! What sharing limits costs: the latency of one decision, and decisions a second. Needs Linux.
//!
//! One thread calls `Guard::judge`, against servers on loopback. The clients exist only as arguments.

#[path = "../src/redis/tests/server.rs"]
mod server;

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use adapter_axum::{Guard, Outcome, RedisOptions, policy};
use http::Request;
use server::Redis;
use tokio::task::JoinSet;

const CLIENTS: u32 = 100_000;
const SAMPLES: usize = 10_000;
const AT_ONCE: u32 = 256;
const RUN: Duration = Duration::from_secs(2);

/// Every request is counted, and none is refused.
const WINDOW: &str = "requests = '1000/1h'";
const SMOOTH: &str = "requests = '1000/24h'\nrefill = 'smooth'";
const NETWORK: &str = "requests = '1000000/1h'\nper = 'network'";
const LEASE: &str = "concurrent = 1000";
/// All but the first are refused.
const SPENT: &str = "requests = '1/1h'\nper = 'all'";

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (single, cluster) = ([Redis::start()], Redis::cluster());
    println!(
        "{}, {} cores",
        info(&single[0], "redis_version"),
        std::thread::available_parallelism().unwrap()
    );
    println!(
        "| Store and limits | Median | 99th percentile | Decisions/s | Guard CPU | Redis CPU | Bytes a key |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    measure("Local table, one window", &[], &[WINDOW]).await;
    measure("One server, one window", &single, &[WINDOW]).await;
    measure("One server, one smooth bucket", &single, &[SMOOTH]).await;
    measure("One server, three rates", &single, &[WINDOW, SMOOTH, NETWORK]).await;
    measure("One server, a window and a lease", &single, &[WINDOW, LEASE]).await;
    measure("One server, a flood that is over its limit", &single, &[SPENT]).await;
    measure("Three-node cluster, one window", &cluster, &[WINDOW]).await;
}

async fn measure(name: &str, servers: &[Redis], limits: &[&str]) {
    servers.iter().for_each(|server| assert_eq!(server.ask(&["FLUSHALL", "SYNC"]), "OK"));
    let total = |field| servers.iter().map(|server| info(server, field).parse::<f64>().unwrap()).sum::<f64>();
    let redis_cpu = || total("used_cpu_sys") + total("used_cpu_user");
    let (guard, empty) = (guard(servers, limits), total("used_memory"));
    let passes = !limits.contains(&SPENT);
    judge(&guard, 0).await;

    let mut latencies = Vec::with_capacity(SAMPLES);
    for client in (0..).take(SAMPLES) {
        let start = Instant::now();
        assert_eq!(judge(&guard, client).await, passes);
        latencies.push(start.elapsed().as_secs_f64() * 1e6);
    }
    latencies.sort_by(f64::total_cmp);

    let (before, start) = ((own_cpu(), redis_cpu()), Instant::now());
    let tasks: JoinSet<_> =
        (0..AT_ONCE).map(|first| keep_judging(guard.clone(), first, start, passes)).collect();
    let decisions = tasks.join_all().await.into_iter().sum::<u32>() as f64;
    let rate = decisions / start.elapsed().as_secs_f64();
    guard.flush_redis().await;
    let [own, redis] = [own_cpu() - before.0, redis_cpu() - before.1].map(|cpu| cpu.abs() * 1e6 / decisions);
    assert_eq!(guard.redis_status().map_or(0, |status| status.fallbacks + status.dropped), 0);

    let keys: f64 = servers.iter().map(|server| server.ask(&["DBSIZE"]).parse::<f64>().unwrap()).sum();
    let key_size =
        if keys > 1e3 { format!("{:.0}", (total("used_memory") - empty) / keys) } else { String::new() };
    let (median, tail) = (latencies[SAMPLES / 2], latencies[SAMPLES * 99 / 100]);
    println!(
        "| {name} | {median:.1} µs | {tail:.1} µs | {rate:.0} | {own:.1} µs | {redis:.1} µs | {key_size} |"
    );
}

fn guard(servers: &[Redis], limits: &[&str]) -> Guard {
    let limits =
        limits.iter().enumerate().map(|(index, keys)| format!("[[limit]]\nname = 'l{index}'\n{keys}\n"));
    let text = limits.collect::<String>() + "[baseline]\nrequests_per_minute = 'off'";
    let mut builder = Guard::builder(policy::Builder::new().text(text));
    if let Some(server) = servers.first() {
        builder = builder.redis(RedisOptions::new(&server.url()).unwrap().timeout(Duration::from_secs(10)));
    }
    builder.build().unwrap()
}

async fn keep_judging(guard: Guard, first: u32, start: Instant, passes: bool) -> u32 {
    let mut count = 0;
    while start.elapsed() < RUN {
        assert_eq!(judge(&guard, first + count * AT_ONCE).await, passes);
        count += 1;
        if count % 64 == 0 {
            tokio::task::yield_now().await;
        }
    }
    count
}

async fn judge(guard: &Guard, client: u32) -> bool {
    let peer = IpAddr::from(Ipv4Addr::from(11 << 24 | (client % CLIENTS * 16)));
    matches!(guard.judge(&Request::new(()).into_parts().0, peer.into()).await, Outcome::Pass { .. })
}

fn info(server: &Redis, field: &str) -> String {
    let info = server.ask(&["INFO"]);
    info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap().to_owned()
}

/// Seconds on a processor, of all threads. proc(5) gives user and system time in hundredths.
fn own_cpu() -> f64 {
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    fields.skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}
