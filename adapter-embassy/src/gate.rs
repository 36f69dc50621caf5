//! The gate for firmware that serves HTTP itself, on an async stream.

use core::fmt;
use core::net::IpAddr;
use core::ops::Range;

use embassy_time::{Duration, Instant, with_timeout};
use embedded_io_async::{ErrorKind, ErrorType, Read, Write};
use guard_core::{Action, Head, ScanError};

use crate::answer::{Answer, Fault};
use crate::body::BodyTracker;
use crate::guard::{Guard, HeadWatch, Outcome};
use crate::permit::Permit;
use crate::response::Response;

/// Judges each request on one connection, and hands those that pass to the firmware's own server.
///
/// ```
/// # use adapter_embassy::{Gate, Guard};
/// # use embassy_net::tcp::TcpSocket;
/// # use embedded_io_async::Write;
/// async fn serve<'a>(guard: &'a Guard<'a>, socket: &mut TcpSocket<'_>, buffer: &mut [u8; 4096]) {
///     if let Some(peer) = socket.remote_endpoint() {
///         let mut gate = Gate::new(guard, &mut *socket, peer.addr.into(), buffer);
///         while let Ok(mut request) = gate.next().await {
///             // Reading `request` gives its head and body, and then ends.
///             let _ = request.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await;
///         }
///     }
///     socket.close();
///     let _ = embassy_time::with_timeout(embassy_time::Duration::from_secs(5), socket.flush()).await;
/// }
/// ```
pub struct Gate<'a, 'b, S> {
    guard: &'a Guard<'a>,
    peer: IpAddr,
    timeout: Duration,
    input: Input<'b, S>,
    is_finished: bool,
}

/// The stream, what has been read ahead, and how much of it has been judged.
struct Input<'b, S> {
    stream: S,
    buffer: &'b mut [u8],
    unread: Range<usize>,
    head_left: usize,
    body: BodyTracker,
}

/// Why a connection yields no more. Close it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum GateError<E> {
    /// The connection has ended, or can carry no further request.
    Closed,
    /// The head did not arrive in time.
    TimedOut,
    /// The policy stopped the request. Its reply, if the action has one, has been written.
    Stopped(Action),
    /// The head is malformed or larger than the buffer. A reply has been written.
    MalformedHead(ScanError),
    /// A chunked body is malformed.
    MalformedBody,
    /// The stream failed.
    Io(E),
}

impl<'a, 'b, S: Read + Write> Gate<'a, 'b, S> {
    /// A gate on `stream`, whose other end is `peer`. A head larger than `buffer` gets 431.
    pub fn new(guard: &'a Guard<'a>, stream: S, peer: IpAddr, buffer: &'b mut [u8]) -> Self {
        let input = Input { stream, buffer, unread: 0..0, head_left: 0, body: BodyTracker::with_length(0) };
        Self { guard, peer, timeout: Duration::from_secs(10), input, is_finished: false }
    }

    /// How long a client has to send a head, and to take a refusal. The default is 10 seconds.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Skips what is unread of the last request, then reads and judges the next.
    pub async fn next(&mut self) -> Result<Admitted<'_, 'a, 'b, S>, GateError<S::Error>> {
        if core::mem::replace(&mut self.is_finished, true) || self.input.body.is_unbounded() {
            return Err(GateError::Closed);
        }
        let mut watch = HeadWatch::default();
        let (error, answer) = match with_timeout(self.timeout, self.read_and_judge(&mut watch)).await {
            Ok(Ok(Outcome::Passed(permit))) => {
                self.is_finished = false;
                (self.input.head_left, self.input.body) = (permit.head_len(), permit.body());
                let response = Some(Response::new(permit.asked));
                return Ok(Admitted { input: &mut self.input, permit, response });
            }
            Ok(Ok(Outcome::Stopped(action, answer))) => (GateError::Stopped(action), answer),
            Ok(Err(GateError::MalformedHead(error))) => {
                (GateError::MalformedHead(error), Some(Fault::Head(error).into()))
            }
            Ok(Err(error)) => (error, None),
            Err(_) => (GateError::TimedOut, watch.has_begun().then(|| Fault::SlowClient.into())),
        };
        if let Some(answer) = answer {
            // The caller closes the connection either way, and is better told why than that this failed.
            let _ = with_timeout(self.timeout, self.send(answer)).await;
        }
        Err(error)
    }

    async fn read_and_judge(&mut self, watch: &mut HeadWatch) -> Result<Outcome<'a>, GateError<S::Error>> {
        let input = &mut self.input;
        while !input.take(usize::MAX).await?.is_empty() {}
        input.buffer.copy_within(input.unread.clone(), 0);
        input.unread = 0..input.unread.len();
        loop {
            let judge = |head: &Head<'_>| self.guard.judge(head, self.peer, Instant::now());
            let scanned = watch.scan(&input.buffer[input.unread.clone()], input.buffer.len(), judge);
            if let Some(outcome) = scanned.map_err(GateError::MalformedHead)? {
                return Ok(outcome);
            }
            match input.stream.read(&mut input.buffer[input.unread.end..]).await.map_err(GateError::Io)? {
                0 => return Err(GateError::Closed),
                length => input.unread.end += length,
            }
        }
    }

    async fn send(&mut self, mut answer: Answer) -> Result<(), S::Error> {
        let Input { stream, buffer, .. } = &mut self.input;
        while let Ok(length @ 1..) = answer.read(self.guard, buffer) {
            stream.write_all(&buffer[..length]).await?;
        }
        stream.flush().await
    }
}

impl<S: Read> Input<'_, S> {
    /// Up to `wanted` bytes of the current request, and none at its end.
    async fn take(&mut self, wanted: usize) -> Result<&[u8], GateError<S::Error>> {
        if wanted == 0 || (self.head_left == 0 && self.body.is_complete()) {
            return Ok(&[]);
        }
        if self.unread.is_empty() {
            self.unread = 0..self.stream.read(self.buffer).await.map_err(GateError::Io)?;
            if self.unread.is_empty() && !self.body.is_unbounded() {
                return Err(GateError::Closed);
            }
        }
        let offered = &self.buffer[self.unread.start..][..self.unread.len().min(wanted)];
        let length = match self.head_left {
            0 => self.body.advance(offered).map_err(|_| GateError::MalformedBody)?,
            head_left => head_left.min(offered.len()),
        };
        self.head_left = self.head_left.saturating_sub(length);
        self.unread.start += length;
        Ok(&offered[..length])
    }
}

/// One request that has passed, as a stream.
///
/// Reading gives the request as it was sent, and ends with its body, so a server cannot reach a
/// request that has not been judged. Once `101` has been written in answer to a WebSocket upgrade,
/// reading goes on to the end of the connection. What is written counts towards byte limits. Drop
/// it when the response has ended.
pub struct Admitted<'g, 'a, 'b, S> {
    input: &'g mut Input<'b, S>,
    permit: Permit<'a>,
    /// Follows what is written, until the head has ended.
    response: Option<Response>,
}

impl<S> Admitted<'_, '_, '_, S> {
    /// The client's address. Believe this, and no forwarding header in the request.
    pub fn client(&self) -> IpAddr {
        self.permit.client()
    }

    fn note_written(&mut self, mut written: &[u8]) {
        while let (Some(response), [byte, rest @ ..]) = (&mut self.response, written) {
            written = rest;
            if response.read_head(*byte, &mut |_| {}).is_err() || response.body().is_some() {
                if response.is_tunnel() {
                    self.input.body = BodyTracker::unbounded();
                    self.permit.upgraded();
                }
                self.response = None;
            }
        }
        self.permit.record_sent(written.len(), Instant::now());
    }
}

impl<S: ErrorType> ErrorType for Admitted<'_, '_, '_, S> {
    type Error = GateError<S::Error>;
}

impl<S: Read> Read for Admitted<'_, '_, '_, S> {
    async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Self::Error> {
        let taken = self.input.take(buffer.len()).await?;
        buffer[..taken.len()].copy_from_slice(taken);
        self.permit.record_upload(Instant::now());
        Ok(taken.len())
    }
}

impl<S: Write> Write for Admitted<'_, '_, '_, S> {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, Self::Error> {
        let length = self.input.stream.write(bytes).await.map_err(GateError::Io)?;
        self.note_written(&bytes[..length]);
        Ok(length)
    }

    async fn flush(&mut self) -> Result<(), Self::Error> {
        self.input.stream.flush().await.map_err(GateError::Io)
    }
}

impl<S> fmt::Debug for Gate<'_, '_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gate").field("peer", &self.peer).finish_non_exhaustive()
    }
}

impl<S> fmt::Debug for Admitted<'_, '_, '_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admitted").field("client", &self.client()).finish_non_exhaustive()
    }
}

impl<E: fmt::Display> fmt::Display for GateError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closed => f.write_str("the connection has ended"),
            Self::TimedOut => f.write_str("the request did not arrive in time"),
            Self::Stopped(action) => write!(f, "the policy stopped the request: {}", action.as_str()),
            Self::MalformedHead(error) => error.fmt(f),
            Self::MalformedBody => f.write_str("a malformed chunked body"),
            Self::Io(error) => error.fmt(f),
        }
    }
}

impl<E: core::error::Error> core::error::Error for GateError<E> {}

impl<E: embedded_io_async::Error> embedded_io_async::Error for GateError<E> {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::Closed => ErrorKind::ConnectionAborted,
            Self::TimedOut => ErrorKind::TimedOut,
            Self::Stopped(_) => ErrorKind::PermissionDenied,
            Self::MalformedHead(_) | Self::MalformedBody => ErrorKind::InvalidData,
            Self::Io(error) => error.kind(),
        }
    }
}

#[cfg(feature = "defmt")]
impl<E: fmt::Display> defmt::Format for GateError<E> {
    fn format(&self, f: defmt::Formatter<'_>) {
        defmt::write!(f, "{}", defmt::Display2Format(self));
    }
}
