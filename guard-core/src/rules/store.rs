//! Where a request's limits are charged.

use super::facts::Facts;
use crate::base::address::Address;
use crate::base::word::Word;
use crate::http::request::Request;
use crate::image::limit::{Limit, per};
use crate::image::records::Rule;
use crate::limits::charge::{Admission, Charge};
use crate::limits::table::Table;
use crate::limits::ticket::Ticket;

pub(crate) trait Store<'p, 'r> {
    /// Hears early of a charge that is likely to come.
    fn expect(&self, limit: &Limit, address: Address);

    fn admit(&mut self, facts: &Facts<'_, 'p, 'r, impl Request>, rule: &Rule, limit: &'p Limit) -> Admission;
}

pub(crate) struct InTable<'a, 't, W>(pub(crate) &'a Table<'t, W>, pub(crate) &'a mut Ticket);

impl<'p, 'r, W: Word> Store<'p, 'r> for InTable<'_, '_, W> {
    #[inline(always)]
    fn expect(&self, limit: &Limit, address: Address) {
        self.0.expect(limit, address);
    }

    #[inline(always)]
    fn admit(&mut self, facts: &Facts<'_, 'p, 'r, impl Request>, rule: &Rule, limit: &'p Limit) -> Admission {
        match limit.per {
            per::CLIENT => self.0.admit_address(limit, facts.counted_as, facts.context.now, self.1),
            _ => self.0.admit(&facts.charge(rule, limit), facts.context.now, self.1),
        }
    }
}

/// The host's own functions to admit and to expect.
pub(crate) struct OfHost<A, E>(pub(crate) A, pub(crate) E);

impl<'p, 'r, A: FnMut(&Charge<'p, 'r>) -> Admission, E: Fn(&Limit, Address)> Store<'p, 'r> for OfHost<A, E> {
    #[inline]
    fn expect(&self, limit: &Limit, address: Address) {
        self.1(limit, address);
    }

    #[inline]
    fn admit(&mut self, facts: &Facts<'_, 'p, 'r, impl Request>, rule: &Rule, limit: &'p Limit) -> Admission {
        self.0(&facts.charge(rule, limit))
    }
}
