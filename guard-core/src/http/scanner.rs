//! One strict, resumable pass over an HTTP/1 request head (RFC 9112).

use core::convert::Infallible;

use super::error::ScanError;
use super::framing;
use super::head::{Framing, Head, Version};
use super::lines::{self, Line, Lines};
use super::request::{name_tag, tag};
use super::target::split_authority;
use crate::base::ascii;
use crate::base::simd::{self, Job, Search};

/// Finds and checks the head at the start of a buffer, without copying it.
///
/// Call [`scan`](Self::scan) again each time the buffer has grown: it goes on where it stopped, so
/// the work is linear however the bytes arrive. Use a new scanner for each request.
#[derive(Clone, Debug)]
pub struct Scanner {
    limit: u16,
    line_start: u16,
    /// The current line holds no control byte before this index.
    searched: u16,
    /// Known once the request line has been read.
    version: Option<Version>,
    lines: Lines,
}

impl Default for Scanner {
    fn default() -> Self {
        Self::new()
    }
}

impl Scanner {
    /// The most header lines that a head may have.
    pub const MAX_HEADERS: usize = lines::MAX_HEADERS;

    /// The size limit of [`Scanner::new`], in bytes.
    pub const DEFAULT_LIMIT: usize = 32 * 1024;

    /// A scanner for heads of up to [`DEFAULT_LIMIT`](Self::DEFAULT_LIMIT) bytes.
    #[inline]
    pub const fn new() -> Self {
        Self::with_limit(Self::DEFAULT_LIMIT)
    }

    /// A scanner for heads of up to `limit` bytes, at most 65,535. Give it the size of the buffer,
    /// and a full buffer always yields a head or an error.
    #[inline]
    pub const fn with_limit(limit: usize) -> Self {
        Self {
            limit: if limit > u16::MAX as usize { u16::MAX } else { limit as u16 },
            line_start: 0,
            searched: 0,
            version: None,
            lines: Lines::new(),
        }
    }

    /// Scans `received`, which is everything read so far. `None` means that more is needed.
    #[inline(always)] // or the head is copied
    pub fn scan<'a>(&'a mut self, received: &'a [u8]) -> Result<Option<Head<'a>>, ScanError> {
        let bytes = &received[..received.len().min(self.limit.into())];
        match (simd::dispatch(Scan(self, bytes))?, self.version) {
            (Some(framing), Some(version)) => {
                let bytes = &bytes[..usize::from(self.line_start) + 2];
                Ok(Some(Head { bytes, lines: &self.lines, version, framing }))
            }
            _ if bytes.len() < self.limit.into() => Ok(None),
            (_, None) => Err(ScanError::TargetTooLong),
            _ => Err(ScanError::HeadTooLarge),
        }
    }

    /// Reads one line of any kind, as far as it has arrived.
    #[inline(never)]
    fn any_line(&mut self, bytes: &[u8]) -> Result<Progress, ScanError> {
        let start = usize::from(self.line_start);
        let end = loop {
            let at = ascii::find_control(bytes, self.searched.into());
            self.searched = at as u16;
            match bytes.get(at..).unwrap_or_default() {
                [b'\r', b'\n', ..] => break at,
                [b'\t', ..] => self.searched += 1,
                [] | [b'\r'] => return Ok(Progress::Starved),
                _ => return Err(ScanError::ControlByte),
            }
        };
        match (self.version, &bytes[start..end]) {
            (Some(_), []) => return Ok(Progress::Ended),
            (Some(_), line) => {
                let (name @ [_, ..], [b':', ..]) = split_token(line) else {
                    return Err(ScanError::HeaderLine);
                };
                let line = Line::new(start + name.len(), end);
                self.lines.add_header(line, name_tag(name)).ok_or(ScanError::HeadTooLarge)?;
            }
            // RFC 9112 §2.2: empty lines before the request line are ignored.
            (None, []) => {}
            (None, line) => {
                let (method, version) = request_line(line)?;
                self.lines.set_request_line(start, Line::new(start + method.len(), end));
                self.version = Some(version);
            }
        }
        self.go_to(end + 2);
        Ok(Progress::Line)
    }

    /// A short cut through `GET /target HTTP/1.1`, or the same with another usual method.
    #[inline(always)]
    fn plain_request_line(&mut self, search: impl Search, bytes: &[u8]) -> Option<()> {
        let is_other_usual = || bytes.starts_with(b"POST /") || bytes.starts_with(b"HEAD /");
        let space = if bytes.starts_with(b"GET /") { 3 } else { is_other_usual().then_some(4)? };
        let (base, unusual) = simd::find_unusual(search, bytes, space + 1, b'!')?;
        let target_end = base + unusual.trailing_zeros() as usize;
        const ENDING: &[u8] = b" HTTP/1.1\r\n";
        bytes.get(target_end..)?.starts_with(ENDING).then(|| {
            self.lines.set_request_line(0, Line::new(space, target_end + ENDING.len() - 2));
            self.version = Some(Version::Http11);
            self.go_to(target_end + ENDING.len());
        })
    }

    /// A short cut through a run of lines of printable ASCII whose names are letters and dashes.
    #[inline(always)]
    fn plain_lines(&mut self, search: impl Search, bytes: &[u8]) -> Option<Infallible> {
        let last = bytes.len().checked_sub(64)? + 63;
        // One search often finds the ends of several lines.
        let (mut base, mut unusual) = (0, 0u64);
        loop {
            let start = usize::from(self.line_start);
            if unusual == 0 {
                (base, unusual) = simd::find_unusual(search, bytes, start, b' ')?;
            }
            let end = base + unusual.trailing_zeros() as usize;
            let (name_len, first) = plain_name(search, bytes, start)?;
            (end < last && bytes[end..].starts_with(b"\r\n")).then_some(())?;
            self.lines.add_header(Line::new(start + name_len, end), tag(name_len, first))?;
            self.line_start = end as u16 + 2;
            unusual &= unusual.wrapping_sub(1);
            unusual &= unusual.wrapping_sub(1);
        }
    }

    /// The limit keeps every index within 16 bits.
    #[inline(always)]
    fn go_to(&mut self, line_start: usize) {
        (self.line_start, self.searched) = (line_start as u16, line_start as u16);
    }
}

enum Progress {
    Line,
    /// The blank line is reached.
    Ended,
    /// The line is not whole yet.
    Starved,
}

/// Checks the lines that have become whole, and the head once it has ended.
struct Scan<'a>(&'a mut Scanner, &'a [u8]);

impl Job for Scan<'_> {
    type Output = Result<Option<Framing>, ScanError>;

    #[inline(always)]
    fn run<S: Search>(self, search: S) -> Self::Output {
        let Self(scanner, bytes) = self;
        if S::IS_WIDE && scanner.searched == 0 {
            scanner.plain_request_line(search, bytes);
        }
        loop {
            if S::IS_WIDE && scanner.version.is_some() && scanner.searched == scanner.line_start {
                scanner.plain_lines(search, bytes);
                scanner.searched = scanner.line_start;
                if bytes.get(scanner.line_start.into()..).is_some_and(|rest| rest.starts_with(b"\r\n")) {
                    break;
                }
            }
            match scanner.any_line(bytes)? {
                Progress::Line => {}
                Progress::Ended => break,
                Progress::Starved => return Ok(None),
            }
        }
        let Some(version) = scanner.version else { return Ok(None) };
        framing::check(search, &scanner.lines, bytes, version).map(Some)
    }
}

/// The length and first letter of the name at `start`, if it is letters and dashes before a colon.
#[inline(always)]
fn plain_name(search: impl Search, bytes: &[u8], start: usize) -> Option<(usize, u8)> {
    let named = |text: &[u8], name_bits: u32| {
        let len = name_bits.trailing_ones() as usize;
        (len > 0 && *text.get(len)? == b':').then(|| (len, text[0]))
    };
    if start < bytes.len().checked_sub(32)? {
        let text: &[u8; 33] = bytes[start..].first_chunk()?;
        return named(text, search.name_bits(text.first_chunk()?));
    }
    let text = bytes.get(start..)?;
    named(text, search.name_bits(bytes.last_chunk()?).checked_shr(32 - text.len() as u32)?)
}

/// The method and the version.
fn request_line(line: &[u8]) -> Result<(&[u8], Version), ScanError> {
    let (method, rest) = split_token(line);
    let [b' ', target @ .., b' ', b'H', b'T', b'T', b'P', b'/', major, b'.', minor] = rest else {
        return Err(ScanError::RequestLine);
    };
    let has_space = target.iter().any(|&byte| byte <= b' ');
    if method.is_empty() || has_space || !fits_method(target, method) {
        return Err(ScanError::RequestLine);
    }
    match (major, minor) {
        (b'1', b'0') => Ok((method, Version::Http10)),
        (b'1', b'1'..=b'9') => Ok((method, Version::Http11)),
        (b'0'..=b'9', b'0'..=b'9') => Err(ScanError::Version),
        _ => Err(ScanError::RequestLine),
    }
}

#[inline]
fn split_token(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|&&byte| ascii::is_token(byte)).count())
}

/// RFC 9112 §3.2: each of the four forms of target belongs to certain methods.
#[inline]
fn fits_method(target: &[u8], method: &[u8]) -> bool {
    match (method, target) {
        (b"CONNECT", _) => target.contains(&b':') && !target.contains(&b'/'),
        (_, [b'/', ..]) | (b"OPTIONS", b"*") => true,
        _ => split_authority(target).0.is_some(),
    }
}
