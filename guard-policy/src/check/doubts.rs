//! Finds rules and limits that work, but probably not as their author thinks.

use guard_core::image::limit::per;
use guard_core::{Action, Meter, Quota, Refill};

use super::lint::path_covers;
use crate::model::{Clause, Model, Origin, Rule};

pub(super) fn warn(model: &mut Model) {
    let first_allow = model.rules.iter().position(|rule| rule.effect.action == Action::Allow);
    let shipped: Vec<_> =
        model.rules.iter().chain(&model.limits).filter(|rule| rule.origin != Origin::User).collect();
    let baseline = shipped.iter().find(|rule| rule.origin == Origin::Baseline && rule.name == "request-rate");
    let baseline = baseline.and_then(|limit| Some(limit.bucket.as_ref()?.quota));

    let rules = model.rules.iter().enumerate().map(|(index, rule)| {
        let spares_none =
            rule.unless.is_empty() && !rule.observe && first_allow.is_none_or(|allow| index < allow);
        (
            rule,
            spares_none
                .then(|| refuses_everyone(rule).or_else(|| loops(rule, &model.rules[..index])))
                .flatten(),
        )
    });
    let limits = model.limits.iter().map(|limit| (limit, baseline.and_then(|quota| undercut(limit, quota))));
    for (rule, doubt) in rules.chain(limits).filter(|(rule, _)| rule.origin == Origin::User) {
        let namesake = shipped.iter().any(|other| other.name == rule.name).then(|| {
            "is also the name of a rule of the baseline or a preset, so logs cannot tell them apart".into()
        });
        let warning = |doubt: String| rule.written.place.warning(format!("`{}` {doubt}", rule.name));
        model.warnings.extend(doubt.into_iter().chain(namesake).map(warning));
    }
}

/// `hosts = ["*"]` is the way to say that it is meant.
fn refuses_everyone(rule: &Rule) -> Option<String> {
    let names_hosts = rule.written.entries().iter().any(|entry| entry.key == "hosts");
    (rule.effect.action.refuses() && rule.when == Clause::default() && !names_hosts)
        .then(|| "has no condition, so it refuses everyone; if you mean that, add hosts = [\"*\"]".into())
}

fn loops(rule: &Rule, earlier: &[Rule]) -> Option<String> {
    let (_, url) = rule.effect.response.headers.iter().find(|(name, _)| name == "Location")?;
    let (when, path) = (&rule.when, url.split(['?', '#']).next()?);
    let is_same_site =
        rule.effect.action == Action::Redirect && path.starts_with('/') && !path.starts_with("//");
    let covers =
        |rule: &Rule| rule.when.paths.as_ref().map(|paths| paths.iter().any(|wide| path_covers(wide, path)));
    let matches_again = covers(rule) != Some(false)
        && (when.query.is_empty() && when.headers.is_empty())
        && (when.path_regex.is_none() && when.methods.is_none() && when.chance.is_none())
        // Comparing with every earlier rule would be quadratic.
        && earlier.len() < 100
        && !earlier.iter().any(|other| covers(other) == Some(true));
    (is_same_site && matches_again)
        .then(|| "also matches its own `url`, so it loops; spare that with `unless`".into())
}

/// A wider limit on all requests is the obvious way to try to raise the baseline's.
fn undercut(limit: &Rule, baseline: Quota) -> Option<String> {
    let bucket = limit.bucket.as_ref()?;
    let quota = bucket.quota;
    let at_once = if let Refill::Smooth { burst } = quota.refill { burst } else { quota.amount };
    let rate = |quota: Quota| quota.amount as f64 / quota.period.as_secs_f64();
    let is_plain = limit.when == Clause::default() && bucket.per == per::CLIENT && quota.block_for.is_zero();
    let is_wider =
        quota.meter == Meter::Requests && at_once > baseline.amount && rate(quota) > rate(baseline);
    (is_plain && is_wider).then(|| {
        let most = baseline.amount;
        format!("allows more than the baseline, which still stops a client at {most} requests a minute; raise [baseline] requests_per_minute")
    })
}
