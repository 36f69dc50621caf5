//! Which rules a request matches.

pub(crate) mod candidates;
mod conditions;
pub(crate) mod facts;
mod headers;
pub(crate) mod store;
mod unseen;
