//! HTTP as the engine sees it: the request trait, and a scanner for hosts that have only bytes.

pub(crate) mod error;
mod framing;
pub(crate) mod head;
mod lines;
pub(crate) mod request;
pub(crate) mod role;
pub(crate) mod scanner;
pub(crate) mod status;
pub(crate) mod target;
