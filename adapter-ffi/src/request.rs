//! A request and its circumstances, as C describes them.

use std::marker::PhantomData;
use std::net::IpAddr;
use std::time::Duration;

use guard_core::{Context, Peer, Policy, Request};
use libc::{sockaddr, sockaddr_in, sockaddr_in6};

use crate::arguments::{Growable, check_span, guard_bytes, pointer};
use crate::result::Result;
use crate::result::guard_result::*;
use crate::store::Store;
use crate::system;

/// One header line.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct guard_header {
    /// The name, in any case.
    pub name: guard_bytes,
    /// The value, without the spaces around it.
    pub value: guard_bytes,
}

/// For `guard_request.flags`: an HTTP/2 or HTTP/3 extended CONNECT, which opens a WebSocket.
pub const GUARD_REQUEST_EXTENDED_CONNECT: u64 = 1;

/// A request head that the host has parsed. Nothing in it is copied or kept.
#[repr(C)]
pub struct guard_request {
    /// The size of this struct.
    pub size: usize,
    /// Such as "GET".
    pub method: guard_bytes,
    /// The target with its query, as it was sent: not decoded or normalised.
    pub target: guard_bytes,
    /// HTTP/2's `:authority`, or the one that the host cut from an absolute-form target, if any.
    pub authority: guard_bytes,
    /// Every header line. Lines of one name must keep their order.
    pub headers: *const guard_header,
    /// How many there are.
    pub header_count: usize,
    /// The bytes from one header to the next, if they lie within larger structs; or 0.
    pub header_stride: usize,
    /// `GUARD_REQUEST_*` bits.
    pub flags: u64,
}

// SAFETY: it starts with its size, and holds only numbers and raw pointers.
unsafe impl Growable for guard_request {}

/// A [`guard_request`] whose pointers have been checked.
pub(crate) struct Fields<'a> {
    request: guard_request,
    lent: PhantomData<&'a [u8]>,
}

impl Fields<'_> {
    /// The pointers in `request` must be NULL, or valid for as long as the result is used.
    #[inline]
    pub(crate) unsafe fn new(mut request: guard_request) -> Result<Self> {
        if request.header_stride == 0 {
            request.header_stride = size_of::<guard_header>();
        }
        if request.flags & !GUARD_REQUEST_EXTENDED_CONNECT != 0
            || request.header_stride < size_of::<guard_header>()
            || !request.header_stride.is_multiple_of(align_of::<guard_header>())
        {
            return Err(GUARD_ERROR_ARGUMENT);
        }
        if request.header_count > 0 {
            let headers = pointer(request.headers)?.as_ptr();
            check_span(headers, request.header_count.saturating_mul(request.header_stride))?;
        }
        [request.method, request.target, request.authority].into_iter().try_for_each(guard_bytes::check)?;
        let fields = Self { request, lent: PhantomData };
        fields.lines().try_for_each(|line| line.name.check().and(line.value.check()))?;
        Ok(fields)
    }

    #[inline]
    fn lines(&self) -> impl Iterator<Item = &guard_header> {
        let guard_request { headers, header_count, header_stride, .. } = self.request;
        // SAFETY: `new` has checked the array's alignment and extent, and its caller vouches for it.
        (0..header_count).map(move |index| unsafe { &*headers.byte_add(index * header_stride) })
    }

    #[inline]
    fn bytes(&self, of_request: guard_bytes) -> &[u8] {
        // SAFETY: `new` has checked all the bytes of the request.
        unsafe { of_request.checked() }
    }
}

impl Request for Fields<'_> {
    #[inline]
    fn method(&self) -> &[u8] {
        self.bytes(self.request.method)
    }

    #[inline]
    fn target(&self) -> &[u8] {
        self.bytes(self.request.target)
    }

    #[inline]
    fn headers(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.lines().map(|line| (self.bytes(line.name), self.bytes(line.value)))
    }

    #[inline]
    fn authority(&self) -> Option<&[u8]> {
        Some(self.bytes(self.request.authority)).filter(|authority| !authority.is_empty())
    }

    #[inline]
    fn is_extended_connect(&self) -> bool {
        self.request.flags & GUARD_REQUEST_EXTENDED_CONNECT != 0
    }
}

/// For `guard_context.flags`: the connection uses TLS.
pub const GUARD_CONTEXT_TLS: u64 = 1;
/// For `guard_context.flags`: the host has already found the client behind its proxies, and gives
/// it as `peer`. Forwarding headers do not change it.
pub const GUARD_CONTEXT_CLIENT_RESOLVED: u64 = 2;
/// For `guard_context.flags`: use the context's load, in-flight count and latency, not the engine's.
pub const GUARD_CONTEXT_OWN_SIGNALS: u64 = 4;
/// For `guard_context.flags`: only answer for the guard's own files, the challenge's script and
/// robots.txt. Anything else passes, uncharged and uncounted. For the unguarded parts of a site.
pub const GUARD_CONTEXT_OWN_FILES_ONLY: u64 = 8;

const CONTEXT_FLAGS: u64 = GUARD_CONTEXT_TLS
    | GUARD_CONTEXT_CLIENT_RESOLVED
    | GUARD_CONTEXT_OWN_SIGNALS
    | GUARD_CONTEXT_OWN_FILES_ONLY;

/// What the host knows about a request beyond its head. Most hosts set only the peer.
#[repr(C)]
pub struct guard_context {
    /// The size of this struct.
    pub size: usize,
    /// The other end of the connection, as `accept` gave it: AF_INET, AF_INET6 or AF_UNIX. NULL if
    /// it is not known.
    pub peer: *const sockaddr,
    /// Its length.
    pub peer_len: usize,
    /// `GUARD_CONTEXT_*` bits.
    pub flags: u64,
    /// Monotonic nanoseconds, for limits; or 0.
    pub now: u64,
    /// Seconds since 1970, for passes; or 0 for the system's clock.
    pub unix_time: u64,
    /// With `GUARD_CONTEXT_OWN_SIGNALS`: the one-minute load average, in thousandths.
    pub load_thousandths: u32,
    /// With `GUARD_CONTEXT_OWN_SIGNALS`: the other requests under way.
    pub in_flight: u32,
    /// With `GUARD_CONTEXT_OWN_SIGNALS`: the origin's recent time to first byte.
    pub latency_nanos: u64,
}

// SAFETY: it starts with its size, and holds only numbers and a raw pointer.
unsafe impl Growable for guard_context {}

/// A [`guard_context`] that has been checked.
pub(crate) struct Circumstances {
    given: guard_context,
    peer: Peer,
}

impl Circumstances {
    /// `given.peer` must be NULL or valid.
    #[inline]
    pub(crate) unsafe fn new(given: guard_context) -> Result<Self> {
        if given.flags & !CONTEXT_FLAGS != 0 {
            return Err(GUARD_ERROR_ARGUMENT);
        }
        check_span(given.peer, given.peer_len)?;
        // SAFETY: the caller's promise.
        let peer = match unsafe { read_peer(given.peer, given.peer_len) }? {
            Peer::Ip(ip) if given.flags & GUARD_CONTEXT_CLIENT_RESOLVED != 0 => Peer::Resolved(ip),
            peer => peer,
        };
        Ok(Self { given, peer })
    }

    #[inline]
    pub(crate) fn has(&self, flag: u64) -> bool {
        self.given.flags & flag != 0
    }

    /// Fills in what `policy` reads and the host has left out.
    #[inline]
    pub(crate) fn context(&self, policy: &Policy<'_>, store: &Store) -> Context {
        let (given, needs) = (&self.given, policy.needs());
        let mut context = Context::new(self.peer, system::tick(given.now));
        context.tls = self.has(GUARD_CONTEXT_TLS);
        context.unix_time =
            if given.unix_time == 0 && needs.passes { system::unix_time() } else { given.unix_time };
        if needs.dice {
            context.dice = store.roll_dice();
        }
        if self.has(GUARD_CONTEXT_OWN_SIGNALS) {
            context.signals.load_thousandths = given.load_thousandths;
            context.signals.in_flight = given.in_flight;
            context.signals.latency = Duration::from_nanos(given.latency_nanos);
        } else {
            context.signals = store.signals(policy, context.now);
        }
        context
    }
}

/// `peer` must be NULL, or valid for `len` bytes.
#[inline]
unsafe fn read_peer(peer: *const sockaddr, len: usize) -> Result<Peer> {
    if peer.is_null() {
        return Ok(Peer::Unknown);
    }
    if len < std::mem::offset_of!(sockaddr, sa_data) {
        return Err(GUARD_ERROR_ARGUMENT);
    }
    // SAFETY: each read follows a check of the length, and needs no alignment.
    unsafe {
        match (&raw const (*peer).sa_family).read_unaligned().into() {
            libc::AF_INET if len >= size_of::<sockaddr_in>() => {
                let address = peer.cast::<sockaddr_in>().read_unaligned().sin_addr;
                Ok(IpAddr::from(address.s_addr.to_ne_bytes()).into())
            }
            libc::AF_INET6 if len >= size_of::<sockaddr_in6>() => {
                Ok(IpAddr::from(peer.cast::<sockaddr_in6>().read_unaligned().sin6_addr.s6_addr).into())
            }
            libc::AF_UNIX => Ok(Peer::Unix),
            _ => Err(GUARD_ERROR_ARGUMENT),
        }
    }
}
