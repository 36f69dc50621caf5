//! Tests against real servers. Several guards in one process stand for replicas.

mod agreement;
mod layer;
mod outages;
mod server;
mod sharing;

use std::net::IpAddr;
use std::time::Duration;

use http::Request;

use crate::{Guard, Outcome, RedisOptions, RedisStatus, Ticket, policy};
use server::{Redis, wait_until};

const CLIENT: &str = "203.0.113.7";

/// With a deadline that a busy machine does not miss.
fn patient(redis: &Redis) -> RedisOptions {
    RedisOptions::new(&redis.url()).unwrap().timeout(Duration::from_secs(60))
}

/// A guard with these limits, and without the baseline's request rate.
fn replica(options: RedisOptions, limits: &str) -> Guard {
    let text = format!("{limits}\n[baseline]\nrequests_per_minute = \"off\"\n[table]\ncapacity = 4096\n");
    let policy = policy::Builder::new().text(text).secret(b"thirty-two bytes that all share.", None);
    Guard::builder(policy).redis(options).build().unwrap()
}

fn limit(name: &str, keys: &str) -> String {
    format!("[[limit]]\nname = \"{name}\"\n{}\n", keys.replace("; ", "\n"))
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(work)
}

fn judge(guard: &Guard, client: &str, request: http::request::Builder) -> Outcome {
    let (parts, ()) = request.body(()).unwrap().into_parts();
    block_on(guard.judge(&parts, client.parse::<IpAddr>().unwrap().into()))
}

/// The ticket of a request that passes, or the rule that refuses it.
fn get(guard: &Guard, client: &str, path: &str) -> Result<Ticket, String> {
    match judge(guard, client, Request::get(path)) {
        Outcome::Pass { ticket, .. } => Ok(ticket),
        Outcome::Reply(reply) => Err(reply.headers()["guard-rule"].to_str().unwrap().to_owned()),
        Outcome::Drop => Err("dropped".to_owned()),
    }
}

fn passes(guard: &Guard, client: &str, tries: usize) -> usize {
    (0..tries).filter(|_| get(guard, client, "/").is_ok()).count()
}

fn status(guard: &Guard) -> RedisStatus {
    guard.redis_status().unwrap()
}

fn leases(redis: &Redis) -> usize {
    redis.keys().iter().filter_map(|key| redis.ask(&["ZCARD", key]).parse::<usize>().ok()).sum()
}
