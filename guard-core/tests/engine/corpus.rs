//! Real data that others have labelled. These tests run when `GUARD_CORPUS` names its folder.

use std::collections::BTreeMap;

use guard_core::{Peer, Request, ScanError, Scanner};
use serde_json::Value;

use crate::support::{Host, corpus};

fn json_lines(file: &str) -> Option<Vec<Value>> {
    Some(serde_json::Deserializer::from_slice(&corpus(file)?).into_iter().map(Result::unwrap).collect())
}

#[test]
fn the_baseline_refuses_no_browser_and_exactly_the_crawlers_that_it_names() {
    let (Some(browsers), Some(crawlers)) = (corpus("agents/browsers.txt"), corpus("agents/crawlers.txt"))
    else {
        return;
    };
    let mut host = Host::new("baseline.requests_per_minute = 'off'");
    let browsers = String::from_utf8_lossy(&browsers);
    assert_eq!(browsers.lines().filter(|agent| host.passes("/", &[("User-Agent", agent)])).count(), 39_021);

    let names = "semrushbot ahrefsbot mj12bot dotbot petalbot blexbot dataforseobot amazonbot meta-externalagent \
                 bytespider gptbot claudebot ccbot facebookbot";
    let crawlers = String::from_utf8_lossy(&crawlers);
    let refused: Vec<_> =
        crawlers.lines().filter(|agent| !host.passes("/", &[("User-Agent", agent)])).collect();
    let named: Vec<_> = crawlers
        .lines()
        .filter(|agent| names.split(' ').any(|name| agent.to_lowercase().contains(name)))
        .collect();
    assert_eq!((refused.len(), refused), (105, named));
}

/// Where the scanner departs from llhttp: the case's index, our result, and why.
const SCANNER_DIFFERENCES: &[(&[usize], &str, &str)] = &[
    (&[36, 45], "complete", "RFC 9110 §9.1: any token is a method"),
    (&[18, 19], "incomplete", "framing is checked when the head ends; the test shows that these then fail"),
    (&[50, 51], "incomplete", "a line is checked when it ends; the test shows that these then fail"),
    (&[67, 68, 69], "error", "RFC 9112 §2.3: the protocol is HTTP, not ICE or RTSP"),
    (&[60, 70], "error", "RFC 9112 §3.2.4: `*` is only for OPTIONS, not M-SEARCH or PRI"),
    (&[82], "error", "RFC 9112 §3: a request line has a version"),
    (&[99, 106], "error", "RFC 9112 §6.3: a request whose last coding is not chunked gets 400"),
    (
        &[118],
        "complete",
        "RFC 9112 §3 leaves an invalid target to the recipient, and real clients send raw UTF-8",
    ),
];

#[test]
fn the_scanner_agrees_with_llhttp() {
    let Some(cases) = json_lines("http/requests.jsonl") else { return };
    let latin1 = |text: &Value| -> Vec<u8> { text.as_str().unwrap().chars().map(|c| c as u8).collect() };
    let mut differences = BTreeMap::new();
    for (index, case) in cases.iter().enumerate() {
        let mut raw = latin1(&case["raw"]);
        // RFC 9112 §3.2 demands Host and llhttp does not. Such cases get one, so that the rest is compared.
        let mut added = 0;
        if Scanner::new().scan(&raw).err() == Some(ScanError::Host) {
            let after_request_line = raw.windows(5).position(|run| run == b"1.1\r\n").unwrap() + 5;
            raw.splice(after_request_line..after_request_line, *b"Host: a\r\n");
            added = 1;
        }
        let mut scanner = Scanner::new();
        let scanned = scanner.scan(&raw);
        let ours = scanned.as_ref().map_or("error", |head| head.map_or("incomplete", |_| "complete"));
        if case["head"] != ours {
            differences.insert(index, ours);
        } else if let Ok(Some(head)) = scanned {
            assert_eq!(case["head_len"], head.as_bytes().len() - 9 * added, "{case}");
            assert_eq!(
                (head.method(), head.target()),
                (&latin1(&case["method"])[..], &latin1(&case["target"])[..])
            );
            let theirs: Vec<_> = case["headers"]
                .as_array()
                .unwrap()
                .iter()
                .map(|pair| (latin1(&pair[0]), latin1(&pair[1])))
                .collect();
            assert!(
                head.headers()
                    .skip(added)
                    .eq(theirs.iter().map(|(name, value)| (&name[..], value.trim_ascii()))),
                "{case}"
            );
        }
        if ours == "incomplete" && case["head"] == "error" {
            assert!(Scanner::new().scan(&[&raw[..], b"\r\n"].concat()).is_err(), "{case}");
        }
    }
    let listed = SCANNER_DIFFERENCES
        .iter()
        .flat_map(|(indices, ours, _)| indices.iter().map(move |&index| (index, *ours)));
    assert_eq!(differences, listed.collect());
}

/// Where address resolution departs from realclientip-go: the cases' indices, and why.
const ADDRESS_DIFFERENCES: &[(&[usize], &str)] = &[
    (&[36, 37, 42, 44, 46], "`first` takes the leftmost entry, as ORLY does; they skip private ones"),
    (&[52, 53], "a link-local address is not in `@private`, so it is the client"),
    (
        &[58, 59],
        "an entry that is no address ends the walk; skipping it would believe the client's own entries",
    ),
    (&[62], "a request always has a client: here the untrusted peer"),
    (&[65, 66, 67, 68], "proxies are trusted by address, never by counting hops"),
    (&[83, 84, 85], "where they find none, the leftmost trusted or last good hop is the client"),
];

#[test]
fn client_addresses_agree_with_realclientip() {
    let Some(cases) = json_lines("http/client-ip.jsonl") else { return };
    const PROXY: &str = "127.0.0.77";
    let mut differences = Vec::new();
    for (index, case) in cases.iter().enumerate() {
        let text = |key: &str| case[key].as_str().unwrap_or_default();
        let mut headers: Vec<_> = case["headers"]
            .as_array()
            .unwrap()
            .iter()
            .map(|pair| (pair[0].as_str().unwrap(), pair[1].as_str().unwrap()))
            .collect();
        let (mut header, mut trusted, mut pick) = (text("header_name"), vec![PROXY], "last-untrusted");
        match text("strategy") {
            // Hosts give the peer as a number, so these spellings are tried as a header's value.
            "remote_addr" => (header, headers) = ("x-real-ip", vec![("x-real-ip", text("remote_addr"))]),
            "leftmost_non_private" => pick = "first",
            "rightmost_non_private" => trusted.push("@private"),
            "rightmost_trusted_range" => trusted
                .extend(case["trusted_ranges"].as_array().into_iter().flatten().filter_map(Value::as_str)),
            _ => {}
        }
        let mut host = Host::new(&format!(
            "[client]\nheaders = ['{header}']\ntrusted_proxies = {trusted:?}\npick = '{pick}'"
        ));
        let socket = text("remote_addr").replace("%eth0", "");
        let peer =
            socket.parse::<std::net::SocketAddr>().map(|socket| socket.ip()).or_else(|_| socket.parse());
        let peer = peer.ok().filter(|ip| text("strategy") != "remote_addr" && !ip.is_unspecified());
        host.context.peer = Peer::Ip(peer.unwrap_or(PROXY.parse().unwrap()));

        let expected =
            case["expected_list"].as_array().and_then(|list| list.last()).unwrap_or(&case["expected"]);
        let expected = expected.as_str().map_or(PROXY, |address| address.split('%').next().unwrap());
        if host.get("/", &headers).client != expected.parse::<std::net::IpAddr>().unwrap().to_string() {
            differences.push(index);
        }
    }
    let mut listed: Vec<_> =
        ADDRESS_DIFFERENCES.iter().flat_map(|(indices, _)| indices.iter().copied()).collect();
    listed.sort_unstable();
    assert_eq!(differences, listed);
}
