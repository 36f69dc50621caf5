//! The engine's answer.

pub(crate) mod body;
pub(crate) mod reply;

use core::fmt;

use crate::challenge::Offer;
use crate::client::Client;
use crate::image::policy::Policy;
use crate::image::records::{Action, Rule};
use reply::{Reply, SavedReply};

/// The rule that decides a request, and what its reply needs from the request.
#[derive(Clone, Copy)]
pub(crate) struct Decision<'p> {
    pub(crate) rule: &'p Rule,
    pub(crate) detail: Detail,
}

impl<'p> Decision<'p> {
    #[inline]
    pub(crate) fn plain(rule: &'p Rule) -> Self {
        Self { rule, detail: Detail::None }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Detail {
    None,
    RetryAfterSecs(u32),
    FillerSeed(u64),
    Challenge(Offer),
}

/// What happens to one request, and why. It borrows from the policy (`'p`) and the request (`'r`).
#[derive(Clone, Copy)]
#[must_use]
pub struct Verdict<'p, 'r> {
    pub(crate) policy: &'p Policy<'p>,
    pub(crate) client: Client,
    pub(crate) host: &'r [u8],
    /// Whether the policy names this very host. A client cannot invent such a host.
    pub(crate) host_is_named: bool,
    pub(crate) decision: Option<Decision<'p>>,
    pub(crate) observed: Option<&'p Rule>,
}

impl<'p, 'r> Verdict<'p, 'r> {
    /// What happens to the request.
    #[inline]
    pub fn action(&self) -> Action {
        self.decision.as_ref().map_or(Action::Pass, |decision| decision.rule.action())
    }

    /// Whether the request goes on to the origin. If not, send the [`reply`](Self::reply).
    #[inline]
    pub fn passes(&self) -> bool {
        self.action().passes()
    }

    /// The name of the rule or limit that decided, if any did.
    #[inline]
    pub fn rule(&self) -> Option<&'p str> {
        self.decision.as_ref().map(|decision| self.policy.rule_name(decision.rule))
    }

    /// The first rule or limit that would have acted if it were not only observing, and its action.
    #[inline]
    pub fn observed(&self) -> Option<(&'p str, Action)> {
        self.observed.map(|rule| (self.policy.rule_name(rule), rule.action()))
    }

    /// The response to send. There is none for a request that passes, nor for [`Action::Drop`].
    pub fn reply(&self) -> Option<Reply<'p>> {
        Some(Reply::new(self.policy, self.decision_with_reply()?))
    }

    /// The [`reply`](Self::reply) as plain data, for a host that sends it piece by piece and cannot
    /// keep the policy borrowed meanwhile.
    pub fn save_reply(&self) -> Option<SavedReply> {
        let Decision { rule, detail } = self.decision_with_reply()?;
        Some(SavedReply { rule: self.policy.rules.element_offset(rule)?, detail })
    }

    fn decision_with_reply(&self) -> Option<Decision<'p>> {
        self.decision.filter(|_| !self.passes() && self.action() != Action::Drop)
    }

    /// The client.
    #[inline]
    pub fn client(&self) -> Client {
        self.client
    }

    /// The host that was asked for, without port or trailing dot. These are the client's own bytes,
    /// in the client's case: escape them before showing them.
    #[inline]
    pub fn host(&self) -> &'r [u8] {
        self.host
    }
}

impl fmt::Debug for Verdict<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verdict")
            .field("action", &self.action())
            .field("rule", &self.rule())
            .field("observed", &self.observed())
            .field("client", &self.client.ip())
            .finish_non_exhaustive()
    }
}
