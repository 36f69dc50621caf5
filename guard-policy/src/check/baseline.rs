//! The baseline, written as ordinary rules, and the variables that set it.

use std::time::Duration;

use guard_core::Quota;

use crate::error::{Error, Place, Warning, quote};
use crate::parts::{Conditions, Limit, Per, Rule};
use crate::syntax::table::Table;
use crate::syntax::{Node, Setting, Value};

/// Key, variable and default of each number.
const NUMBERS: [(&str, &str, u64); 4] = [
    ("websockets_per_minute", "ORLY_HTTP_GUARD_WS_PER_MIN", 10),
    ("requests_per_minute", "ORLY_HTTP_GUARD_RPM", 120),
    ("websockets_per_client", "ORLY_MAX_CONN_PER_IP", 10),
    ("websockets_total", "ORLY_MAX_GLOBAL_CONNECTIONS", 500),
];

/// Where each switch stands in the file, and its variable.
const FLAGS: [(&[&str], &str); 2] =
    [(&["enabled"], "ORLY_HTTP_GUARD_ENABLED"), (&["baseline", "block_bots"], "ORLY_HTTP_GUARD_BOT_BLOCK")];
const BLOCKLIST: &str = "ORLY_IP_BLACKLIST";

pub(crate) fn variables() -> impl Iterator<Item = &'static str> {
    FLAGS.into_iter().map(|(_, name)| name).chain([BLOCKLIST]).chain(NUMBERS.map(|(_, name, _)| name))
}

#[derive(Default)]
pub(super) struct Baseline {
    pub(super) first_rules: Vec<Node>,
    pub(super) last_rules: Vec<Node>,
    pub(super) limits: Vec<Node>,
}

impl Baseline {
    pub(super) fn read(root: Table<'_>) -> Result<Self, Error> {
        let keys = [&["blocklist", "block_bots"][..], &NUMBERS.map(|(key, ..)| key)].concat();
        let table = root.section("baseline", &keys)?;
        let mut baseline = Self::default();
        if let Some(list) = table.get("blocklist").filter(|list| !list.items().is_empty()) {
            let mut rule = Rule::block("blocklist").0;
            rule.set(&["ips"], list.clone());
            baseline.first_rules.push(rule);
        }
        if table.flag("block_bots", true)? {
            baseline
                .last_rules
                .push(Rule::block("bots").when(Conditions::new().user_agents(["@baseline"])).0);
        }

        let upgrades = || Conditions::new().websocket(true);
        // ORLY always says a minute, and its clients may rely on that.
        let per_minute = |name, amount| {
            Limit::requests(name, amount, Duration::from_secs(60)).response_header("Retry-After", "60")
        };
        let limits: [&dyn Fn(u64) -> Limit; 4] = [
            &|amount| per_minute("websocket-rate", amount).when(upgrades()),
            &|amount| per_minute("request-rate", amount),
            &|amount| Limit::concurrent("websockets-per-client", amount).when(upgrades()),
            &|amount| {
                Limit::concurrent("websockets-total", amount).when(upgrades()).per(Per::All).status(503)
            },
        ];
        for ((key, _, default), limit) in NUMBERS.into_iter().zip(limits) {
            let amount = table.read(key, |node| number(key, node))?.unwrap_or(Some(default));
            baseline.limits.extend(amount.map(|amount| limit(amount).0));
        }
        Ok(baseline)
    }
}

fn number(key: &str, node: &Node) -> Result<Option<u64>, Error> {
    if node.text().is_ok_and(|text| text.eq_ignore_ascii_case("off")) {
        return Ok(None);
    }
    let max = if key.ends_with("per_minute") { Quota::MAX_AMOUNT } else { Quota::MAX_CONCURRENT };
    node.integer(1..=max).map(Some).map_err(|error| error.help("to switch this limit off, write \"off\""))
}

/// Writes what the variables say over what the file says. A blank variable counts as unset.
pub(crate) fn apply_variables(
    root: &mut Node,
    variable: impl Fn(&str) -> Option<String>,
) -> Result<Vec<Warning>, Error> {
    // Quotes come through when a shell's file is given to `docker --env-file`.
    let unquoted = |text: &str| text.trim().trim_matches(['"', '\'']).trim().to_owned();
    let read = |name: &'static str| {
        Some((unquoted(&variable(name)?), Place::Named(name))).filter(|(text, _)| !text.is_empty())
    };
    let placed = |setting: Setting, place: &Place| Node { place: place.clone(), ..setting.0 };

    for (path, name) in FLAGS {
        let Some((text, place)) = read(name) else { continue };
        let flag = match text.to_ascii_lowercase().as_str() {
            "true" | "t" | "yes" | "y" | "on" | "1" | "enabled" => true,
            "false" | "f" | "no" | "n" | "off" | "0" | "disabled" => false,
            _ => return Err(place.error(format!("expected true or false, found {}", quote(&text)))),
        };
        root.set(path, placed(flag.into(), &place));
    }

    if let Some((text, place)) = read(BLOCKLIST) {
        let items = text.split([',', '\n']).map(str::trim).filter(|item| !item.is_empty());
        let items = items.map(|item| placed(item.into(), &place)).collect();
        root.set(&["baseline", "blocklist"], Node { value: Value::List(items), place });
    }

    let mut warnings = Vec::new();
    for (key, name, default) in NUMBERS {
        let Some((text, place)) = read(name) else { continue };
        let setting = match text.parse::<i64>() {
            Ok(amount @ 1..) => amount.unsigned_abs().into(),
            Ok(amount) => {
                warnings
                    .push(place.warning(format!(
                        "{amount} means the default of {default}; for no limit, use `off`"
                    )));
                default.into()
            }
            Err(_) if text.eq_ignore_ascii_case("off") => "off".into(),
            Err(_) => {
                return Err(place.error(format!("expected a whole number or `off`, found {}", quote(&text))));
            }
        };
        root.set(&["baseline", key], placed(setting, &place));
    }
    Ok(warnings)
}
