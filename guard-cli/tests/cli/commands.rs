//! `guard init`, `check`, `compile`, `explain` and `ranges update`.

use std::fs;
use std::sync::{Arc, Mutex};

use crate::support::{Origin, Output, Server, ServerBuilder, guard, pass_for, run};

/// Runs a command in the server's folder. Arguments are separated by spaces; `~` stands for one.
fn guard_in(folder: &ServerBuilder, line: &str) -> Output {
    let args = line.split(' ').map(|arg| arg.replace('~', " "));
    run(guard().args(args).current_dir(folder.path("")).env("GUARD_STATE_DIR", folder.path("state")))
}

#[track_caller]
fn succeeds(folder: &ServerBuilder, line: &str) -> String {
    let output = guard_in(folder, line);
    assert_eq!(output.code, Some(0), "{line}: {output:?}");
    output.stdout
}

#[track_caller]
fn fails(folder: &ServerBuilder, line: &str) -> String {
    let output = guard_in(folder, line);
    assert_eq!(output.code, Some(1), "{line}: {output:?}");
    output.stderr
}

#[track_caller]
fn assert_in_order(text: &str, parts: &[&str]) {
    parts
        .iter()
        .fold(text, |rest, part| rest.split_once(part).unwrap_or_else(|| panic!("no {part} in:\n{text}")).1);
}

const MIRRORS: &str = r#"
presets = ["ai-crawlers"]

[[rule]]
name = "mirrors"
paths = ["/mirrors/*"]
unless = { ips = ["@private"] }
action = "block"

[[rule]]
name = "flaky"
paths = ["/flaky"]
chance = 0.25
action = "drop"

[[rule]]
name = "trial"
paths = ["/trial"]
observe = true
action = "block"

[[rule]]
name = "busy"
latency_above = "1s"
action = "shed"

[[limit]]
name = "search"
hosts = ["example.org"]
paths = ["/search"]
requests = "30/10s"
"#;

#[test]
fn the_starter_is_valid_with_or_without_its_suggestions_and_overwrites_nothing() {
    let folder = Server::builder();
    succeeds(&folder, "init");
    succeeds(&folder, "check guard.toml --strict");
    let starter = fs::read_to_string(folder.path("guard.toml")).unwrap();
    assert_eq!(succeeds(&folder, "init -"), starter);

    let uncomment =
        |line: &str| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line).to_owned();
    let everything = starter.lines().map(uncomment).collect::<Vec<_>>().join("\n");
    let folder = folder.file("guard.toml", &everything);
    assert!(succeeds(&folder, "check guard.toml --strict --print").contains("name = \"admin\""));
    assert!(fails(&folder, "init").contains("already exists"));
    assert_eq!(fs::read_to_string(folder.path("guard.toml")).unwrap(), everything);
}

#[test]
fn check_prints_the_rules_in_order() {
    let folder = Server::with_policy(MIRRORS);
    assert!(succeeds(&folder, "check guard.toml").starts_with("guard.toml is valid"));
    let printed = succeeds(&folder, "check guard.toml --print");
    assert_in_order(
        &printed,
        &["\"mirrors\"", "\"ai-crawlers\"", "\"bots\"", "\"search\"", "\"request-rate\""],
    );
}

#[test]
fn a_policy_that_is_not_named_is_checked_and_otherwise_pointed_out() {
    let folder = Server::builder();
    assert!(succeeds(&folder, "check").starts_with("the baseline is valid"));
    let folder =
        folder.file("guard.toml", "presetz = []").file("other.toml", "version = 1").file("empty.toml", "\n");
    assert!(fails(&folder, "check empty.toml --strict").contains("empty.toml is empty"));
    assert!(fails(&folder, "check").contains("guard.toml:1:1"));
    assert!(succeeds(&folder, "check --policy other.toml").starts_with("other.toml is valid"));
    assert!(guard_in(&folder, "explain /").stderr.contains("add --policy guard.toml"));
    assert_eq!(guard_in(&folder, "explain --policy other.toml /").stderr, "");
}

#[test]
fn check_tells_errors_from_warnings() {
    let folder = Server::with_policy(&MIRRORS.replace("/mirrors/*", "/mirrors/"));
    let output = guard_in(&folder, "check guard.toml");
    assert!(output.code == Some(0) && output.stderr.contains("`/mirrors/*`"), "{output:?}");
    assert!(fails(&folder, "check guard.toml --strict").contains("1 warning"));

    let folder = folder.file("typo.toml", "\npresetz = []").file("list.txt", "192.0.2.1\n192.0.2.300\n");
    assert_in_order(&fails(&folder, "check typo.toml"), &["typo.toml:2:1", "`presets`"]);
    assert!(fails(&folder, "check absent.toml").contains("absent.toml"));
    let folder = folder.file("list.toml", "ranges.bad.file = 'list.txt'\nbaseline.blocklist = ['@bad']");
    assert!(fails(&folder, "check list.toml").contains("list.txt: line 2"));
}

#[test]
fn an_image_judges_as_its_policy_does_and_never_replaces_it() {
    let folder = Server::with_policy(MIRRORS);
    succeeds(&folder, "compile guard.toml -o out/policy.img");
    assert!(succeeds(&folder, "check out/policy.img").contains("valid image"));
    let explained = succeeds(&folder, "explain --policy out/policy.img /mirrors/x");
    assert!(explained.starts_with("block: 403 Forbidden, by the rule `mirrors`"), "{explained}");

    assert!(fails(&folder, "compile guard.toml -o ./guard.toml").contains("part of the policy"));
    let image = fs::read(folder.path("out/policy.img")).unwrap();
    let folder = folder.file("guard.toml", "presets = 1").file("cut.img", &image[..image.len() / 2]);
    fails(&folder, "compile guard.toml -o out/policy.img");
    assert_eq!(fs::read(folder.path("out/policy.img")).unwrap(), image);
    assert!(fails(&folder, "check cut.img").contains("cut off"));
}

#[test]
fn explain_says_what_happens_and_why() {
    let folder = Server::with_policy(MIRRORS);
    for (request, parts) in [
        (
            "https://example.org/a/../%6dirrors/x#top",
            &["block: 403", "`mirrors`", "read as", " /mirrors/x", "guard.toml:4"][..],
        ),
        ("--ip 10.0.0.1 /mirrors/x", &["pass:", "10.0.0.1, in @private", "\"request-rate\""]),
        ("--header X-Forwarded-For:~10.0.0.1 /mirrors/x", &["pass:", "trusted proxy 127.0.0.1"]),
        ("--ip 203.0.113.1 --header X-Forwarded-For:10.0.0.1 /mirrors/x", &["block:", "headers are ignored"]),
        ("--user-agent GPTBot /", &["block:", "`ai-crawlers`", "preset ai-crawlers"]),
        ("Example.org:8443/search?q=a~b", &["pass:", "q=a%20b", "\"search\"", "\"request-rate\""]),
        ("wss://example.org", &["pass:", "\"websocket-rate\""]),
        ("/flaky", &["75% of the time: pass", "25% of the time: drop"]),
        ("/trial", &["pass:", "`trial` only observes; otherwise it would block"]),
        ("--latency 10s /", &["90% of the time: shed: 503"]),
    ] {
        assert_in_order(&succeeds(&folder, &format!("explain --policy guard.toml {request}")), parts);
    }
    assert!(succeeds(&folder, "explain --user-agent AhrefsBot /").contains("`bots`"));
    assert!(fails(&folder, "explain --header nonsense /").contains("no colon"));
    assert!(fails(&folder, "explain ftp://example.org/").contains("`ftp`"));
    assert!(!folder.path("state").exists());
}

#[test]
fn explain_honours_a_pass_from_the_server() {
    let folder = Server::with_policy("presets = ['challenge-browsers']");
    let pass = pass_for(&folder.clone().start().get("/").host("example.org").client("192.0.2.1").send());
    let explain = |header| succeeds(&folder, &format!("explain --policy guard.toml example.org -H {header}"));
    assert!(explain("Cookie:a=b".to_owned()).starts_with("challenge: 403"));
    assert!(explain(format!("Cookie:{pass}")).starts_with("pass:"));
}

#[test]
fn ranges_update_fetches_what_the_policy_uses_and_keeps_the_last_good_copy() {
    let body = Arc::new(Mutex::new("198.51.100.0/24\n"));
    let feed = Origin::answering({
        let body = body.clone();
        move |_| (200, body.lock().unwrap().as_bytes().to_vec())
    });
    let url = feed.url();
    let folder = Server::with_policy(&format!(
        "baseline.blocklist = ['@used']\nranges.used.url = '{url}/used'\nranges.unused.url = '{url}/unused'"
    ));
    let (update, explain) =
        ("ranges update --policy guard.toml", "explain --policy guard.toml --ip 198.51.100.1 /");
    assert!(guard_in(&folder, "check guard.toml").stderr.contains("guard ranges update"));
    assert!(fails(&folder, explain).contains("guard ranges update"));
    assert!(fails(&folder, "compile guard.toml -o image").contains("guard ranges update"));
    assert_eq!(feed.count(), 0);

    assert!(succeeds(&folder, update).contains("[1/1] @used: updated, 1 range"));
    assert!(succeeds(&folder, update).contains("@used: unchanged"));
    *body.lock().unwrap() = "0.0.0.0/0\n";
    assert_in_order(&fails(&folder, update), &["@used", "last good copy is kept", "1 of 1 set"]);
    assert_in_order(&succeeds(&folder, explain), &["block:", "in @used"]);
    assert!(succeeds(&folder, "explain --policy guard.toml /").starts_with("pass:"));
    assert!(succeeds(&folder, &format!("{update} --force")).contains("updated"));
    assert!(feed.received().iter().all(|request| request.target == "/used"));
    assert!(succeeds(&folder, "ranges update").contains("no feeds"));
}
