//! `http`'s request head, as the engine reads it.

use http::request::Parts;
use http::{HeaderName, Method, Uri, header};

static X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

#[derive(Clone, Copy)]
pub(crate) struct Head<'a> {
    pub(crate) parts: &'a Parts,
    /// A nested router has cut its prefix from `parts.uri`, but policies name whole paths.
    pub(crate) uri: &'a Uri,
}

impl guard_core::Request for Head<'_> {
    const HAS_INDEX: bool = true;

    #[inline]
    fn method(&self) -> &[u8] {
        self.parts.method.as_str().as_bytes()
    }

    #[inline]
    fn target(&self) -> &[u8] {
        self.uri.path_and_query().map_or(b"/", |target| target.as_str().as_bytes())
    }

    #[inline]
    fn headers(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.parts.headers.iter().map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()))
    }

    #[inline(always)] // the name is nearly always a constant
    fn header(&self, lower_name: &[u8]) -> Option<(&[u8], bool)> {
        let headers = &self.parts.headers;
        // A `HeaderName` is found without being parsed first.
        let mut lines = match lower_name {
            b"host" => headers.get_all(&header::HOST),
            b"user-agent" => headers.get_all(&header::USER_AGENT),
            b"upgrade" => headers.get_all(&header::UPGRADE),
            b"cookie" => headers.get_all(&header::COOKIE),
            b"x-forwarded-for" => headers.get_all(&X_FORWARDED_FOR),
            _ => headers.get_all(str::from_utf8(lower_name).ok()?),
        }
        .iter();
        Some((lines.next()?.as_bytes(), lines.next().is_some()))
    }

    #[inline]
    fn authority(&self) -> Option<&[u8]> {
        self.uri.authority().map(|authority| authority.as_str().as_bytes())
    }

    /// RFC 8441 §4: unlike a plain CONNECT, it has a scheme.
    #[inline]
    fn is_extended_connect(&self) -> bool {
        self.parts.method == Method::CONNECT && self.uri.scheme().is_some()
    }
}
