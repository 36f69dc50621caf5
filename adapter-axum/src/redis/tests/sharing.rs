//! Replicas count together.

use super::*;

fn pair(redis: &Redis, limits: &str) -> [Guard; 2] {
    [(); 2].map(|()| replica(patient(redis), limits))
}

#[test]
fn windows_and_smooth_buckets_are_shared_and_their_keys_expire() {
    let redis = Redis::start();
    for keys in ["requests = \"5/1h\"", "requests = \"1/1h\"; refill = \"smooth\"; burst = 5"] {
        let [one, other] = pair(&redis, &limit("rate", keys));
        assert_eq!([passes(&one, CLIENT, 3), passes(&other, CLIENT, 9), passes(&one, CLIENT, 9)], [3, 2, 0]);
        assert_eq!(passes(&other, "203.0.113.8", 9), 5);
    }
    assert_eq!(redis.keys().len(), 4);
    for key in redis.keys() {
        assert!(key.starts_with("guard:1:{203.0.113.0}:"), "{key}");
        assert!((3_000..=5 * 3_600).contains(&redis.ask(&["TTL", &key]).parse::<i64>().unwrap()), "{key}");
    }
}

#[test]
fn a_block_holds_on_every_replica() {
    let redis = Redis::start();
    let [one, other] = pair(&redis, &limit("rate", "requests = \"2/10m\"; block_for = \"1h\""));
    assert_eq!(passes(&one, CLIENT, 3), 2);
    for _ in 0..2 {
        let Outcome::Reply(reply) = judge(&other, CLIENT, Request::get("/")) else { panic!("not refused") };
        let wait: u32 = reply.headers()["retry-after"].to_str().unwrap().parse().unwrap();
        assert!((3_400..=3_600).contains(&wait), "{wait}");
    }
    assert_eq!((status(&other).shared, status(&other).remembered), (1, 1));
}

#[test]
fn another_prefix_shares_nothing() {
    let redis = Redis::start();
    let limits = limit("rate", "requests = \"2/1h\"");
    for prefix in ["forge", "wiki"] {
        assert_eq!(passes(&replica(patient(&redis).prefix(prefix), &limits), CLIENT, 5), 2);
    }
}

#[test]
fn bytes_are_shared_even_while_a_response_goes_on() {
    let redis = Redis::start();
    let [one, other] = pair(&redis, &limit("volume", "bytes = \"1000B/1h\""));
    let download = get(&one, CLIENT, "/").unwrap();
    download.charge_bytes(999);
    block_on(one.flush_redis());
    assert!(get(&other, CLIENT, "/").is_ok());
    download.charge_bytes(1);
    wait_until("the other replica refuses", || get(&other, CLIENT, "/").is_err());

    // A replica's own charges reach Redis before its next question.
    let download = get(&one, "203.0.113.8", "/").unwrap();
    download.charge_bytes(1000);
    assert_eq!(get(&one, "203.0.113.8", "/").unwrap_err(), "volume");
}

#[test]
fn leases_are_shared_and_released() {
    let redis = Redis::start();
    let limits =
        limit("open", "concurrent = 2") + &limit("tight", "paths = [\"/tight\"]; requests = \"1/1h\"");
    let [one, other] = pair(&redis, &limits);
    let first = get(&one, CLIENT, "/tight").unwrap();
    // Neither a request that has ended nor one that a later limit refuses stands in the next one's way.
    assert_eq!(get(&other, CLIENT, "/tight").unwrap_err(), "tight");
    assert_eq!(passes(&other, CLIENT, 200), 200);
    let _second = get(&other, CLIENT, "/").unwrap();
    assert_eq!(get(&other, CLIENT, "/").unwrap_err(), "open");
    drop(first);
    block_on(one.flush_redis());
    assert!(get(&other, CLIENT, "/").is_ok());
}

#[test]
fn a_flood_stays_away_from_redis_and_still_counts_in_earlier_limits() {
    let redis = Redis::start();
    let limits =
        limit("wide", "requests = \"2005/1h\"") + &limit("tight", "paths = [\"/\"]; requests = \"3/1h\"");
    let [one, other] = pair(&redis, &limits);
    assert_eq!(passes(&one, CLIENT, 2_000), 3);
    block_on(one.flush_redis());
    assert_eq!((status(&one).shared, status(&one).remembered), (4, 1_996));
    assert!(status(&one).calls < 500, "{:?}", status(&one));
    assert_eq!((0..9).filter(|_| get(&other, CLIENT, "/other").is_ok()).count(), 5);
}

#[test]
fn what_a_rule_decides_never_reaches_redis() {
    let redis = Redis::start();
    let rules = "[[rule]]\nname = \"no\"\npaths = [\"/no\"]\naction = \"block\"\n\
                 [[rule]]\nname = \"pit\"\npaths = [\"/pit\"]\naction = \"tarpit\"\nmax_open = 1\n";
    let guard = replica(patient(&redis), &(rules.to_owned() + &limit("rate", "requests = \"5/1h\"")));
    assert_eq!(get(&guard, CLIENT, "/no").unwrap_err(), "no");
    let replies = [(); 2].map(|()| match judge(&guard, CLIENT, Request::get("/pit")) {
        Outcome::Reply(reply) => reply,
        other => panic!("{other:?}"),
    });
    assert_eq!(replies.each_ref().map(|reply| reply.status().as_u16()), [200, 403]);
    block_on(guard.flush_redis());
    assert_eq!((status(&guard).calls, redis.keys().len()), (0, 0));
}

#[test]
fn a_header_is_hashed_before_it_names_a_key() {
    let redis = Redis::start();
    let [one, other] = pair(&redis, &limit("api", "requests = \"1/1h\"; per = \"header:x-api-key\""));
    let passes = |guard, client, key| {
        matches!(judge(guard, client, Request::get("/").header("x-api-key", key)), Outcome::Pass { .. })
    };
    assert!(passes(&one, CLIENT, "{sesame}") && passes(&one, CLIENT, "{sesame}2"));
    assert!(!passes(&other, "198.51.100.1", "{sesame}"));
    assert_eq!(redis.keys().len(), 2);
    assert!(!redis.keys().concat().contains("sesame"));
}

#[test]
fn a_cluster_keeps_the_order_of_limits_and_stops_at_a_refusal() {
    let nodes = Redis::cluster();
    let limits = [
        limit("watched", "requests = \"1/1h\"; observe = true"),
        limit("client", "requests = \"3/1h\""),
        limit("network", "requests = \"100/1h\"; per = \"network\""),
        limit("all", "requests = \"60/1h\"; per = \"all\""),
        limit("open", "concurrent = 5"),
    ];
    let [one, other] = [0, 2].map(|node| replica(patient(&nodes[node]), &limits.concat()));

    let ticket = get(&one, CLIENT, "/").unwrap();
    assert_eq!(status(&one).calls, 3, "the client's and network's limits, everyone's, the client's again");
    assert_eq!(passes(&one, CLIENT, 2), 2);
    assert_eq!(get(&other, CLIENT, "/").unwrap_err(), "client");
    assert_eq!(status(&other).calls, 1);

    // What `client` refuses costs `all` nothing.
    for network in 0..19 {
        let client = format!("198.51.{network}.1");
        assert_eq!(passes(&one, &client, 2) + passes(&other, &client, 4), 3);
    }
    assert_eq!(get(&other, "192.0.2.1", "/").unwrap_err(), "all");
    assert!(nodes.iter().all(|node| !node.keys().is_empty()));
    drop(ticket);
    wait_until("all leases are released", || nodes.iter().map(leases).sum::<usize>() == 0);
    assert_eq!(status(&one).fallbacks + status(&other).fallbacks + status(&one).errors, 0);
}

#[test]
fn a_dropped_guard_closes_its_connection() {
    let redis = Redis::start();
    let guard = replica(patient(&redis), "");
    assert_eq!(redis.ask(&["CLIENT", "LIST"]).lines().count(), 2);
    drop(guard);
    wait_until("only redis-cli is connected", || redis.ask(&["CLIENT", "LIST"]).lines().count() == 1);
}
