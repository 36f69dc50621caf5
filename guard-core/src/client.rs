//! Resolves the one address that stands for the client.

use core::net::{IpAddr, Ipv4Addr};

use crate::base::address::Address;
use crate::base::ascii;
use crate::base::context::Peer;
use crate::http::request::{self, Request};
use crate::image::policy::Policy;
use crate::image::records::setting;

/// Where a client's address came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientSource {
    /// The connection.
    Peer,
    /// A trusted proxy's header.
    Header,
    /// Nowhere: the peer has no address and no header gave one. All such requests count as one
    /// client, and a host should warn about that once.
    Fallback,
}

/// The client behind a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    pub(crate) address: Address,
    source: ClientSource,
    peer_is_trusted: bool,
}

impl Client {
    /// The address that rules, limits, logs and forwarded headers all use.
    #[inline]
    pub fn ip(&self) -> IpAddr {
        self.address.ip()
    }

    /// Where the address came from.
    #[inline]
    pub fn source(&self) -> ClientSource {
        self.source
    }

    /// Whether the peer is a trusted proxy, whose other forwarding headers may be believed too.
    #[inline]
    pub fn peer_is_trusted(&self) -> bool {
        self.peer_is_trusted
    }
}

/// The most preferred of the policy's client headers that a request has.
#[derive(Clone, Copy)]
pub(crate) struct Forwarding<'p, 'r> {
    pub(crate) name: &'p [u8],
    pub(crate) first_line: &'r [u8],
    pub(crate) repeated: bool,
}

impl<'p> Policy<'p> {
    /// Whether forwarding headers from this peer are believed.
    #[inline]
    pub fn trusts(&self, peer: Peer) -> bool {
        match peer {
            Peer::Ip(ip) | Peer::Resolved(ip) if ip != Ipv4Addr::LOCALHOST => self.is_trusted(ip.into()),
            _ => self.trusts_loopback,
        }
    }

    #[inline(always)]
    pub(crate) fn resolve_client(
        &self,
        request: &impl Request,
        peer: Peer,
        forwarding: Option<Forwarding<'p, '_>>,
    ) -> Client {
        let is_resolved = matches!(peer, Peer::Resolved(_));
        let peer_is_trusted = is_resolved || self.trusts(peer);
        let forwarded = match forwarding {
            Some(header) if peer_is_trusted && !is_resolved => self.forwarded(request, header),
            _ => None,
        };
        let (address, source) = match (forwarded, peer) {
            (Some(address), _) => (address, ClientSource::Header),
            (None, Peer::Ip(ip)) => (ip.into(), ClientSource::Peer),
            (None, Peer::Resolved(ip)) => (ip.into(), ClientSource::Header),
            (None, Peer::Unix) => (Address::LOOPBACK, ClientSource::Fallback),
            (None, Peer::Unknown) => (Address::UNSPECIFIED, ClientSource::Fallback),
        };
        Client { address, source, peer_is_trusted }
    }

    #[inline(always)]
    fn forwarded(&self, request: &impl Request, header: Forwarding<'p, '_>) -> Option<Address> {
        let rfc_7239 = header.name == b"forwarded";
        // Most often the header is one bare address, which every way of picking agrees on.
        if !(rfc_7239 || header.repeated)
            && let Some(address) = Address::parse_v4(header.first_line)
        {
            return Some(address);
        }
        self.pick(request, header.name, header.first_line, rfc_7239)
    }

    #[inline(never)]
    fn pick(
        &self,
        request: &impl Request,
        name: &[u8],
        first_line: &[u8],
        rfc_7239: bool,
    ) -> Option<Address> {
        if self.has(setting::PICK_FIRST)
            && let Some(Some(address)) = hops_from_right(first_line, rfc_7239).last()
        {
            return Some(address);
        }
        // Lines arrive from the left, so each one either ends the walk or defers to those before it.
        request::values(request, name)
            .fold(None, |further_left, line| self.walk(line, rfc_7239, further_left))
    }

    fn walk(&self, line: &[u8], rfc_7239: bool, further_left: Option<Address>) -> Option<Address> {
        let mut last_good = None;
        for hop in hops_from_right(line, rfc_7239) {
            match hop {
                None => return last_good,
                Some(address) if !self.is_trusted(address) => return hop,
                Some(_) => last_good = hop,
            }
        }
        further_left.or(last_good)
    }
}

fn hops_from_right(line: &[u8], rfc_7239: bool) -> impl Iterator<Item = Option<Address>> {
    items_from_right(line, b',')
        .map(move |item| Address::parse(if rfc_7239 { for_parameter(item)? } else { item }))
}

/// The `for` of one `Forwarded` element. RFC 7239 §4 allows each parameter once.
fn for_parameter(element: &[u8]) -> Option<&[u8]> {
    let mut values = items_from_right(element, b';').filter_map(|pair| ascii::strip_prefix(pair, b"for="));
    let value = values.next().filter(|_| values.next().is_none())?.trim_ascii();
    Some(if let [b'"', inside @ .., b'"'] = value { inside } else { value })
}

/// Splits outside quotes. Read from the right, a quote that the client left open cannot swallow
/// what a proxy appended.
fn items_from_right(mut text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let items = core::iter::from_fn(move || {
        if text.is_empty() {
            return None;
        }
        let mut quoted = false;
        let found = (0..text.len()).rfind(|&at| {
            // Seen from the right, only an opening quote can be confused with an escaped one.
            if text[at] == b'"' && !(quoted && text[..at].ends_with(b"\\")) {
                quoted = !quoted;
            }
            text[at] == separator && !quoted
        });
        let item = &text[found.map_or(0, |at| at + 1)..];
        text = &text[..found.unwrap_or(0)];
        Some(item.trim_ascii())
    });
    items.filter(|item| !item.is_empty())
}
