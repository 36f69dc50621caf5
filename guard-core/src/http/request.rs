//! The view of a request that hosts give the engine.

use crate::base::ascii;

/// The head of a request, as the client sent it.
pub trait Request {
    /// Whether a few calls of [`header`](Self::header) beat one pass over all the lines.
    #[doc(hidden)]
    const HAS_INDEX: bool = false;

    /// The method, such as `GET`.
    fn method(&self) -> &[u8];

    /// The request target with its query, not decoded or normalised. Absolute form is fine.
    fn target(&self) -> &[u8];

    /// Every header line as name and trimmed value. Lines of one name must keep their order.
    fn headers(&self) -> impl Iterator<Item = (&[u8], &[u8])>;

    /// The value of the first line with this name, and whether there are more.
    #[doc(hidden)]
    #[inline]
    fn header(&self, lower_name: &[u8]) -> Option<(&[u8], bool)> {
        let mut lines = values(self, lower_name);
        Some((lines.next()?, lines.next().is_some()))
    }

    /// HTTP/2's `:authority`, or the authority that the host cut from an absolute-form target.
    fn authority(&self) -> Option<&[u8]> {
        None
    }

    /// Whether this is an HTTP/2 or HTTP/3 extended CONNECT (RFC 8441), which opens a WebSocket.
    fn is_extended_connect(&self) -> bool {
        false
    }
}

pub(crate) const TAGS: usize = 64;

/// A number below [`TAGS`], from a header name's length and first letter in any case. It tells most names
/// apart without comparing them.
#[inline(always)]
pub(crate) const fn name_tag(name: &[u8]) -> usize {
    tag(name.len(), if let [first, ..] = name { *first } else { 0 })
}

#[inline(always)]
pub(super) const fn tag(name_len: usize, first: u8) -> usize {
    // This factor keeps what browsers usually send apart from what the engine looks for.
    name_len.wrapping_add(5 * (first as usize | 0x20)) % TAGS
}

/// The values of the header `lower_name`, line by line.
#[inline]
pub(crate) fn values<'r>(
    request: &'r (impl Request + ?Sized),
    lower_name: &[u8],
) -> impl Iterator<Item = &'r [u8]> {
    request.headers().filter(move |(name, _)| ascii::equals(name, lower_name)).map(|(_, value)| value)
}

/// A [`Request`] made of borrowed parts.
#[derive(Clone, Copy, Debug)]
pub struct SimpleRequest<'a, T> {
    method: &'a [u8],
    target: &'a [u8],
    headers: &'a [(T, T)],
}

impl<'a, T: AsRef<[u8]>> SimpleRequest<'a, T> {
    /// A request with this method, target and header lines.
    pub fn new(
        method: &'a (impl AsRef<[u8]> + ?Sized),
        target: &'a (impl AsRef<[u8]> + ?Sized),
        headers: &'a [(T, T)],
    ) -> Self {
        Self { method: method.as_ref(), target: target.as_ref(), headers }
    }
}

impl<T: AsRef<[u8]>> Request for SimpleRequest<'_, T> {
    fn method(&self) -> &[u8] {
        self.method
    }

    fn target(&self) -> &[u8] {
        self.target
    }

    fn headers(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.headers.iter().map(|(name, value)| (name.as_ref(), value.as_ref()))
    }
}
