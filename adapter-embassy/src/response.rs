//! Follows an origin's response as it streams past: its status, where it ends and how large it is.
//!
//! Only the start of a line is ever held back, so a response head can have any size.

use heapless::Vec;

use crate::body::BodyTracker;

const STATUS_PREFIX: usize = "HTTP/1.1 200".len();
const LONGEST_NAME: usize = "transfer-encoding:".len();
const CLOSE: &[u8] = b"Connection: close\r\n\r\n";

/// The most bytes that one byte of a head can turn into.
pub(crate) const MAX_EXPANSION: usize = CLOSE.len();

/// The response is not HTTP/1, has unreadable framing, or switches protocols unasked.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct BadResponse;

/// What about a request decides how its response is framed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Asked {
    Content,
    HeadOnly,
    WebSocket,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Status,
    Name,
    KeptValue,
    DroppedValue,
    Length,
    Coding,
    Body,
}

#[derive(Debug)]
pub(crate) struct Response {
    asked: Asked,
    state: State,
    status: u16,
    held: Vec<u8, LONGEST_NAME>,
    length: Option<u64>,
    /// The framing that `Transfer-Encoding` announced; after the head, the framing in force.
    body: Option<BodyTracker>,
}

impl Response {
    pub(crate) const fn new(asked: Asked) -> Self {
        Self { asked, state: State::Status, status: 0, held: Vec::new(), length: None, body: None }
    }

    /// Whether the client has had part of a head, so that no other response can take its place.
    pub(crate) fn has_begun(&self) -> bool {
        self.state != State::Status
    }

    /// Whether the origin has accepted a WebSocket.
    pub(crate) fn is_tunnel(&self) -> bool {
        self.state == State::Body && self.status == 101
    }

    /// The body, once the final head has passed.
    pub(crate) fn body(&mut self) -> Option<&mut BodyTracker> {
        self.body.as_mut().filter(|_| self.state == State::Body)
    }

    /// Reads one byte of a head, and emits what the client should get: the same head, except that a
    /// final response says `Connection: close`.
    pub(crate) fn read_head(&mut self, byte: u8, emit: &mut dyn FnMut(&[u8])) -> Result<(), BadResponse> {
        match self.state {
            State::Status => return self.read_status(byte, emit),
            State::Name => {
                self.read_name(byte, emit);
                return Ok(());
            }
            State::Length => self.read_length(byte)?,
            State::Coding => self.read_coding(byte),
            State::KeptValue | State::DroppedValue | State::Body => {}
        }
        if self.state != State::DroppedValue {
            emit(&[byte]);
        }
        if byte == b'\n' {
            self.enter(State::Name);
        }
        Ok(())
    }

    fn enter(&mut self, state: State) {
        self.held.clear();
        self.state = state;
    }

    fn read_status(&mut self, byte: u8, emit: &mut dyn FnMut(&[u8])) -> Result<(), BadResponse> {
        self.held.push(byte).map_err(|_| BadResponse)?;
        if self.held.len() < STATUS_PREFIX {
            return Ok(());
        }
        let Some([b'0' | b'1', b' ', a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9']) =
            self.held.strip_prefix(b"HTTP/1.")
        else {
            return Err(BadResponse);
        };
        self.status = u16::from(a - b'0') * 100 + u16::from(b - b'0') * 10 + u16::from(c - b'0');
        if self.status == 101 && self.asked != Asked::WebSocket {
            return Err(BadResponse);
        }
        emit(&self.held);
        self.enter(State::KeptValue);
        Ok(())
    }

    fn read_name(&mut self, byte: u8, emit: &mut dyn FnMut(&[u8])) {
        // There is room, since a full buffer is flushed below.
        let _ = self.held.push(byte);
        let is = |name: &[u8]| self.held.eq_ignore_ascii_case(name);
        let next = match byte {
            b'\n' if matches!(*self.held, [b'\r', _] | [_]) => return self.end_head(emit),
            b'\n' => State::Name,
            b':' if self.status >= 200 && (is(b"connection:") || is(b"keep-alive:")) => {
                return self.enter(State::DroppedValue);
            }
            b':' if is(b"content-length:") => {
                self.length = None;
                State::Length
            }
            b':' if is(b"transfer-encoding:") => State::Coding,
            _ if byte == b':' || self.held.is_full() => State::KeptValue,
            _ => return,
        };
        emit(&self.held);
        self.enter(next);
    }

    fn read_length(&mut self, byte: u8) -> Result<(), BadResponse> {
        if byte.is_ascii_digit() {
            let tens = self.length.unwrap_or(0).checked_mul(10);
            self.length =
                Some(tens.and_then(|tens| tens.checked_add((byte - b'0').into())).ok_or(BadResponse)?);
        } else if byte == b',' {
            // A list repeats one length (RFC 9110, section 8.6).
            self.length = None;
        } else if !byte.is_ascii_whitespace() {
            return Err(BadResponse);
        }
        Ok(())
    }

    /// Only the last coding matters: if it is not `chunked`, the body ends with the connection.
    fn read_coding(&mut self, byte: u8) {
        match byte {
            b',' => self.held.clear(),
            b'\n' if self.held.eq_ignore_ascii_case(b"chunked") => self.body = Some(BodyTracker::chunked()),
            b'\n' => self.body = Some(BodyTracker::unbounded()),
            b' ' | b'\t' | b'\r' => {}
            // A name that overflows is not `chunked` either way.
            _ => _ = self.held.push(byte),
        }
    }

    fn end_head(&mut self, emit: &mut dyn FnMut(&[u8])) {
        emit(if self.status >= 200 { CLOSE } else { b"\r\n" });
        self.body = Some(match self.status {
            101 => BodyTracker::unbounded(),
            ..200 => return *self = Self::new(self.asked),
            204 | 304 => BodyTracker::with_length(0),
            _ if self.asked == Asked::HeadOnly => BodyTracker::with_length(0),
            _ => self.body.or(self.length.map(BodyTracker::with_length)).unwrap_or(BodyTracker::unbounded()),
        });
        self.enter(State::Body);
    }
}

#[cfg(test)]
mod tests {
    use std::string::String;

    use super::*;

    fn read(asked: Asked, head: &str) -> Result<(String, Option<BodyTracker>), BadResponse> {
        let mut response = Response::new(asked);
        let mut output = String::new();
        for byte in head.bytes() {
            let before = output.len();
            response.read_head(byte, &mut |bytes| output.push_str(str::from_utf8(bytes).unwrap()))?;
            assert!(output.len() - before <= MAX_EXPANSION);
        }
        Ok((output, response.body().copied()))
    }

    #[test]
    fn only_the_connection_headers_change() {
        let head = "HTTP/1.1 200 OK\r\nCONNECTION: keep-alive\r\nA-Name-Longer-Than-The-Buffer: connection: x\r\n\
                    Keep-Alive: timeout=5\r\nConnection-Id: 7\r\n\r\n";
        let expected = "HTTP/1.1 200 OK\r\nA-Name-Longer-Than-The-Buffer: connection: x\r\n\
                        Connection-Id: 7\r\nConnection: close\r\n\r\n";
        assert_eq!(read(Asked::Content, head).unwrap().0, expected);
    }

    #[test]
    fn interim_heads_and_an_accepted_upgrade_pass_unchanged() {
        let head =
            "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 101 Go\r\nConnection: Upgrade\r\n\r\n";
        assert_eq!(read(Asked::WebSocket, head), Ok((head.into(), Some(BodyTracker::unbounded()))));
        assert_eq!(read(Asked::Content, head), Err(BadResponse));
    }

    #[test]
    fn framing_follows_rfc_9112() {
        for (asked, head, body) in [
            (Asked::Content, "200 OK\r\nContent-Length: 12 ", BodyTracker::with_length(12)),
            (Asked::Content, "200\r\nContent-Length: 7, 7\r\ncontent-length:7", BodyTracker::with_length(7)),
            (
                Asked::Content,
                "200 OK\r\nTransfer-Encoding: gzip, Chunked\r\nContent-Length: 1",
                BodyTracker::chunked(),
            ),
            (Asked::Content, "200 OK\r\nTransfer-Encoding: chunked, gzip", BodyTracker::unbounded()),
            (Asked::Content, "200 OK\nServer: bare-line-feeds", BodyTracker::unbounded()),
            (Asked::Content, "304 Not Modified\r\nContent-Length: 12", BodyTracker::with_length(0)),
            (Asked::HeadOnly, "200 OK\r\nContent-Length: 12", BodyTracker::with_length(0)),
            (Asked::WebSocket, "426 No\r\nContent-Length: 2", BodyTracker::with_length(2)),
        ] {
            assert_eq!(
                read(asked, &std::format!("HTTP/1.1 {head}\r\n\r\n")).unwrap().1,
                Some(body),
                "{head}"
            );
        }
    }

    #[test]
    fn what_is_not_http_is_an_error() {
        for head in [
            "SSH-2.0-OpenSSH\r\n",
            "HTTP/1.1 099 Low\r\n",
            "HTTP/1.1 200 OK\r\nContent-Length: -1\r\n",
            "HTTP/1.1 200 OK\r\nContent-Length: 99999999999999999999\r\n",
        ] {
            assert_eq!(read(Asked::Content, head), Err(BadResponse), "{head}");
        }
    }
}
