//! The readings of a path: what different origins may take it to mean.
//!
//! Origins differ in which clean-ups they apply, so each step below is applied to every reading so
//! far, and what it changes is a further reading.

use core::fmt;

use crate::base::ascii::{self, split_once};
use crate::http::target;

/// The room for all readings but the path itself, on the stack. A device's heads are small too.
const MAX_BYTES: usize = if cfg!(target_os = "none") { 2 * 1024 } else { 64 * 1024 };
const MAX_READINGS: usize = 64;

/// A path has more readings than the engine has room for. Such a request gets 414.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TooManyReadings;

impl fmt::Display for TooManyReadings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the path has too many readings")
    }
}

impl core::error::Error for TooManyReadings {}

/// Shows `visit` each reading of a request target's path, starting with the path as it was sent.
pub fn path_readings(target: &[u8], visit: impl FnMut(&[u8])) -> Result<(), TooManyReadings> {
    with_readings(target::path_of(target), |readings| {
        readings.map(|readings| readings.iter().for_each(visit))
    })
}

/// A path and its other readings.
#[derive(Clone, Copy)]
pub(crate) struct Path<'a> {
    sent: &'a [u8],
    others: &'a [u8],
    /// Where each of the other readings ends.
    ends: &'a [u32],
}

impl<'a> Path<'a> {
    pub(crate) const UNREAD: Self = Self::plain(b"");

    #[inline]
    const fn plain(sent: &'a [u8]) -> Self {
        Self { sent, others: &[], ends: &[] }
    }

    #[inline]
    pub(crate) fn iter(self) -> impl Iterator<Item = &'a [u8]> {
        let others = self.ends.iter().scan(0, move |start, &end| {
            self.others.get(core::mem::replace(start, end as usize)..end as usize)
        });
        core::iter::once(self.sent).chain(others)
    }
}

/// Shows `then` the readings of a path, unless there are too many.
#[inline]
pub(crate) fn read<T>(sent: &[u8], then: impl FnOnce(Option<&Path<'_>>) -> T) -> T {
    match is_plain(sent) {
        true => then(Some(&Path::plain(sent))),
        false => with_readings(sent, |path| then(path.as_ref().ok())),
    }
}

/// Whether no step can change the path.
#[inline]
fn is_plain(path: &[u8]) -> bool {
    // Written without branches, so that the compiler checks a whole block at once.
    let is_odd = |byte: u8, next: u8| {
        let is = |wanted| byte == wanted;
        is(b'%') | is(b'\\') | is(b';') | is(b'#') | (is(b'/') & ((next == b'/') | (next == b'.')))
    };
    let any_odd =
        |text: &[u8]| text.array_windows().fold(false, |any, &[byte, next]| any | is_odd(byte, next));
    let any_odd_in =
        |block: &[u8; 17]| (0..16).fold(0, |any, at| any | u8::from(is_odd(block[at], block[at + 1]))) != 0;
    let has_odd = match path.last_chunk() {
        Some(last) => any_odd_in(last) || path.array_windows().step_by(16).any(any_odd_in),
        None => any_odd(path),
    };
    !has_odd && path.last().is_none_or(|&last| !is_odd(last, 0))
}

#[inline(never)] // keeps the buffer off the stack of plain paths
fn with_readings<T>(sent: &[u8], then: impl FnOnce(Result<Path<'_>, TooManyReadings>) -> T) -> T {
    let mut bytes = heapless::Vec::<u8, MAX_BYTES>::new();
    let mut ends = heapless::Vec::<u32, MAX_READINGS>::new();
    let expanded = expand(sent, &mut bytes, &mut ends);
    then(expanded.map(|()| Path { sent, others: &bytes, ends: &ends }))
}

/// Rewrites a reading in place and returns its new length, which is never greater.
type Step = fn(&mut [u8]) -> usize;

/// Some origins clean up before they decode `%2f`, some after, and some do both.
const STEPS: [Step; 11] = [
    cut_fragment,
    strip_parameters,
    |path| decode(path, b"/\\%"),
    turn_backslashes,
    merge_slashes,
    resolve_dots,
    |path| decode(path, b""),
    turn_backslashes,
    strip_parameters,
    merge_slashes,
    resolve_dots,
];

fn expand(
    sent: &[u8],
    bytes: &mut heapless::VecView<u8>,
    ends: &mut heapless::VecView<u32>,
) -> Result<(), TooManyReadings> {
    for step in STEPS {
        for source in 0..=ends.len() {
            let start = bytes.len();
            match source.checked_sub(1) {
                None => bytes.extend_from_slice(sent).map_err(|_| TooManyReadings)?,
                Some(other) => {
                    let from = other.checked_sub(1).map_or(0, |before| ends[before] as usize);
                    let to = ends[other] as usize;
                    bytes.resize(start + to - from, 0).map_err(|_| TooManyReadings)?;
                    bytes.copy_within(from..to, start);
                }
            }
            let (others, new) = bytes.split_at_mut(start);
            let length = step(new);
            if (Path { sent, others, ends }).iter().any(|known| *known == new[..length]) {
                bytes.truncate(start);
            } else {
                bytes.truncate(start + length);
                ends.push(bytes.len() as u32).map_err(|_| TooManyReadings)?;
            }
        }
    }
    Ok(())
}

fn cut_fragment(path: &mut [u8]) -> usize {
    split_once(path, b'#').0.len()
}

fn retain(path: &mut [u8], mut keep: impl FnMut(u8) -> bool) -> usize {
    let mut length = 0;
    for at in 0..path.len() {
        if keep(path[at]) {
            path[length] = path[at];
            length += 1;
        }
    }
    length
}

fn strip_parameters(path: &mut [u8]) -> usize {
    let mut in_parameters = false;
    retain(path, |byte| {
        in_parameters = byte == b';' || (in_parameters && byte != b'/');
        !in_parameters
    })
}

fn merge_slashes(path: &mut [u8]) -> usize {
    let mut before = 0;
    retain(path, |byte| (core::mem::replace(&mut before, byte), byte) != (b'/', b'/'))
}

fn turn_backslashes(path: &mut [u8]) -> usize {
    path.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
    path.len()
}

fn decode(path: &mut [u8], except: &[u8]) -> usize {
    let (mut at, mut length) = (0, 0);
    while at < path.len() {
        let escaped = ascii::escaped_byte(&path[at..]).filter(|byte| !except.contains(byte));
        path[length] = escaped.unwrap_or(path[at]);
        at += if escaped.is_some() { 3 } else { 1 };
        length += 1;
    }
    length
}

/// RFC 3986 §5.2.4.
fn resolve_dots(path: &mut [u8]) -> usize {
    if path.first() != Some(&b'/') {
        return path.len();
    }
    let (mut at, mut length) = (0, 0);
    while at < path.len() {
        let segment = split_once(&path[at + 1..], b'/').0;
        let end = at + 1 + segment.len();
        if let b"." | b".." = segment {
            if segment == b".." {
                length = path[..length].iter().rposition(|&byte| byte == b'/').unwrap_or(0);
            }
            if end == path.len() {
                path[length] = b'/';
                length += 1;
            }
        } else {
            path.copy_within(at..end, length);
            length += end - at;
        }
        at = end;
    }
    length
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_that_needs_another_reading_is_seen_at_every_place() {
        for (len, odd) in (2..60).flat_map(|len| ["%", "\\", ";", "#", "//", "/."].map(|odd| (len, odd))) {
            let plain = b"/a.b".iter().copied().cycle().take(len).collect::<std::vec::Vec<_>>();
            assert!(is_plain(&plain));
            for at in 0..=len - odd.len() {
                let mut path = plain.clone();
                path[at..at + odd.len()].copy_from_slice(odd.as_bytes());
                assert!(!is_plain(&path), "{}", path.escape_ascii());
            }
        }
    }
}
