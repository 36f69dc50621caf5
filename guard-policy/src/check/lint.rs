//! Finds rules that can never match. It may miss some, but those that it names are certain.

use guard_core::Action;

use crate::model::{Addresses, Agents, Clause, Model, Origin, Rule};

/// Comparing every rule with every earlier one is quadratic, so it stops after this many steps.
const BUDGET: usize = 5_000_000;

pub(super) fn unreachable_rules(model: &mut Model) {
    let mut lint = Lint { budget: BUDGET };
    let ends_the_list = |rule: &&Rule| {
        let action = rule.effect.action;
        (action == Action::Allow || !rule.observe)
            && rule.unless.is_empty()
            && !matches!(action, Action::Challenge | Action::Shed)
    };
    let rules = model.rules.iter().enumerate().map(|(index, rule)| ("rule", rule, &model.rules[..index]));
    let limits = model.limits.iter().map(|limit| ("limit", limit, &model.rules[..]));
    for (kind, rule, before) in rules.chain(limits).filter(|(_, rule, _)| rule.origin == Origin::User) {
        let mut earlier =
            before.iter().filter(ends_the_list).filter(|other| kind == "rule" || !other.effect.keep_limits);
        let reason = if lint.budget == 0 {
            break;
        } else if rule.unless.iter().any(|unless| lint.covers(unless, &rule.when)) {
            "its `unless` spares every request that it matches".to_owned()
        } else if let Some(other) = earlier.find(|other| lint.covers(&other.when, &rule.when)) {
            format!("the rule `{}` comes first and decides all of its requests", other.name)
        } else {
            continue;
        };
        model.warnings.push(
            rule.written.place.warning(format!("the {kind} `{}` can never match: {reason}", rule.name)),
        );
    }
}

struct Lint {
    budget: usize,
}

impl Lint {
    fn step(&mut self) -> bool {
        self.step_over(0)
    }

    /// A step that reads this many bytes.
    fn step_over(&mut self, bytes: usize) -> bool {
        self.budget = self.budget.saturating_sub(1 + bytes / 16);
        self.budget > 0
    }

    /// Whether every request that meets `narrow` meets `wide`.
    fn covers(&mut self, wide: &Clause, narrow: &Clause) -> bool {
        fn implied<T>(wide: &Option<T>, narrow: &Option<T>, covers: impl FnOnce(&T, &T) -> bool) -> bool {
            wide.as_ref().is_none_or(|wide| narrow.as_ref().is_some_and(|narrow| covers(wide, narrow)))
        }
        self.step()
            && wide.chance.is_none()
            && implied(&wide.hosts, &narrow.hosts, |wide, narrow| self.list(wide, narrow, host_covers))
            && implied(&wide.paths, &narrow.paths, |wide, narrow| self.list(wide, narrow, path_covers))
            && implied(&wide.methods, &narrow.methods, |wide, narrow| self.list(wide, narrow, str::eq))
            && implied(&wide.agents, &narrow.agents, |wide, narrow| self.agents(wide, narrow))
            && implied(&wide.addresses, &narrow.addresses, |wide, narrow| self.addresses(wide, narrow))
            && implied(&wide.websocket, &narrow.websocket, bool::eq)
            && implied(&wide.has_pass, &narrow.has_pass, bool::eq)
            && implied(&wide.path_regex, &narrow.path_regex, PartialEq::eq)
            && implied(&wide.agent_regex, &narrow.agent_regex, PartialEq::eq)
            && implied(&wide.load_thousandths, &narrow.load_thousandths, PartialOrd::le)
            && implied(&wide.latency, &narrow.latency, PartialOrd::le)
            && implied(&wide.in_flight, &narrow.in_flight, PartialOrd::le)
            && (wide.query.is_empty() || wide.query == narrow.query)
            && (wide.headers.is_empty() || wide.headers == narrow.headers)
    }

    /// An empty list has a warning of its own.
    fn list(&mut self, wide: &[impl AsRef<str>], narrow: &[String], covers: fn(&str, &str) -> bool) -> bool {
        let mut is_covered = |item: &String| {
            wide.iter()
                .map_while(|other| self.step_over(item.len()).then_some(other))
                .any(|other| covers(other.as_ref(), item))
        };
        !narrow.is_empty() && narrow.iter().all(&mut is_covered)
    }

    fn agents(&mut self, wide: &Agents, narrow: &Agents) -> bool {
        if !narrow.groups.iter().all(|group| wide.groups.contains(group)) {
            return false;
        }
        let names: Vec<_> = wide.all_names().take_while(|_| self.step()).collect();
        let within = |part: &str, name: &str| {
            part.len() <= name.len() && name.to_ascii_lowercase().contains(&part.to_ascii_lowercase())
        };
        if narrow.names.is_empty() {
            !narrow.groups.is_empty()
        } else {
            self.list(&names, &narrow.names, within)
        }
    }

    fn addresses(&mut self, wide: &Addresses, narrow: &Addresses) -> bool {
        fn within<T: Ord + Copy>(wide: &[(T, T)], (first, last): (T, T)) -> bool {
            wide[..wide.partition_point(|&(start, _)| start <= first)]
                .last()
                .is_some_and(|&(_, end)| last <= end)
        }
        *narrow != Addresses::default()
            && narrow.sets.iter().all(|set| self.step() && wide.sets.binary_search(set).is_ok())
            && narrow.listed.v4().iter().all(|&range| self.step() && within(wide.listed.v4(), range))
            && narrow.listed.v6().iter().all(|&range| self.step() && within(wide.listed.v6(), range))
    }
}

fn host_covers(wide: &str, narrow: &str) -> bool {
    wide == narrow || (wide.starts_with('.') && narrow.ends_with(wide))
}

/// Knows patterns with at most one `*`.
pub(super) fn path_covers(wide: &str, narrow: &str) -> bool {
    let narrow = narrow.as_bytes();
    let Some((prefix, suffix)) = wide.split_once('*') else {
        return narrow.eq_ignore_ascii_case(wide.as_bytes());
    };
    narrow.len() >= prefix.len() + suffix.len()
        && narrow[..prefix.len()].eq_ignore_ascii_case(prefix.as_bytes())
        && narrow[narrow.len() - suffix.len()..].eq_ignore_ascii_case(suffix.as_bytes())
}
