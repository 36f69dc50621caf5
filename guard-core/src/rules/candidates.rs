//! Narrows the rules to those worth reading, so that cost follows the request and not the policy.

use super::facts::Facts;
use crate::http::request::Request;
use crate::image::records::{Candidate, Rule};

/// One of the policy's two lists.
#[derive(Clone, Copy)]
pub(crate) enum List {
    Rules,
    Limits,
}

/// Rules that may match, in order: those for any host merged with those for the request's.
pub(crate) struct Shortlist<'p> {
    rules: &'p [Rule],
    any_host: &'p [Candidate],
    this_host: &'p [Candidate],
    unmet: u16,
    paths: u32,
}

impl<'p> Iterator for Shortlist<'p> {
    type Item = &'p Rule;

    #[inline(always)]
    fn next(&mut self) -> Option<&'p Rule> {
        let (any_host, this_host) = (self.viable(self.any_host), self.viable(self.this_host));
        (self.any_host, self.this_host) = (any_host, this_host);
        let candidate = match (any_host, this_host) {
            ([general, ..], [particular, ..]) if general.rule < particular.rule => {
                self.any_host.split_off_first()
            }
            (_, []) => self.any_host.split_off_first(),
            _ => self.this_host.split_off_first(),
        };
        self.rules.get(usize::from(candidate?.rule.get()))
    }
}

impl<'p> Shortlist<'p> {
    /// The candidates from the first that the request could meet.
    #[inline(always)]
    fn viable(&self, mut candidates: &'p [Candidate]) -> &'p [Candidate] {
        while let [first, rest @ ..] = candidates
            && (first.needs.get() & self.unmet != 0 || first.paths.get() & self.paths == 0)
        {
            candidates = rest;
        }
        candidates
    }
}

impl<'p, R: Request> Facts<'_, 'p, '_, R> {
    #[inline(always)]
    pub(crate) fn shortlist(&self, list: List) -> Shortlist<'p> {
        let policy = self.policy;
        let of_host = match self.host_entry {
            _ if self.hosts_differ => Some(&policy.settings.every_host),
            entry => entry.map(|(host, _)| &host.candidates),
        };
        Shortlist {
            rules: policy.rules,
            any_host: policy.any_host[list as usize],
            this_host: of_host
                .map_or(&[], |lists| [lists.rules, lists.limits][list as usize].of(policy.candidates)),
            unmet: self.unmet,
            paths: self.path_mask,
        }
    }
}
