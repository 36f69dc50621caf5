//! The order of judgement: client, rules, limits, challenge.

use core::ops::ControlFlow::{self, Break, Continue};
use core::time::Duration;

use crate::base::context::Context;
use crate::base::hash;
use crate::base::word::Word;
use crate::challenge::Secrets;
use crate::http::request::Request;
use crate::http::target;
use crate::image::limit::Limit;
use crate::image::policy::Policy;
use crate::image::records::{Action, Rule, rule, setting};
use crate::limits::charge::{Admission, Charge};
use crate::limits::table::Table;
use crate::limits::ticket::Ticket;
use crate::matching::agents::AgentLists;
use crate::matching::path::{self, Path};
use crate::rules::candidates::List;
use crate::rules::facts::Facts;
use crate::rules::store::{InTable, OfHost, Store};
use crate::verdict::{Decision, Detail, Verdict};

/// When a shed request should be tried again, in seconds.
const SHED_RETRY_SECS: u32 = 10;

/// Judges requests by one policy. It is two references, so make one wherever it is needed.
#[derive(Clone, Copy, Debug)]
pub struct Engine<'p> {
    policy: &'p Policy<'p>,
    secrets: &'p Secrets,
}

impl<'p> Engine<'p> {
    /// An engine for `policy` that signs challenges with `secrets`.
    #[inline]
    pub const fn new(policy: &'p Policy<'p>, secrets: &'p Secrets) -> Self {
        Self { policy, secrets }
    }

    /// Judges a request and charges its limits to `table`.
    ///
    /// Give the ticket back to the table when the response ends. It is empty unless the request
    /// passes or is held in a tarpit.
    #[inline(always)] // or the ticket is copied
    pub fn judge<'r>(
        &self,
        request: &'r impl Request,
        context: &Context,
        table: &Table<'_, impl Word>,
    ) -> (Verdict<'p, 'r>, Ticket) {
        let mut ticket = Ticket::new();
        let verdict = self.judge_against(request, context, &mut InTable(table, &mut ticket));
        // A new empty ticket is cheaper than moving this one.
        if ticket.is_empty() {
            return (verdict, Ticket::new());
        }
        if !(verdict.passes() || verdict.action() == Action::Tarpit) {
            table.release(core::mem::take(&mut ticket), context.now);
        }
        (verdict, ticket)
    }

    /// Judges a request against a store of the host's own: `admit` is asked about each limit that
    /// applies, in order, until it refuses a [decisive](Charge::decisive) one.
    ///
    /// Nothing else has any effect. So an async host can call this once to collect the charges,
    /// admitting them all, then ask its store, and call it again with the same context and the
    /// store's answers. If the request neither passes nor is tarpitted, the host frees the
    /// concurrency that it has taken.
    #[inline]
    pub fn judge_with<'r>(
        &self,
        request: &'r impl Request,
        context: &Context,
        admit: impl FnMut(&Charge<'p, 'r>) -> Admission,
    ) -> Verdict<'p, 'r> {
        self.judge_against(request, context, &mut OfHost(admit, |_: &Limit, _| {}))
    }

    /// As [`judge_with`](Self::judge_with), for an `admit` that ends in `table`, whose bucket is fetched early.
    #[doc(hidden)]
    #[inline]
    pub fn judge_around<'r>(
        &self,
        request: &'r impl Request,
        context: &Context,
        table: &Table<'_, impl Word>,
        admit: impl FnMut(&Charge<'p, 'r>) -> Admission,
    ) -> Verdict<'p, 'r> {
        let expect = |limit: &Limit, address| table.expect(limit, address);
        self.judge_against(request, context, &mut OfHost(admit, expect))
    }

    #[inline(always)]
    fn judge_against<'r>(
        &self,
        request: &'r impl Request,
        context: &Context,
        store: &mut impl Store<'p, 'r>,
    ) -> Verdict<'p, 'r> {
        match self.policy.has(setting::READS_PATHS) {
            true => self.judge_readings(request, context, store),
            false => self.judge_path(request, context, Some(&Path::UNREAD), store),
        }
    }

    #[inline(never)]
    fn judge_readings<'r>(
        &self,
        request: &'r impl Request,
        context: &Context,
        store: &mut impl Store<'p, 'r>,
    ) -> Verdict<'p, 'r> {
        path::read(target::path_of(request.target()), |path| self.judge_path(request, context, path, store))
    }

    /// `path` is missing if it has too many readings.
    #[inline(never)] // one copy serves plain paths and the rest
    fn judge_path<'r>(
        &self,
        request: &'r impl Request,
        context: &Context,
        path: Option<&Path<'_>>,
        store: &mut impl Store<'p, 'r>,
    ) -> Verdict<'p, 'r> {
        let policy = self.policy;
        let mut agent_lists = AgentLists::default();
        let readings = path.unwrap_or(&Path::UNREAD);
        let expect = |limit: &Limit, address| store.expect(limit, address);
        let facts = Facts::gather(policy, self.secrets, request, context, readings, &mut agent_lists, expect);
        let mut judgement = Judgement {
            policy,
            request,
            facts: &facts,
            decision: None,
            mark: None,
            observed: None,
            observed_mark: None,
        };
        match path {
            Some(_) => judgement.decide(store),
            None => judgement.decision = policy.rule(policy.settings.unreadable_path).map(Decision::plain),
        }
        if policy.has(setting::OBSERVE) {
            judgement.only_observe();
        }
        Verdict {
            policy,
            client: facts.client,
            host: facts.host,
            host_is_named: facts.host_entry.is_some_and(|(_, exact)| exact),
            decision: judgement.decision,
            observed: judgement.observed,
        }
    }
}

/// One request on its way through the policy.
struct Judgement<'a, 'p, 'r, R> {
    policy: &'p Policy<'p>,
    request: &'r R,
    facts: &'a Facts<'a, 'p, 'r, R>,
    decision: Option<Decision<'p>>,
    /// The challenge that asks for the most bits.
    mark: Option<&'p Rule>,
    observed: Option<&'p Rule>,
    observed_mark: Option<&'p Rule>,
}

impl<'p, 'r, R: Request> Judgement<'_, 'p, 'r, R> {
    #[inline(always)]
    fn decide(&mut self, store: &mut impl Store<'p, 'r>) {
        let mut has_limits = true;
        if let Break(rule) = self.read_rules() {
            if rule.action() != Action::Allow {
                return self.refuse(rule, store);
            }
            self.decision = Some(Decision::plain(rule));
            has_limits = rule.has(rule::KEEP_LIMITS);
        }
        if has_limits && let Break((rule, wait)) = self.charge_limits(store) {
            self.decision = Some(Decision { rule, detail: Detail::RetryAfterSecs(whole_secs(wait)) });
        } else if self.mark.is_some() || self.observed_mark.is_some() {
            self.challenge();
        }
    }

    #[inline(always)]
    fn read_rules(&mut self) -> ControlFlow<&'p Rule> {
        let facts = self.facts;
        for rule in facts.shortlist(List::Rules) {
            if facts.matches(rule) && (rule.action() != Action::Shed || facts.is_shed(rule)) {
                self.apply(rule)?;
            }
        }
        Continue(())
    }

    #[inline(always)]
    fn charge_limits(&mut self, store: &mut impl Store<'p, 'r>) -> ControlFlow<(&'p Rule, Duration)> {
        let facts = self.facts;
        for rule in facts.shortlist(List::Limits) {
            let Some(limit) = self.limit_of(rule).filter(|_| facts.matches(rule)) else { continue };
            if let Admission::Refused { wait } = store.admit(facts, rule, limit) {
                self.apply(rule).map_break(|rule| (rule, wait))?;
            }
        }
        Continue(())
    }

    #[inline]
    fn limit_of(&self, rule: &Rule) -> Option<&'p Limit> {
        self.policy.limits.get(usize::from(rule.limit.get()))
    }

    #[inline(never)]
    fn challenge(&mut self) {
        let facts = self.facts;
        let stands = |rule: &&Rule| !facts.has_pass(rule.bits) && !facts.is_never_challenged();
        self.observed = self.observed.or_else(|| self.observed_mark.filter(stands));
        if let Some(rule) = self.mark.filter(stands) {
            self.decision = Some(Decision { rule, detail: Detail::Challenge(facts.offer(rule.bits)) });
        }
    }

    fn only_observe(&mut self) {
        let acts = |action: Action| action.refuses() || action == Action::Challenge;
        let taken = self.decision.take_if(|decision| acts(decision.rule.action()));
        self.observed = taken.map(|taken| taken.rule).or(self.observed);
    }

    /// Acts on a rule that has matched or a limit that has refused. Breaks if that ends its list.
    fn apply(&mut self, rule: &'p Rule) -> ControlFlow<&'p Rule> {
        let mark = match (rule.action(), rule.has(rule::OBSERVE)) {
            (Action::Challenge, false) => &mut self.mark,
            (Action::Challenge, true) => &mut self.observed_mark,
            (Action::Allow, _) | (_, false) => return Break(rule),
            (_, true) => {
                self.observed.get_or_insert(rule);
                return Continue(());
            }
        };
        if mark.is_none_or(|mark| mark.bits < rule.bits) {
            *mark = Some(rule);
        }
        Continue(())
    }

    #[cold]
    fn refuse(&mut self, rule: &'p Rule, store: &mut impl Store<'p, 'r>) {
        let is_full = rule.action() == Action::Tarpit
            && !self.policy.has(setting::OBSERVE)
            && self
                .limit_of(rule)
                .is_some_and(|cap| store.admit(self.facts, rule, cap) != Admission::Admitted);
        let rule = self.policy.rule(rule.when_full).filter(|_| is_full).unwrap_or(rule);
        let detail = match rule.action() {
            Action::Shed => Detail::RetryAfterSecs(SHED_RETRY_SECS),
            Action::Tarpit | Action::Garbage => {
                Detail::FillerSeed(hash::unkeyed(target::path_of(self.request.target()), |word| word))
            }
            _ => Detail::None,
        };
        self.decision = Some(Decision { rule, detail });
    }
}

/// Rounded up and never zero, so that a client that waits this long gets through.
fn whole_secs(wait: Duration) -> u32 {
    let seconds = wait.as_secs().saturating_add((wait.subsec_nanos() > 0).into());
    u32::try_from(seconds).unwrap_or(u32::MAX).max(1)
}
