//! libguard for microcontrollers: a `no_std`, heap-free HTTP guard for embassy-net and smoltcp.
//!
//! A [`Guard`] holds the policy and the counts. Four things judge by it:
//!
//! - [`Gateway`] accepts connections, and relays the requests that pass to an origin behind it.
//! - [`Gate`] goes in front of the firmware's own HTTP server, on any `embedded-io-async` stream.
//! - [`PollGate`] does that on a bare smoltcp socket, with no executor.
//! - [`SynFilter`] wraps the driver, and discards connection attempts before they cost a socket.
//!
//! ```no_run
//! use adapter_embassy::{Buffers, GatewayConfig, Gateway, Guard, SetupError, table_words};
//! use embassy_net::{Ipv4Address, Stack};
//!
//! async fn serve(stack: Stack<'_>, image: &[u8], entropy: &[u8; 32]) -> Result<(), SetupError> {
//!     let mut table = [0; table_words(256)];
//!     let guard = Guard::new(image, &mut table, entropy)?;
//!     let mut buffers: Buffers<7> = Buffers::new();
//!     let config = GatewayConfig::new(80, (Ipv4Address::new(192, 168, 1, 10), 8080));
//!     Gateway::new(&guard, config, stack)?.run(&mut buffers).await
//! }
//! ```

#![no_std]
#![forbid(unsafe_code)]

#[cfg(test)]
extern crate std;

mod answer;
mod body;
mod door;
mod gate;
mod gateway;
mod guard;
mod permit;
mod poll_gate;
mod response;
mod syn_filter;
mod window;

pub use body::{BodyTracker, MalformedBody};
pub use gate::{Admitted, Gate, GateError};
pub use gateway::{Buffers, Gateway, GatewayConfig};
pub use guard::{Event, Guard, SetupError};
pub use guard_core::{Action, ImageError, ScanError, Secrets, TableStats, table_words};
pub use permit::Permit;
pub use poll_gate::PollGate;
/// The release that [`PollGate`] works with.
pub use smoltcp;
pub use syn_filter::{FilteredRxToken, SynFilter};
