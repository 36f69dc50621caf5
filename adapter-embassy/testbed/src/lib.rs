//! Runs the embassy gateway in tests: real embassy-net stacks joined in memory, on a virtual clock.
//!
//! [`Testbed::exchange`] takes a request's bytes and gives the reply's. For more control,
//! [`Testbed::connect`] and [`Testbed::accept`] give the two ends of a relay. Each thread has its
//! own clock, which moves only while a test lets it.

mod clock;
mod link;
mod network;
mod peer;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Deref;
use std::rc::Rc;

use adapter_embassy::{Buffers, Gateway, GatewayConfig, Guard, SynFilter, table_words};
pub use embassy_time::{Duration, Instant};

pub use crate::link::Link;
pub use crate::network::Network;
pub use crate::peer::{Ending, Peer};

/// The number of the gateway's client sockets.
pub const SOCKETS: usize = 7;
/// The gateway's IPv4 address. No client can have it, or one of the three below.
pub const GATEWAY_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 19, 255, 1));
/// The gateway's IPv6 address.
pub const GATEWAY_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 1));
/// The origin's IPv4 address. It listens on port 80.
pub const ORIGIN_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 19, 255, 2));
/// The origin's IPv6 address.
pub const ORIGIN_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 2));

/// How long to wait for something that needs no timeout and no retransmission.
const PATIENCE: Duration = Duration::from_millis(500);

/// A guard with a table of 256 entries, leaked so that stacks can borrow it.
pub fn guard(image: &[u8]) -> &'static Guard<'static> {
    let guard = Guard::new(image.to_vec().leak(), vec![0; table_words(256)].leak(), &[7; 32]);
    Box::leak(Box::new(guard.expect("the image loads")))
}

/// What a [`Testbed`] is made of.
pub struct Setup {
    /// The gateway's guard.
    pub guard: &'static Guard<'static>,
    /// The gateway's settings.
    pub config: GatewayConfig,
    /// Whether the gateway's driver is wrapped in a [`SynFilter`].
    pub has_syn_filter: bool,
    /// The address of a second interface, through which the gateway reaches the origin.
    pub origin_side: Option<IpAddr>,
}

impl Setup {
    /// The gateway with its defaults and a SYN filter, under the policy `image`.
    pub fn new(image: &[u8]) -> Self {
        Self {
            guard: guard(image),
            config: GatewayConfig::new(80, SocketAddr::new(ORIGIN_V4, 80)),
            has_syn_filter: true,
            origin_side: None,
        }
    }

    /// Boots the gateway and the origin.
    pub fn start(self) -> Testbed {
        let Self { guard, config, has_syn_filter, origin_side } = self;
        let network = Network::default();
        let stack = if has_syn_filter {
            network.add_host(&[GATEWAY_V4, GATEWAY_V6], |link| SynFilter::new(link, guard))
        } else {
            network.add_host(&[GATEWAY_V4, GATEWAY_V6], |link| link)
        };
        let origin_stack = origin_side.map_or(stack, |address| network.add_host(&[address], |link| link));
        network.spawn(async move {
            let mut buffers = Box::new(Buffers::<SOCKETS>::new());
            let gateway = Gateway::new(guard, config, stack).expect("the settings are valid");
            gateway.with_origin_stack(origin_stack).run(&mut buffers).await
        });
        let origin = network.add_host(&[ORIGIN_V4, ORIGIN_V6], |link| link);
        let accepted = Rc::<RefCell<VecDeque<Peer>>>::default();
        for _ in 0..2 * SOCKETS {
            network.spawn(Peer::listen(origin, 80, accepted.clone()));
        }
        network.advance(Duration::MIN);
        Testbed { guard, network, accepted }
    }
}

/// A gateway, an origin that the test plays, and any number of clients. It derefs to its [`Network`].
pub struct Testbed {
    /// The gateway's guard.
    pub guard: &'static Guard<'static>,
    network: Network,
    accepted: Rc<RefCell<VecDeque<Peer>>>,
}

/// One request and what came of it.
#[derive(Debug)]
pub struct Exchange {
    /// All that the client received: nothing, if the request was dropped.
    pub reply: Vec<u8>,
    /// All that the origin received, if the request passed.
    pub forwarded: Option<Vec<u8>>,
}

impl Testbed {
    /// Starts the default [`Setup`].
    pub fn new(image: &[u8]) -> Self {
        Setup::new(image).start()
    }

    /// Starts to connect to the gateway from any IPv4 or IPv6 unicast address.
    pub fn connect(&self, from: IpAddr) -> Peer {
        self.network.connect(from, SocketAddr::new(if from.is_ipv4() { GATEWAY_V4 } else { GATEWAY_V6 }, 80))
    }

    /// Settles, and takes the oldest connection that the gateway has made to the origin.
    pub fn accept(&self) -> Option<Peer> {
        self.settle();
        self.take_accepted()
    }

    /// As [`accept`](Self::accept), with no time passing.
    pub fn take_accepted(&self) -> Option<Peer> {
        self.accepted.borrow_mut().pop_front()
    }

    /// Sends `request` on a new connection. If it passes, the origin sends `response` and closes.
    /// A small exchange takes 11 ms of virtual time if it is refused, and 22 ms if it passes.
    pub fn exchange(&self, from: IpAddr, request: impl AsRef<[u8]>, response: impl AsRef<[u8]>) -> Exchange {
        let client = self.connect(from);
        client.send(request);
        let origin = self.accept();
        if let Some(origin) = &origin {
            let mut seen = 0;
            // A request larger than the gateway's buffer waits for acknowledgements.
            while std::mem::replace(&mut seen, origin.received().len()) != seen {
                self.settle();
            }
            origin.send(response);
            origin.close();
        }
        self.wait(PATIENCE, || client.ending().is_some());
        if client.ending().is_some() {
            client.close()
        } else {
            client.reset()
        }
        self.advance(Duration::MIN);
        Exchange { reply: client.received(), forwarded: origin.map(|origin| origin.received()) }
    }
}

impl Deref for Testbed {
    type Target = Network;

    fn deref(&self) -> &Network {
        &self.network
    }
}
