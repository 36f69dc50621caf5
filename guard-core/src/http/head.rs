//! A scanned HTTP/1 head.

use super::lines::Lines;
use super::request::Request;

/// The HTTP/1 version of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// HTTP/1.0.
    Http10,
    /// HTTP/1.1, or a later minor version, which is read as 1.1 (RFC 9110 §2.5).
    Http11,
}

/// How the body that follows a head ends (RFC 9112 §6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// There is no body.
    None,
    /// After this many bytes.
    Length(u64),
    /// With the last chunk and the trailers.
    Chunked,
}

/// A complete and valid head, borrowed from the [`Scanner`](crate::Scanner) and its input.
#[derive(Clone, Copy, Debug)]
pub struct Head<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) lines: &'a Lines,
    pub(super) version: Version,
    pub(super) framing: Framing,
}

impl<'a> Head<'a> {
    /// The input up to the end of the blank line. The body or the next request follows it.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The version on the request line.
    pub fn version(&self) -> Version {
        self.version
    }

    /// How the body ends.
    pub fn framing(&self) -> Framing {
        self.framing
    }
}

impl Request for Head<'_> {
    const HAS_INDEX: bool = true;

    #[inline]
    fn method(&self) -> &[u8] {
        self.lines.method(self.bytes)
    }

    #[inline]
    fn target(&self) -> &[u8] {
        self.lines.target(self.bytes)
    }

    #[inline]
    fn headers(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.lines.headers(self.bytes)
    }

    #[inline(always)]
    fn header(&self, lower_name: &[u8]) -> Option<(&[u8], bool)> {
        self.lines.header(self.bytes, lower_name)
    }
}
