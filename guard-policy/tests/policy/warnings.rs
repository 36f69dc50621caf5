//! What is allowed but probably not meant.

use guard_policy::{Builder, preset_names};

fn warnings(rules: &str) -> Vec<String> {
    let checked = Builder::new().text(format!("rule = [{rules}]")).check().unwrap();
    checked.warnings().iter().map(ToString::to_string).collect()
}

#[test]
fn a_likely_mistake_gets_one_warning() {
    for (rules, warning) in [
        ("{paths = '/mirrors/', action = 'block'}", "write `/mirrors/*`"),
        ("{paths = 'mirrors/*', action = 'block'}", "starts with `/`"),
        ("{paths = '/search?q=*', action = 'block'}", "use `query`"),
        ("{hosts = 'a.org:8080', action = 'block'}", "port"),
        ("{user_agents = '*bot*', action = 'block'}", "literally"),
        ("{paths = '/a', status = 401, action = 'block'}", "needs `WWW-Authenticate`"),
        (
            "{paths = '/a', status = 405, action = 'block'}, {paths = '/b', status = 405, response_headers = {allow = 'GET'}, action = 'block'}",
            "needs `Allow`",
        ),
        ("{user_agents = 'GPTBot|CCBot', action = 'block'}", "`|`"),
        ("{paths = '/admin/.*/edit', action = 'block'}", "`path_regex`"),
        ("{methods = 'PSOT', action = 'block'}", "slip for POST"),
        ("{action = 'drop'}", "refuses everyone"),
        ("{paths = '/*', action = 'redirect', url = '/away?x'}", "loops"),
        ("{name = 'bots', paths = '/a', action = 'block'}", "cannot tell them apart"),
        ("{ips = [], action = 'block'}", "can never match"),
        ("{ips = '@deepseek', action = 'block'}", "publishes no addresses"),
        ("{action = 'allow'}, {paths = '/a', action = 'block'}", "`rule-1` comes first"),
        (
            "{paths = '/A/*', action = 'block'}, {paths = '/a/b*', methods = 'GET', action = 'allow'}",
            "comes first",
        ),
        ("{hosts = '*.a.org', action = 'drop'}, {hosts = 'b.a.org', action = 'allow'}", "comes first"),
        ("{ips = '10.0.0.0/8', action = 'block'}, {ips = '10.1.2.3', action = 'allow'}", "comes first"),
        (
            "{user_agents = 'bot', action = 'block'}, {user_agents = 'Googlebot', action = 'allow'}",
            "comes first",
        ),
        ("{paths = '/a/b', unless = {paths = '/a/*'}, action = 'block'}", "`unless` spares every request"),
    ] {
        let found = warnings(rules);
        assert!(
            found.len() == 1 && found[0].contains(warning) && found[0].starts_with("policy:1:"),
            "{rules}\n{found:?}"
        );
    }
}

#[test]
fn a_limit_that_the_baseline_undercuts_gets_one() {
    let count = |text: &str| Builder::new().text(text).check().unwrap().warnings().len();
    assert_eq!(count("limit = [{requests = '600/1m'}]"), 1);
    assert_eq!(count("limit = [{requests = '600/1m', refill = 'smooth', burst = 10}]"), 0);
    assert_eq!(count("limit = [{requests = '600/1m'}]\nbaseline.requests_per_minute = 'off'"), 0);
    assert_eq!(
        count("limit = [{requests = '30/10s'}, {requests = '600/1h'}, {requests = '600/1m', per = 'all'}]"),
        0
    );
}

#[test]
fn a_difficulty_in_hex_digits_gets_one() {
    let checked = Builder::new().text("challenge.bits = 4").check().unwrap();
    assert!(checked.warnings()[0].to_string().contains("16 bits"), "{:?}", checked.warnings());
}

#[test]
fn sound_rules_get_none() {
    for rules in [
        "{paths = ['/', '/a/', '/a/*'], action = 'block'}",
        "{ips = '10.1.2.3', action = 'allow'}, {ips = '10.0.0.0/8', action = 'block'}",
        "{action = 'challenge'}, {action = 'block', observe = true}, {chance = 0.5, action = 'block'}, {hosts = '*', action = 'drop'}",
        "{paths = '/gone', action = 'block'}, {user_agents = '@ai', action = 'redirect', url = '/gone'}",
        "{ips = '@private', action = 'allow'}, {action = 'block'}",
        "{paths = ['/.*', '/files/.*'], methods = ['PURGE', 'PUT'], action = 'redirect', url = '/a'}",
        "{paths = '/*', unless = {paths = '/away'}, action = 'redirect', url = '/away'}",
        "{action = 'block', unless = {ips = '@private'}}, {action = 'allow'}",
        "{paths = '/a*a', action = 'block'}, {paths = '/a', action = 'allow'}",
    ] {
        assert_eq!(warnings(rules), [""; 0], "{rules}");
    }
    for preset in preset_names().filter(|&name| name != "ai-ranges") {
        assert!(Builder::new().preset(preset).check().unwrap().warnings().is_empty(), "{preset}");
    }
}
