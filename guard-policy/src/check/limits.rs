//! `[[limit]]`.

use std::time::Duration;

use guard_core::image::limit::per;
use guard_core::{Action, Meter, Quota, Refill};

use super::{Checker, conditions, responses, rules};
use crate::error::{Error, quote};
use crate::model::{Bucket, Effect, Rule};
use crate::syntax::table::Table;
use crate::syntax::{Node, units};

const METERS: [&str; 3] = ["requests", "bytes", "concurrent"];
const KEYS: &[&str] = &["per", "refill", "burst", "block_for", "over", "bits"];

impl Checker<'_> {
    pub(super) fn limit(&mut self, name: String, node: &Node) -> Result<Rule, Error> {
        let table =
            node.table("a limit", &[rules::COMMON_KEYS, &METERS, KEYS, conditions::KEYS, responses::KEYS])?;
        let (per, header) = table.read("per", subject)?.unwrap_or((per::CLIENT, String::new()));
        let bucket = Bucket { quota: quota(table, node)?, per, header };
        let over = |node: &Node| node.choice("`over` value", &[("refuse", false), ("challenge", true)]);
        let effect = if table.read("over", over)?.unwrap_or(false) {
            table.forbid(responses::KEYS, "does not go with over = \"challenge\"")?;
            self.challenge_effect(table)?
        } else {
            table.forbid(&["bits"], "needs over = \"challenge\"")?;
            Effect::new(Action::Limit, self.response(table, 429)?)
        };
        self.assemble(name, node, table, effect, Some(bucket))
    }
}

fn subject(node: &Node) -> Result<(u8, String), Error> {
    if let Some(name) = node.text()?.strip_prefix("header:") {
        return Ok((per::HEADER, conditions::header_name(name.trim(), &node.place)?));
    }
    let choices =
        [("client", per::CLIENT), ("network", per::NETWORK), ("all", per::ALL), ("header:NAME", per::HEADER)];
    Ok((node.choice("`per` value", &choices)?, String::new()))
}

fn quota(table: Table<'_>, limit: &Node) -> Result<Quota, Error> {
    let mut quota = match METERS.map(|key| table.get(key)) {
        [Some(node), None, None] => rate(node, units::count, "30/10s", Quota::requests)?,
        [None, Some(node), None] => rate(node, units::size, "100MB/1h", Quota::bytes)?,
        [None, None, Some(node)] => {
            table.forbid(&["refill", "burst", "block_for"], "does not go with `concurrent`")?;
            return Ok(Quota::concurrent(node.integer(1..=Quota::MAX_CONCURRENT)?));
        }
        given => {
            let place = &given.into_iter().flatten().last().unwrap_or(limit).place;
            return Err(place.error("a limit needs exactly one of `requests`, `bytes` and `concurrent`"));
        }
    };
    quota.block_for = table.read("block_for", Node::duration)?.unwrap_or_default();
    if table.read("refill", |node| node.choice("refill", &[("window", false), ("smooth", true)]))?
        == Some(true)
    {
        quota.refill = Refill::Smooth {
            burst: table.read("burst", |node| burst(node, &quota))?.unwrap_or(quota.amount),
        };
    } else {
        table.forbid(&["burst"], "needs refill = \"smooth\"")?;
    }
    Ok(quota)
}

fn rate(
    node: &Node,
    amount: fn(&str) -> Option<u64>,
    example: &str,
    make: fn(u64, Duration) -> Quota,
) -> Result<Quota, Error> {
    let Some((amount, period)) = node.text().ok().and_then(|text| units::rate(text, amount)) else {
        let error = node.place.error(format!("expected a rate, found {}", quote(&node.to_string())));
        return Err(error.help(format!("write an amount and a period, as in \"{example}\"")));
    };
    match amount {
        0 => Err(node
            .place
            .error("a limit of 0 would refuse everything")
            .help("for that, use a rule that blocks")),
        1..=Quota::MAX_AMOUNT => Ok(make(amount, node.within_periods(period)?)),
        _ => Err(node
            .place
            .error(format!("the amount passes the limit of {}", Quota::MAX_AMOUNT))
            .help("use a shorter period")),
    }
}

fn burst(node: &Node, quota: &Quota) -> Result<u64, Error> {
    let burst = match quota.meter {
        Meter::Bytes => node.size(Quota::MAX_AMOUNT)?,
        _ => node.integer(1..=Quota::MAX_AMOUNT)?,
    };
    match quota.period.as_nanos() * u128::from(burst) / u128::from(quota.amount)
        > Quota::MAX_PERIOD.as_nanos()
    {
        true => Err(node.place.error("this burst would take more than 366 days to refill")),
        false => Ok(burst),
    }
}
