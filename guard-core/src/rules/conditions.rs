//! The conditions of rules and limits.

use super::facts::Facts;
use crate::base::time::nanos;
use crate::base::{ascii, hash};
use crate::http::request::{self, Request};
use crate::http::target;
use crate::image::records::{Action, Clause, Host, Rule, condition::*};
use crate::matching::Readings;

/// Shedding lets at least this share through, out of 2^16, so that the origin's recovery shows.
const ALWAYS_ADMITTED: u64 = (1 << 16) / 20;

impl<R: Request> Facts<'_, '_, '_, R> {
    /// Whether the rule's conditions hold and none of its `unless` do.
    #[inline]
    pub(crate) fn matches(&self, rule: &Rule) -> bool {
        let first = rule.clauses.start.get();
        let Some((when, unless)) = rule.clauses.of(self.policy.clauses).split_first() else { return true };
        if when.given == 0 && unless.is_empty() {
            return true;
        }
        // Doubt about what a request means never works in its favour.
        let readings = if rule.action() == Action::Allow { Readings::All } else { Readings::Any };
        self.holds(when, first, readings)
            && !unless
                .iter()
                .zip(first + 1..)
                .any(|(clause, index)| self.holds(clause, index, readings.opposite()))
    }

    pub(crate) fn is_never_challenged(&self) -> bool {
        let clauses = self.policy.settings.unchallenged.of(self.policy.clauses);
        clauses.iter().any(|clause| self.holds(clause, 0, Readings::All))
    }

    /// Whether this request is among the share `1 - threshold / reading` that a `shed` rule refuses.
    pub(crate) fn is_shed(&self, rule: &Rule) -> bool {
        let Some(when) = rule.clauses.of(self.policy.clauses).first() else { return false };
        let admitted =
            self.signals(when).map(|(reading, threshold)| threshold.saturating_mul(1 << 16) / reading.max(1));
        let roll = hash::mix(self.context.dice, !u64::from(rule.clauses.start.get())) >> 48;
        admitted.min().is_some_and(|admitted| roll >= admitted.max(ALWAYS_ADMITTED))
    }

    /// The reading and the threshold of each `*_above` condition.
    fn signals(&self, clause: &Clause) -> impl Iterator<Item = (u64, u64)> {
        let (signals, given) = (&self.context.signals, clause.given.get());
        let all = [
            (LOAD, signals.load_thousandths.into(), clause.load_thousandths.get().into()),
            (LATENCY, nanos(signals.latency), clause.latency_nanos.get()),
            (IN_FLIGHT, signals.in_flight.into(), clause.in_flight.get().into()),
        ];
        all.into_iter()
            .filter(move |(bit, ..)| given & bit != 0)
            .map(|(_, reading, threshold)| (reading, threshold))
    }

    /// Cheap conditions come first. `index` gives each clause dice of its own.
    fn holds(&self, clause: &Clause, index: u32, readings: Readings) -> bool {
        let policy = self.policy;
        let lacks = |conditions: u16| clause.given.get() & conditions == 0;
        let path_matches =
            |path| clause.paths.of(policy.globs).iter().any(|glob| policy.glob_matches(glob, path));
        // A WebSocket is a `GET` in every version, or a list of methods would refuse only some browsers.
        let method = || if self.request.is_extended_connect() { b"GET" } else { self.request.method() };
        let is_method = |listed| ascii::equals(method(), listed);
        lacks(if self.websocket { NOT_WEBSOCKET } else { WEBSOCKET })
            && (lacks(AGENTS) || self.agent_lists.contains(clause.agent_list.get()))
            && (lacks(ADDRESSES) || policy.id_list(self.address_lists).contains(clause.address_list))
            && (lacks(HOSTS) || self.host_matches(clause, readings))
            && (lacks(METHODS) || policy.text_list(clause.methods).any(is_method))
            && (lacks(LOAD | LATENCY | IN_FLIGHT)
                || self.signals(clause).all(|(reading, above)| reading > above))
            && (lacks(CHANCE)
                || (hash::mix(self.context.dice, index.into()) >> 32) < clause.chance.get().into())
            && (lacks(PATHS) || readings.hold(self.path.iter(), path_matches))
            && (lacks(PATTERNS) || self.patterns_match(clause, readings))
            && (lacks(PASS | NO_PASS) || lacks(if self.has_pass(0) { NO_PASS } else { PASS }))
    }

    fn host_matches(&self, clause: &Clause, readings: Readings) -> bool {
        let is_listed = |host: Option<&Host>| {
            host.is_some_and(|host| self.policy.id_list(host.lists).contains(clause.host_list))
        };
        if !self.hosts_differ {
            return is_listed(self.host_entry.map(|(host, _)| host));
        }
        match self.host_entries() {
            Some(hosts) => readings.hold(hosts.iter().copied(), is_listed),
            None => readings == Readings::Any,
        }
    }

    #[inline(never)]
    fn patterns_match(&self, clause: &Clause, readings: Readings) -> bool {
        let (policy, request) = (self.policy, self.request);
        let headers_match = clause.headers.of(policy.fields).iter().all(|field| {
            request::values(request, policy.text(field.name))
                .any(|value| policy.glob_matches(&field.value, value))
        });
        let query_matches = || {
            // A target should have no fragment. Some origins cut one off, and some do not.
            let (sent, (cut, fragment)) = (request.target(), ascii::split_once(request.target(), b'#'));
            readings.hold(core::iter::once(sent).chain(fragment.map(|_| cut)), |reading| {
                policy.query_matches(clause.query.of(policy.fields), target::split_query(reading).1, readings)
            })
        };
        let agent_matches = || {
            let mut lines = request::values(request, b"user-agent");
            // A missing header reads as an empty one, so that `^$` finds both.
            let first = lines.next().unwrap_or_default();
            core::iter::once(first).chain(lines).any(|line| policy.regex_matches(&clause.agent_regex, line))
        };
        let path_matches = |path| policy.regex_matches(&clause.path_regex, path);
        headers_match
            && (clause.query.len == 0 || query_matches())
            && (clause.agent_regex.rows.len == 0 || agent_matches())
            && (clause.path_regex.rows.len == 0 || readings.hold(self.path.iter(), path_matches))
    }
}
