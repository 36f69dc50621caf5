//! The gateway: a fixed set of sockets, each carrying one request at a time to the origin.

mod connection;
mod forward;
mod relay;
mod socket;

use core::fmt;
use core::future::poll_fn;
use core::pin::Pin;
use core::task::{Context, Poll};

use embassy_net::{IpEndpoint, Stack};
use embassy_time::{Duration, Instant, Timer};
use heapless::{Vec, VecView};

use self::connection::{Connection, Pressure};
use self::socket::Socket;
use crate::door::{Door, Holder};
use crate::guard::{Guard, SetupError};

/// Where a [`Gateway`] listens and relays to, and how long it waits.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct GatewayConfig {
    /// The port to listen on, at every address of the stack.
    pub port: u16,
    /// The server that gets the requests that pass.
    pub origin: IpEndpoint,
    /// From a client's SYN to the end of its head; then 408. The default is 10 seconds.
    pub head_timeout: Duration,
    /// While every socket is taken, how long one may wait for a head, or for a client to take the
    /// last bytes of a response or any of a refusal; then it is reset. The default is 3 seconds.
    pub crowded_timeout: Duration,
    /// To connect to the origin; then 502. The default is 5 seconds.
    pub connect_timeout: Duration,
    /// With no byte moving either way; then 504, 408 or a reset. The default is 60 seconds.
    pub idle_timeout: Duration,
    /// The same for an open WebSocket. The default is 10 minutes.
    pub websocket_timeout: Duration,
    /// The most sockets that one IPv4 address or IPv6 /64 may hold. The default, `None`, is all but
    /// one. Behind a proxy, where all connections have one address, allow all.
    pub sockets_per_address: Option<usize>,
}

impl GatewayConfig {
    /// Listens on `port` and relays to `origin`, with the default for all else.
    pub fn new(port: u16, origin: impl Into<IpEndpoint>) -> Self {
        Self {
            port,
            origin: origin.into(),
            head_timeout: Duration::from_secs(10),
            crowded_timeout: Duration::from_secs(3),
            connect_timeout: Duration::from_secs(5),
            idle_timeout: Duration::from_secs(60),
            websocket_timeout: Duration::from_secs(600),
            sockets_per_address: None,
        }
    }
}

/// The socket buffers of a [`Gateway`]: `SOCKETS * (HEAD + 2 * RELAY)` bytes. Keep them in a static.
///
/// - `SOCKETS` clients are served at once. A browser opens up to six connections, so have seven.
/// - `HEAD` is a client's receive buffer. The head is judged where it lies, so this is also the
///   largest head. A browser sends 500 to 900 bytes and its cookies.
/// - `RELAY` is a client's send buffer. The socket to the origin gets half as much each way.
pub struct Buffers<const SOCKETS: usize, const HEAD: usize = 4096, const RELAY: usize = 1024> {
    sockets: [([u8; HEAD], [[u8; RELAY]; 2]); SOCKETS],
}

impl<const SOCKETS: usize, const HEAD: usize, const RELAY: usize> Buffers<SOCKETS, HEAD, RELAY> {
    /// Zeroed buffers. Sizes that cannot work fail to compile.
    pub const fn new() -> Self {
        const {
            assert!(SOCKETS > 0, "a gateway needs a socket");
            assert!(HEAD >= 256 && HEAD <= 65_535, "HEAD must be from 256 to 65,535");
            assert!(RELAY >= 128, "RELAY must be at least 128");
        }
        Self { sockets: [([0; HEAD], [[0; RELAY]; 2]); SOCKETS] }
    }
}

impl<const SOCKETS: usize, const HEAD: usize, const RELAY: usize> Default for Buffers<SOCKETS, HEAD, RELAY> {
    fn default() -> Self {
        Self::new()
    }
}

/// Accepts connections, judges them, and relays those that pass to an origin.
///
/// A connection carries one request, and its response says `Connection: close`. Nothing that
/// follows the request reaches the origin, unless the origin has accepted a WebSocket.
pub struct Gateway<'a, 's> {
    guard: &'a Guard<'a>,
    config: GatewayConfig,
    client_stack: Stack<'s>,
    origin_stack: Stack<'s>,
}

/// What every connection needs for one round of work.
struct Round<'r, 'a, 'w> {
    guard: &'a Guard<'a>,
    config: &'r GatewayConfig,
    now: Instant,
    cx: &'r mut Context<'w>,
}

impl<'a, 's> Gateway<'a, 's> {
    /// A gateway whose clients and origin are both on `stack`.
    pub fn new(guard: &'a Guard<'a>, config: GatewayConfig, stack: Stack<'s>) -> Result<Self, SetupError> {
        let GatewayConfig { port, origin, sockets_per_address, .. } = config;
        if port == 0 || origin.port == 0 || origin.addr.is_unspecified() || sockets_per_address == Some(0) {
            return Err(SetupError::InvalidConfig);
        }
        Ok(Self { guard, config, client_stack: stack, origin_stack: stack })
    }

    /// Reaches the origin through another interface.
    #[must_use]
    pub fn with_origin_stack(self, origin_stack: Stack<'s>) -> Self {
        Self { origin_stack, ..self }
    }

    /// Serves for ever. Run the stack's `Runner` in another task: joined in one, they never sleep.
    ///
    /// # Panics
    /// In embassy-net, if the `StackResources` lack room for `SOCKETS` sockets towards the clients
    /// and as many towards the origin.
    pub async fn run<const SOCKETS: usize, const HEAD: usize, const RELAY: usize>(
        &self,
        buffers: &mut Buffers<SOCKETS, HEAD, RELAY>,
    ) -> ! {
        // Filled in place: an array would be built on the stack first, and copied twice.
        let mut connections = Vec::<_, SOCKETS>::new();
        for (from_client, [to_client, origin]) in &mut buffers.sockets {
            self.add_connection(&mut connections, from_client, to_client, origin);
        }
        let _leave = Leave(&self.guard.door, self.config.port);
        poll_fn(|cx| {
            poll_all(self.guard, &self.config, &mut connections, cx);
            Poll::Pending
        })
        .await
    }

    #[inline(never)] // keeps the new connection off the stack of every later poll
    fn add_connection<'b>(
        &self,
        connections: &mut VecView<Connection<'a, 'b>>,
        from_client: &'b mut [u8],
        to_client: &'b mut [u8],
        origin: &'b mut [u8],
    ) where
        's: 'b,
    {
        let (from_origin, to_origin) = origin.split_at_mut(origin.len() / 2);
        // There is a place for each set of buffers.
        let _ = connections.push(Connection::new(
            Socket::new(self.client_stack, from_client, to_client),
            Socket::new(self.origin_stack, from_origin, to_origin),
        ));
    }
}

/// Keeps the SYN filter from waiting for a gateway that is no longer polled.
struct Leave<'a>(&'a Door, u16);

impl Drop for Leave<'_> {
    fn drop(&mut self) {
        self.0.leave(self.1);
    }
}

fn poll_all<'a>(
    guard: &'a Guard<'a>,
    config: &GatewayConfig,
    connections: &mut [Connection<'a, '_>],
    cx: &mut Context<'_>,
) {
    let mut round = Round { guard, config, now: Instant::now(), cx };
    guard.tick(round.now);
    let share = config.sockets_per_address.unwrap_or(connections.len() - 1).max(1);

    for index in 0..connections.len() {
        if connections[index].accept(&mut round) && held(connections, connections[index].holder()) > share {
            connections[index].reset(round.now);
        }
    }

    let mut wake_at = Instant::MAX;
    for index in 0..connections.len() {
        let pressure = Pressure {
            is_crowded: connections.iter().all(|connection| connection.holder().is_some()),
            is_at_share: held(connections, connections[index].holder()) >= share,
        };
        wake_at = wake_at.min(connections[index].poll(&mut round, pressure));
    }

    let holders = connections.iter().filter_map(Connection::holder);
    let at_share = holders.filter(|&holder| held(connections, Some(holder)) >= share);
    guard.door.report(config.port, connections.iter().any(Connection::is_listening), at_share, cx.waker());
    if wake_at != Instant::MAX && Pin::new(&mut Timer::at(wake_at)).poll(cx).is_ready() {
        cx.waker().wake_by_ref();
    }
}

fn held(connections: &[Connection<'_, '_>], holder: Option<Holder>) -> usize {
    connections.iter().filter(|connection| holder.is_some() && connection.holder() == holder).count()
}

impl fmt::Debug for Gateway<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("config", &self.config).finish_non_exhaustive()
    }
}
