//! Finds where an HTTP/1 body ends, without buffering or changing it (RFC 9112, sections 6 and 7.1).

use core::fmt;

/// The most bytes between the data of two chunks, or after the last: size, extensions and trailers.
const MAX_CHUNK_OVERHEAD: u16 = 4096;

/// Follows one message body as it streams past.
///
/// Chunked framing is read strictly: where two servers could disagree about the end of a body, the
/// rest could be a request that nobody judged.
///
/// ```
/// let mut body = adapter_embassy::BodyTracker::chunked();
/// assert_eq!(body.advance(b"2\r\nhi\r\n0\r\n\r\nGET /next"), Ok(12));
/// assert!(body.is_complete());
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BodyTracker {
    /// Data bytes still to come, or the part of a chunk size read so far.
    remaining: u64,
    overhead: u16,
    state: State,
}

/// A chunked body broke the grammar, or had more than 4,096 bytes of framing in one place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct MalformedBody;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Counted,
    Unbounded,
    SizeStart,
    Size,
    Extension,
    Quoted,
    Escaped,
    SizeLf,
    Data,
    DataCr,
    DataLf,
    TrailerStart,
    TrailerName,
    TrailerValue,
    TrailerLf,
    FinalLf,
    Complete,
}

impl BodyTracker {
    /// A body of exactly `length` bytes. A message without a body has length 0.
    pub const fn with_length(length: u64) -> Self {
        let state = if length == 0 { State::Complete } else { State::Counted };
        Self { remaining: length, overhead: 0, state }
    }

    /// A body in chunked transfer coding.
    pub const fn chunked() -> Self {
        Self { remaining: 0, overhead: 0, state: State::SizeStart }
    }

    /// A stream that ends only with its connection.
    pub(crate) const fn unbounded() -> Self {
        Self { remaining: 0, overhead: 0, state: State::Unbounded }
    }

    /// Whether the body's last byte has passed.
    pub fn is_complete(&self) -> bool {
        self.state == State::Complete
    }

    pub(crate) fn is_unbounded(&self) -> bool {
        self.state == State::Unbounded
    }

    /// Reads the next bytes of the connection and returns how many of them belong to the body.
    ///
    /// It stops short at the end of the body, and before a malformed byte. Offering that byte again
    /// gives the error, so the outcome does not depend on how the input is split.
    pub fn advance(&mut self, input: &[u8]) -> Result<usize, MalformedBody> {
        let mut taken = 0;
        while let Some(&byte) = input.get(taken) {
            match self.state {
                State::Complete => break,
                State::Unbounded => return Ok(input.len()),
                State::Counted | State::Data => taken += self.skip_data(input.len() - taken),
                _ => match self.read_framing(byte) {
                    Some(()) => taken += 1,
                    None if taken == 0 => return Err(MalformedBody),
                    None => break,
                },
            }
        }
        Ok(taken)
    }

    fn skip_data(&mut self, available: usize) -> usize {
        let skipped = self.remaining.min(available as u64);
        self.remaining -= skipped;
        self.overhead = 0;
        if self.remaining == 0 {
            self.state = if self.state == State::Data { State::DataCr } else { State::Complete };
        }
        skipped as usize
    }

    /// Changes nothing if the byte is not allowed here.
    fn read_framing(&mut self, byte: u8) -> Option<()> {
        use State::*;
        if self.overhead == MAX_CHUNK_OVERHEAD {
            return None;
        }
        let is_text = byte == b'\t' || !byte.is_ascii_control();
        self.state = match (self.state, byte) {
            (Size | Extension, b'\r') => SizeLf,
            (Size, b';') => Extension,
            (SizeStart | Size, _) => {
                let digit = char::from(byte).to_digit(16)?;
                // An origin that keeps sizes in 32 signed bits would read a larger one differently.
                if self.remaining >= 1 << 27 {
                    return None;
                }
                self.remaining = self.remaining << 4 | u64::from(digit);
                Size
            }
            (Extension, b'"') => Quoted,
            (Extension, b';' | b'=' | b' ' | b'\t') | (Quoted, b'"') => Extension,
            (Extension, _) if is_token(byte) => Extension,
            (Quoted, b'\\') => Escaped,
            (Quoted | Escaped, _) if is_text => Quoted,
            (SizeLf, b'\n') if self.remaining == 0 => TrailerStart,
            (SizeLf, b'\n') => Data,
            (DataCr, b'\r') => DataLf,
            (DataLf, b'\n') => SizeStart,
            (TrailerStart, b'\r') => FinalLf,
            (TrailerStart | TrailerName, _) if is_token(byte) => TrailerName,
            (TrailerName, b':') => TrailerValue,
            (TrailerValue, b'\r') => TrailerLf,
            (TrailerValue, _) if is_text => TrailerValue,
            (TrailerLf, b'\n') => TrailerStart,
            (FinalLf, b'\n') => Complete,
            _ => return None,
        };
        self.overhead += 1;
        Some(())
    }
}

fn is_token(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte)
}

impl fmt::Display for MalformedBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("malformed chunked body")
    }
}

impl core::error::Error for MalformedBody {}

#[cfg(test)]
mod tests {
    use std::format;

    use super::*;

    /// The bytes accepted, and whether the body then was complete.
    fn run(mut body: BodyTracker, input: &[u8], step: usize) -> (usize, Result<bool, MalformedBody>) {
        let mut at = 0;
        while at < input.len() && !body.is_complete() {
            match body.advance(&input[at..input.len().min(at + step)]) {
                Ok(taken) => at += taken,
                Err(error) => return (at, Err(error)),
            }
        }
        (at, Ok(body.is_complete()))
    }

    #[test]
    fn a_length_ends_the_body_exactly() {
        for step in 1..8 {
            assert_eq!(run(BodyTracker::with_length(0), b"GET /", step), (0, Ok(true)));
            assert_eq!(run(BodyTracker::with_length(5), b"helloGET /", step), (5, Ok(true)));
            assert_eq!(run(BodyTracker::with_length(u64::MAX), b"hello", step), (5, Ok(false)));
        }
    }

    #[test]
    fn chunked_bodies_end_at_the_same_byte_however_they_are_split() {
        for body in [
            "0\r\n\r\n",
            "5\r\nhello\r\n00A\r\n0\r\n\r\n56789\r\n000\r\n\r\n",
            "1;a=b;c=\"d \\\" ;\"\r\nx\r\n0;last\r\n\r\n",
            "1\r\nx\r\n0\r\nDigest: sha-256=:a b:\r\nEmpty:\r\n\r\n",
        ] {
            let input = format!("{body}GET /next HTTP/1.1\r\n\r\n");
            for step in 1..input.len() {
                assert_eq!(
                    run(BodyTracker::chunked(), input.as_bytes(), step),
                    (body.len(), Ok(true)),
                    "{body:?}"
                );
            }
        }
    }

    #[test]
    fn nothing_from_the_first_ambiguous_byte_on_is_accepted() {
        for (good, bad) in [
            ("", "\r\n"),
            ("", "+1\r\n"),
            ("", " 1\r\n"),
            ("0", "x1\r\n"),
            ("1", " \r\n"),
            ("1", "\nx"),
            ("1\r", "x"),
            ("1;a", "\nx"),
            ("1;a=\"", "\r\nx"),
            ("1;a=\"\\", "\r\nx"),
            ("8000000", "0\r\n"),
            ("1\r\nx", "y\r\n"),
            ("1\r\nx", "\n0"),
            ("0\r\n", "\n"),
            ("0\r\nGET", " / HTTP/1.1\r\n"),
            ("0\r\nA: b\r\n", " folded\r\n"),
            ("0\r\nA: b", "\n\r\n"),
        ] {
            let input = format!("{good}{bad}");
            for step in 1..=input.len() {
                let outcome = run(BodyTracker::chunked(), input.as_bytes(), step);
                assert_eq!(outcome, (good.len(), Err(MalformedBody)), "{input:?}");
            }
        }
    }

    #[test]
    fn framing_is_bounded_in_one_place_but_not_in_total() {
        let endless = format!("1;{}", "a".repeat(5000));
        assert_eq!(run(BodyTracker::chunked(), endless.as_bytes(), 100), (4096, Err(MalformedBody)));
        let many = format!("{}0\r\n\r\n", "1\r\nx\r\n".repeat(5000));
        assert_eq!(run(BodyTracker::chunked(), many.as_bytes(), 100), (many.len(), Ok(true)));
    }
}
