//! Guards an axum service against scrapers and abusive clients.
//!
//! ```no_run
//! use adapter_axum::Guard;
//! use axum::{Router, routing::get};
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let app = Router::new().route("/", get(async || "Hello"));
//!     let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
//!     Ok(axum::serve(listener, Guard::from_env()?.protect(app)).await?)
//! }
//! ```
//!
//! That applies the baseline: known scrapers get 403, and a client over 120 requests a minute gets
//! 429. [`Guard::builder`] takes any [`policy`]. A [`Guard`] is also a tower layer. Handlers can
//! extract the [`ClientIp`], and a [`Ticket`] that keeps a WebSocket counted.
//!
//! | Feature | Adds |
//! |---|---|
//! | `admin` | `Admin`: the status page, metrics and saved totals |
//! | `reload` | reloading when a file of the policy changes |
//! | `feeds` | fetching and refreshing range feeds |
//! | `redis` | limits that replicas share, through Redis or Valkey |

#[cfg(feature = "admin")]
mod admin;
mod builder;
mod extract;
#[cfg(feature = "feeds")]
mod feeds;
mod guard;
mod layer;
mod log;
mod memory;
#[cfg(feature = "redis")]
mod redis;
mod reply;
mod request;
mod signals;
mod ticket;
#[cfg(feature = "reload")]
mod watch;

#[cfg(feature = "admin")]
pub use admin::{Admin, AdminBuilder};
pub use builder::{Error, GuardBuilder};
pub use extract::{ClientIp, NotGuarded};
pub use guard::{Guard, Outcome};
/// The types of [`Guard::counters`].
pub use guard_core::counters;
pub use guard_core::{Action, Client, ClientSource, Peer, TableStats, Verdict};
/// Policies from files, variables and code.
pub use guard_policy as policy;
pub use layer::{Guarded, MakeGuarded, ResponseFuture};
#[cfg(feature = "redis")]
pub use redis::{RedisOptions, RedisStatus};
pub use reply::{Decision, ReplyBody};
pub use ticket::Ticket;

/// Compiles the examples in the repository's manual.
#[cfg(all(doctest, feature = "feeds", feature = "reload"))]
#[doc = include_str!("../../docs/axum.md")]
struct Manual;
