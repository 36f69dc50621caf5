//! What can be decided from an address alone, before any request is seen.

use core::net::IpAddr;

use crate::image::policy::Policy;
use crate::image::records::{Action, Clause, condition, rule, setting};

impl Policy<'_> {
    /// Whether connections from `peer` may be discarded unread: a `drop` rule names the address
    /// and nothing else, no earlier `allow` rule could match, and it is no trusted proxy.
    pub fn drops_address(&self, peer: IpAddr) -> bool {
        let lists = self.id_list(self.address_lists(peer.into()));
        if lists.0.is_empty() || lists.contains(self.settings.trusted) || self.has(setting::OBSERVE) {
            return false;
        }
        let excludes = |clause: &Clause| {
            clause.given.get() & condition::ADDRESSES != 0 && !lists.contains(clause.address_list)
        };
        for rule in self.rules {
            let Some((when, unless)) = rule.clauses.of(self.clauses).split_first() else { continue };
            let is_certain = when.given == condition::ADDRESSES && unless.iter().all(excludes);
            match rule.action() {
                _ if excludes(when) => {}
                Action::Allow => return false,
                Action::Drop if is_certain && !rule.has(rule::OBSERVE) => return true,
                _ => {}
            }
        }
        false
    }
}
