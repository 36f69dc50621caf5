//! The state of the guard, as JSON and as metrics.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::time::SystemTime;

use guard_core::counters::{Count, CountOutcome, write_metrics};
use serde::Serialize;

use super::history::Series;
use super::offenders::Offender;
use super::{State, unix_time};
use crate::Guard;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const TOP_OFFENDERS: usize = 10;

/// Requests by outcome.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Sums {
    pub(super) passed: u64,
    pub(super) refused: u64,
    pub(super) challenged: u64,
    pub(super) observed: u64,
}

impl Sums {
    pub(super) fn of(counts: impl Iterator<Item = Count>) -> Self {
        let mut sums = Self::default();
        counts.for_each(|count| sums.add(&count));
        sums
    }

    fn add(&mut self, count: &Count) {
        let sum = match count.outcome() {
            CountOutcome::Refused => &mut self.refused,
            CountOutcome::Challenged => &mut self.challenged,
            CountOutcome::Observed => &mut self.observed,
            _ => &mut self.passed,
        };
        add(sum, count);
    }

    pub(super) fn combine(self, other: Self, each: fn(u64, u64) -> u64) -> Self {
        Self {
            passed: each(self.passed, other.passed),
            refused: each(self.refused, other.refused),
            challenged: each(self.challenged, other.challenged),
            observed: each(self.observed, other.observed),
        }
    }
}

/// A saved file may hold any number.
fn add(sum: &mut u64, count: &Count) {
    *sum = sum.saturating_add(count.requests);
}

/// The answer of `/api/v1/routes`.
#[derive(Serialize)]
pub(super) struct Routes {
    routes: Vec<Route>,
}

#[derive(Default, Serialize)]
struct Route {
    host: String,
    #[serde(flatten)]
    sums: Sums,
    /// Refusals by rule.
    rules: BTreeMap<String, u64>,
    challenge_rules: BTreeMap<String, u64>,
    observed_rules: BTreeMap<String, u64>,
}

impl Routes {
    /// The busiest host comes first.
    pub(super) fn of(counts: impl Iterator<Item = Count>) -> Self {
        let mut hosts = BTreeMap::<String, Route>::new();
        for count in counts {
            let route = hosts.entry(count.host().into()).or_default();
            route.sums.add(&count);
            let by_rule = match count.outcome() {
                CountOutcome::Refused => &mut route.rules,
                CountOutcome::Challenged => &mut route.challenge_rules,
                CountOutcome::Observed => &mut route.observed_rules,
                _ => continue,
            };
            add(by_rule.entry(count.rule().into()).or_default(), &count);
        }
        let mut routes: Vec<_> = hosts.into_iter().map(|(host, route)| Route { host, ..route }).collect();
        routes.sort_by_key(|Route { sums, .. }| {
            Reverse(sums.passed.saturating_add(sums.refused).saturating_add(sums.challenged))
        });
        Self { routes }
    }
}

/// The answer of `/api/v1/status`, which the page draws.
#[derive(Serialize)]
pub(super) struct Status {
    version: &'static str,
    now: u64,
    started: u64,
    mode: &'static str,
    totals: Sums,
    history: Vec<Series>,
    #[serde(flatten)]
    routes: Routes,
    rules: Vec<Rule>,
    offenders: Vec<Offender>,
    table: Table,
    feeds: Vec<Feed>,
    health: Vec<Health>,
}

#[derive(Serialize)]
struct Rule {
    name: String,
    action: &'static str,
    outcome: &'static str,
    requests: u64,
}

#[derive(Serialize)]
struct Table {
    entries: usize,
    capacity: usize,
    evictions: u64,
    untracked: u64,
}

#[derive(Serialize)]
struct Feed {
    name: String,
    updated: Option<u64>,
    refresh_seconds: u64,
}

/// A line on the page about something that can fail while the guard runs on.
#[derive(Serialize)]
struct Health {
    name: &'static str,
    state: &'static str,
    healthy: bool,
}

impl Status {
    pub(super) fn of(state: &State) -> Self {
        let guard = &state.guard;
        let counts: Vec<_> = guard.counters().counts().collect();
        let (compiled, table) = (guard.policy(), guard.table_stats());
        let history = state.sampled_history().series(state.started_at);
        Self {
            version: VERSION,
            now: unix_time(SystemTime::now()),
            started: state.started_at,
            mode: match compiled.checked() {
                Some(checked) if checked.rules().next().is_none() => "off",
                _ if compiled.policy().only_observes() => "observing",
                _ => "enforcing",
            },
            totals: Sums::of(counts.iter().cloned()),
            history,
            rules: rules(&counts),
            routes: Routes::of(counts.into_iter()),
            offenders: guard
                .0
                .offenders
                .get()
                .map(|offenders| offenders.top(TOP_OFFENDERS))
                .unwrap_or_default(),
            table: Table {
                entries: table.live,
                capacity: table.capacity,
                evictions: table.evictions,
                untracked: table.untracked,
            },
            feeds: feeds(guard),
            health: health(state),
        }
    }
}

fn health(state: &State) -> Vec<Health> {
    let line = |name, healthy, good, bad| Health { name, healthy, state: if healthy { good } else { bad } };
    let mut lines = vec![line("Policy", !state.guard.last_reload_failed(), "in force", "last reload failed")];
    lines.extend(state.saves_totals().map(|saves| line("Totals", saves, "saved", "not saved")));
    #[cfg(feature = "redis")]
    lines.extend(
        state
            .guard
            .redis_status()
            .map(|redis| line("Redis", redis.connected, "limits shared", "unavailable")),
    );
    lines
}

fn rules(counts: &[Count]) -> Vec<Rule> {
    let mut sums = BTreeMap::new();
    for count in counts.iter().filter(|count| !count.rule().is_empty()) {
        add(sums.entry((count.rule(), count.action.as_str(), count.outcome().as_str())).or_default(), count);
    }
    let rules = sums.into_iter().map(|((name, action, outcome), requests)| Rule {
        name: name.into(),
        action,
        outcome,
        requests,
    });
    let mut rules: Vec<_> = rules.collect();
    rules.sort_by_key(|rule| Reverse(rule.requests));
    rules
}

fn feeds(guard: &Guard) -> Vec<Feed> {
    let compiled = guard.policy();
    let sources = compiled.checked().into_iter().flat_map(|checked| checked.sources());
    let feeds = sources.filter(|source| !source.urls.is_empty()).map(|source| Feed {
        name: source.name.clone(),
        updated: compiled.state_dir().and_then(|dir| source.fetched_at(dir)).map(unix_time),
        refresh_seconds: source.refresh.as_secs(),
    });
    feeds.collect()
}

/// The answer of `/metrics`.
pub(super) fn metrics(state: &State) -> Result<String, fmt::Error> {
    let (guard, mut text) = (&state.guard, String::new());
    write_metrics(&mut text, guard.counters().counts(), &guard.table_stats())?;
    let mut gauge = |name: &str, help: &str, samples: &[(String, u64)]| {
        writeln!(text, "# HELP guard_{name} {help}\n# TYPE guard_{name} gauge")?;
        samples.iter().try_for_each(|(labels, value)| writeln!(text, "guard_{name}{labels} {value}"))
    };
    let plain = |value: u64| [(String::new(), value)];
    gauge("build_info", "The version of libguard.", &[(format!("{{version=\"{VERSION}\"}}"), 1)])?;
    gauge("start_time_seconds", "When the guard started.", &plain(state.started_at))?;
    let failed = guard.last_reload_failed();
    gauge("last_reload_failed", "1 while an old policy stands in for a broken one.", &plain(failed.into()))?;
    // The names of sets hold nothing that needs escaping.
    let updated = |feed: Feed| Some((format!("{{set=\"{}\"}}", feed.name), feed.updated?));
    let feeds: Vec<_> = feeds(guard).into_iter().filter_map(updated).collect();
    gauge("feed_updated_time_seconds", "When each feed was last found to be current.", &feeds)?;
    #[cfg(feature = "redis")]
    if let Some(status) = guard.redis_status() {
        super::redis::write_metrics(&mut text, &status)?;
    }
    Ok(text)
}
