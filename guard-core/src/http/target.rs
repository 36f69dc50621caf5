//! The parts of a request target (RFC 9112 §3.2).

use crate::base::ascii::split_once;

/// Splits an absolute-form target into its authority and the rest. Other forms have no authority.
#[inline]
pub(crate) fn split_authority(target: &[u8]) -> (Option<&[u8]>, &[u8]) {
    if target.first() == Some(&b'/') { (None, target) } else { split_absolute(target) }
}

fn split_absolute(target: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let is_scheme = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
    match split_once(target, b':') {
        (scheme @ [_, ..], Some([b'/', b'/', rest @ ..])) if scheme.iter().all(is_scheme) => {
            let end = rest.iter().position(|byte| b"/?#\\".contains(byte)).unwrap_or(rest.len());
            (Some(&rest[..end]), &rest[end..])
        }
        _ => (None, target),
    }
}

/// The path, which is `/` where the target has none, and the query.
pub(crate) fn split_query(origin_form: &[u8]) -> (&[u8], &[u8]) {
    let (path, query) = split_once(origin_form, b'?');
    (if path.is_empty() { b"/" } else { path }, query.unwrap_or_default())
}

#[inline]
pub(crate) fn path_of(target: &[u8]) -> &[u8] {
    split_query(split_authority(target).1).0
}

/// The host of an authority, without port or trailing dot. Its case is kept.
#[inline]
pub(crate) fn host_of(authority: &[u8]) -> &[u8] {
    if matches!(authority.last(), Some(b'A'..)) {
        return authority;
    }
    let digits = authority.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    let host = authority[..authority.len() - digits].strip_suffix(b":").unwrap_or(authority);
    host.strip_suffix(b".").unwrap_or(host)
}

pub(crate) fn without_user(authority: &[u8]) -> &[u8] {
    authority.rsplit(|&byte| byte == b'@').next().unwrap_or(authority)
}

/// Whether [`host_readings`] may differ. Of valid hosts, that holds only for IPv6 addresses.
#[inline]
pub(crate) fn may_be_misread(host: &[u8]) -> bool {
    host.ends_with(b".") || host.iter().any(|byte| matches!(byte, b':' | b'@'))
}

/// A host, and what lenient origins make of it. To them `a.example:x`, `x@a.example` and `a.example..`
/// are all `a.example`.
pub(crate) fn host_readings(host: &[u8]) -> [&[u8]; 3] {
    [host, bare_name(host), bare_name(without_user(host))]
}

fn bare_name(host: &[u8]) -> &[u8] {
    let mut name = match host {
        [b'[', ..] => host.split_inclusive(|&byte| byte == b']').next().unwrap_or(host),
        _ => split_once(host, b':').0,
    };
    while let [rest @ .., b'.'] = name {
        name = rest;
    }
    name
}
