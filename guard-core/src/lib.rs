//! The engine of libguard: it decides what happens to an HTTP request.
//!
//! The engine has no heap, clock, I/O or entropy of its own. A host lends it a compiled
//! [`Policy`], memory for a [`Table`] and the time, and gets back a [`Verdict`] that holds the whole
//! reply. The `guard-policy` crate and `guard compile` make policy images.
//!
//! ```
//! use core::cell::Cell;
//! use guard_core::{Context, Engine, Peer, Policy, Scanner, Secrets, Table, Tick, table_words};
//!
//! # let compiled = guard_policy::Builder::new().compile()?;
//! # let image = compiled.image();
//! let policy = Policy::load(image)?;
//! let memory = [const { Cell::new(0) }; table_words(256)];
//! let table = Table::new(&memory, 0x5eed)?; // seed and secret come from real entropy
//! let secrets = Secrets::new(b"thirty-two bytes of real entropy");
//! let engine = Engine::new(&policy, &secrets);
//!
//! let mut scanner = Scanner::new();
//! let bytes = b"GET / HTTP/1.1\r\nHost: example.org\r\nUser-Agent: GPTBot/1.2\r\n\r\n";
//! let head = scanner.scan(bytes)?.expect("the head is complete");
//! let context = Context::new(Peer::Ip("203.0.113.9".parse()?), Tick::from_millis(0));
//!
//! let (verdict, ticket) = engine.judge(&head, &context, &table);
//! assert_eq!(verdict.rule(), Some("bots"));
//! assert_eq!(verdict.reply().map(|reply| reply.status()), Some(403));
//! table.release(ticket, context.now); // once the response has ended
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![no_std]

#[cfg(feature = "alloc")]
extern crate alloc;
#[cfg(test)]
extern crate std;

// In the order of a request's way through the engine. Each module uses only those above it.
mod base;

mod http;

#[doc(hidden)]
pub mod image;

mod matching;

mod client;

mod limits;

mod challenge;

mod rules;

mod verdict;

mod engine;

pub mod counters;

pub use base::context::{Context, Peer, Signals};
pub use base::latency::LatencyGauge;
pub use base::time::Tick;
pub use base::word::Word;
pub use challenge::Secrets;
pub use client::{Client, ClientSource};
pub use engine::Engine;
pub use http::error::ScanError;
pub use http::head::{Framing, Head, Version};
pub use http::request::{Request, SimpleRequest};
pub use http::role::HeaderRole;
pub use http::scanner::Scanner;
#[doc(hidden)]
pub use http::status::reason_phrase;
pub use image::limit::{Limit, Meter, Quota, Refill};
pub use image::policy::{ImageError, Needs, Policy};
pub use image::records::Action;
pub use limits::charge::{Admission, Charge, Subject};
pub use limits::table::{Table, TableStats, TableTooSmall, table_words};
pub use limits::ticket::Ticket;
pub use matching::path::{TooManyReadings, path_readings};
pub use verdict::Verdict;
pub use verdict::body::{Body, Filler};
pub use verdict::reply::{Drip, Reply, SavedReply};

/// Single steps of the engine, for fuzz targets and benchmarks. No part of the stable API.
#[doc(hidden)]
pub mod internals {
    pub use crate::matching::agents::AgentLists;
}
