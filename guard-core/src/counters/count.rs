//! One line of the counters.

use super::names::MAX_NAME;
use crate::image::records::Action;

/// What became of the requests in a [`Count`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CountOutcome {
    /// They went on to the origin, or got a file that the guard serves.
    Passed,
    /// They were turned away.
    Refused,
    /// They got a challenge.
    Challenged,
    /// A rule that only observes would have stopped them. They are also counted under one of the
    /// other outcomes, for what did happen.
    Observed,
}

impl CountOutcome {
    /// The name used in metrics.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Passed => "passed",
            Self::Refused => "refused",
            Self::Challenged => "challenged",
            Self::Observed => "observed",
        }
    }
}

/// How many requests for one host met one rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Count {
    pub(super) host: heapless::String<MAX_NAME>,
    pub(super) rule: heapless::String<MAX_NAME>,
    /// What the rule does.
    pub action: Action,
    /// Whether the rule only observed.
    pub observed: bool,
    /// The number of requests.
    pub requests: u64,
}

impl Count {
    /// The host or rule of requests whose own name found no room. No host is spelled like it.
    pub const OTHER: &'static str = "(other)";
    /// The host of requests that named none.
    pub const NO_HOST: &'static str = "(none)";

    /// A count, such as one that was saved. A name of more than 253 bytes becomes [`Count::OTHER`].
    pub fn new(host: &str, rule: &str, action: Action, observed: bool, requests: u64) -> Self {
        let bounded = |name: &str| name.try_into().or_else(|_| Self::OTHER.try_into()).unwrap_or_default();
        Self { host: bounded(host), rule: bounded(rule), action, observed, requests }
    }

    /// The host, in lower case.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The rule or limit; empty for requests that none decided.
    pub fn rule(&self) -> &str {
        &self.rule
    }

    /// What became of the requests.
    pub fn outcome(&self) -> CountOutcome {
        match self.action {
            _ if self.observed => CountOutcome::Observed,
            Action::Challenge => CountOutcome::Challenged,
            action if action.refuses() => CountOutcome::Refused,
            _ => CountOutcome::Passed,
        }
    }
}
