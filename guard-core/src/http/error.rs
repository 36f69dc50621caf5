//! The faults of an HTTP/1 head.

use core::fmt;

/// Why a head is refused. After any of these, answer with [`status`](Self::status) and close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ScanError {
    /// A control byte, or a line that does not end in CRLF.
    ControlByte,
    /// The request line is not a method, a target and a version with single spaces between.
    RequestLine,
    /// The major version is not 1.
    Version,
    /// A header line is not a name, a colon and a value, or is folded.
    HeaderLine,
    /// `Host` is missing, repeated or invalid.
    Host,
    /// `Content-Length` and `Transfer-Encoding` leave doubt about where the body ends.
    Framing,
    /// The request line alone passes the size limit.
    TargetTooLong,
    /// The head passes the size limit, or has more than [`MAX_HEADERS`](crate::Scanner::MAX_HEADERS) header lines.
    HeadTooLarge,
}

impl ScanError {
    /// The status to answer with.
    pub const fn status(self) -> u16 {
        match self {
            Self::Version => 505,
            Self::TargetTooLong => 414,
            Self::HeadTooLarge => 431,
            _ => 400,
        }
    }

    /// The cause, in words fit for a reply or a log.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::ControlByte => "a control byte in the head, or a line without CRLF",
            Self::RequestLine => "a malformed request line",
            Self::Version => "an HTTP version other than 1.x",
            Self::HeaderLine => "a malformed header line",
            Self::Host => "a missing, repeated or invalid Host",
            Self::Framing => "an ambiguous body length",
            Self::TargetTooLong => "the request target is too long",
            Self::HeadTooLarge => "the request head is too large",
        }
    }
}

impl fmt::Display for ScanError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl core::error::Error for ScanError {}
