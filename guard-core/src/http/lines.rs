//! Where the lines of a scanned head lie, with an index by name.

use super::request::{TAGS, name_tag};
use crate::base::ascii;

pub(super) const MAX_HEADERS: usize = 100;

/// A line starts two bytes after the end of the one before it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Line {
    /// The colon after a header's name, or the space after the method.
    separator: u16,
    end: u16,
}

impl Line {
    /// The scanner's limit keeps every index within 16 bits.
    #[inline(always)]
    pub(super) fn new(separator: usize, end: usize) -> Self {
        Self { separator: separator as u16, end: end as u16 }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Lines {
    start: u16,
    /// The request line, then the header lines.
    all: heapless::Vec<Line, { 1 + MAX_HEADERS }>,
    /// For each [`name_tag`], the count of its lines in the low byte and the sum of their numbers in
    /// the high one. So one addition files a line, and the only line of a tag is found at once.
    by_tag: [u16; TAGS],
}

impl Lines {
    #[inline]
    pub(super) const fn new() -> Self {
        Self { start: 0, all: heapless::Vec::new(), by_tag: [0; TAGS] }
    }

    #[inline(always)]
    pub(super) fn set_request_line(&mut self, start: usize, line: Line) {
        self.start = start as u16;
        self.all.clear();
        let _has_room = self.all.push(line);
    }

    /// Fails if there are too many.
    #[inline(always)]
    pub(super) fn add_header(&mut self, line: Line, tag: usize) -> Option<()> {
        let number = self.all.len() as u16;
        self.all.push(line).ok()?;
        let entry = &mut self.by_tag[tag % TAGS];
        *entry = entry.wrapping_add(number << 8 | 1);
        Some(())
    }

    #[inline]
    pub(super) fn method<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        self.all
            .first()
            .and_then(|line| bytes.get(self.start.into()..line.separator.into()))
            .unwrap_or_default()
    }

    #[inline]
    pub(super) fn target<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        let version = " HTTP/1.1".len();
        let target =
            |line: &Line| usize::from(line.separator) + 1..usize::from(line.end).wrapping_sub(version);
        self.all.first().and_then(|line| bytes.get(target(line))).unwrap_or_default()
    }

    #[inline]
    pub(super) fn headers<'a>(&'a self, bytes: &'a [u8]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.all.array_windows().filter_map(|[before, line]| {
            let name = bytes.get(usize::from(before.end) + 2..line.separator.into())?;
            Some((name, bytes.get(usize::from(line.separator) + 1..line.end.into())?.trim_ascii()))
        })
    }

    /// As [`Request::header`](super::request::Request::header).
    #[cfg_attr(not(target_os = "none"), inline(always))] // the name is nearly always a constant
    pub(super) fn header<'a>(&'a self, bytes: &'a [u8], lower_name: &[u8]) -> Option<(&'a [u8], bool)> {
        match self.by_tag[name_tag(lower_name)].to_le_bytes() {
            [0, _] => None,
            [1, number] => {
                let [before, line] = self.all.get(usize::from(number).wrapping_sub(1)..)?.first_chunk()?;
                let (start, end) = (usize::from(before.end) + 2, usize::from(line.end));
                let plain_value = start + lower_name.len() + 2;
                if !(plain_value < end && end <= bytes.len()) {
                    return self.search(bytes, lower_name);
                }
                let (name, rest) = bytes[start..end].split_at(lower_name.len());
                let value = &rest[2..];
                match rest[..2] == *b": " && value[0] > b' ' && value[value.len() - 1] > b' ' {
                    true => ascii::equals(name, lower_name).then_some((value, false)),
                    false => self.search(bytes, lower_name),
                }
            }
            _ => self.search(bytes, lower_name),
        }
    }

    #[cold]
    fn search<'a>(&'a self, bytes: &'a [u8], lower_name: &[u8]) -> Option<(&'a [u8], bool)> {
        let mut named = self.headers(bytes).filter(|(name, _)| ascii::equals(name, lower_name));
        Some((named.next()?.1, named.next().is_some()))
    }
}
