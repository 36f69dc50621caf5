//! What a whole head must say without doubt: its host, and where its body ends.

use super::error::ScanError;
use super::head::{Framing, Version};
use super::lines::Lines;
use crate::base::ascii;
use crate::base::simd::Search;

#[inline(always)]
pub(super) fn check(
    search: impl Search,
    lines: &Lines,
    bytes: &[u8],
    version: Version,
) -> Result<Framing, ScanError> {
    // RFC 9112 §3.2.
    match (lines.header(bytes, b"host"), version) {
        (Some((host, false)), _) if is_plain_host(search, host) || is_host(host) => {}
        (None, Version::Http10) => {}
        _ => return Err(ScanError::Host),
    }
    let framing = match (lines.header(bytes, b"content-length"), lines.header(bytes, b"transfer-encoding")) {
        (None, None) => Some(Framing::None),
        // RFC 9110 §8.6 lets a recipient refuse a repeated length even where the values agree.
        (Some((length, false)), None) => ascii::parse_decimal(length).map(Framing::Length),
        (None, Some(_)) if version == Version::Http11 => is_chunked(lines, bytes).then_some(Framing::Chunked),
        _ => None,
    };
    framing.ok_or(ScanError::Framing)
}

/// A short cut for names of 8 to 32 bytes.
#[inline(always)]
fn is_plain_host<S: Search>(search: S, host: &[u8]) -> bool {
    S::IS_WIDE && matches!(ascii::cover(host), Some(bytes) if search.host_bits(&bytes) == u32::MAX)
}

fn is_host(host: &[u8]) -> bool {
    static ALLOWED: [bool; 256] = ascii::byte_table(b"-._~%!$&'()*+,;=:[]");
    host.iter().all(|&byte| ALLOWED[usize::from(byte)])
}

/// RFC 9112 §6.1: `chunked` comes once, and last.
fn is_chunked(lines: &Lines, bytes: &[u8]) -> bool {
    let encodings = lines.headers(bytes).filter(|(name, _)| ascii::equals(name, b"transfer-encoding"));
    let mut codings =
        encodings.flat_map(|(_, value)| value.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii);
    let last = codings.try_fold(false, |after_chunked, coding| {
        (!after_chunked && coding.iter().copied().all(ascii::is_token))
            .then(|| ascii::equals(coding, b"chunked"))
    });
    last == Some(true)
}
