//! Streams one passed request to the origin, and its response back.

use embassy_net::tcp::State;
use embassy_time::{Duration, Instant};

use super::forward::Forward;
use super::socket::{CHUNK, Input, Socket};
use super::{GatewayConfig, Round};
use crate::answer::{Answer, Content, Fault};
use crate::body::BodyTracker;
use crate::permit::Permit;
use crate::response::{Asked, BadResponse, MAX_EXPANSION, Response};
use crate::window::Window;

pub(super) struct Relay<'a> {
    permit: Permit<'a>,
    /// The head, until all of it has gone to the origin.
    head: Option<Forward>,
    request: BodyTracker,
    response: Response,
    /// The client has sent more than its request.
    has_surplus: bool,
}

pub(super) enum Ending {
    /// The client has all that the origin sent.
    Complete { client_may_send: bool },
    /// The client has had no response, and gets this one.
    Answer(Answer),
    /// A response broke off, which only a reset can tell the client.
    Broken,
}

impl<'a> Relay<'a> {
    pub(super) fn new(head: Forward, permit: Permit<'a>) -> Self {
        Self {
            head: Some(head),
            request: permit.body(),
            response: Response::new(permit.asked),
            has_surplus: false,
            permit,
        }
    }

    /// Moves a chunk each way, and returns whether any byte moved.
    #[inline(never)] // keeps the chunk off the stack while a head is judged
    pub(super) fn step(
        &mut self,
        client: &mut Socket<'_>,
        origin: &mut Socket<'_>,
        round: &mut Round<'_, 'a, '_>,
    ) -> Result<bool, Ending> {
        let mut chunk = [0; CHUNK];
        let sent = self.upload(client, origin, round, &mut chunk).map_err(|fault| self.fail(fault))?;
        Ok(self.download(client, origin, round, &mut chunk)? || sent)
    }

    fn upload(
        &mut self,
        client: &mut Socket<'_>,
        origin: &mut Socket<'_>,
        round: &mut Round<'_, 'a, '_>,
        chunk: &mut [u8; CHUNK],
    ) -> Result<bool, Fault> {
        if self.response.is_tunnel() && self.request.is_complete() {
            self.request = BodyTracker::unbounded();
            self.permit.upgraded();
        }
        let chunk = &mut chunk[..origin.room(round.cx)];
        let (had_head, mut length) = (self.head.is_some(), Ok(0));
        let input = match &mut self.head {
            Some(_) if chunk.is_empty() => return Ok(false),
            Some(head) => {
                let input = client.read(round.cx, &mut |received| {
                    let filled = head.read(received, chunk);
                    length = Ok(filled);
                    if filled < chunk.len() { self.permit.head_len() } else { 0 }
                });
                self.head.take_if(|_| length != Ok(chunk.len()));
                input
            }
            // These bytes are frames if the origin accepts the WebSocket, and unjudged requests if not.
            None if self.request.is_complete()
                && self.permit.asked == Asked::WebSocket
                && self.response.body().is_none() =>
            {
                client.read(round.cx, &mut |_| 0)
            }
            None if self.request.is_complete() => {
                self.has_surplus |= client.can_recv();
                client.discard(round.cx)
            }
            None => client.read(round.cx, &mut |received| {
                length = self.request.advance(&received[..received.len().min(chunk.len())]);
                copy(received, chunk, length.unwrap_or(0))
            }),
        };
        if input == Input::Closed {
            // Whether a half-closed client still wants its response is the origin's to say.
            origin.close();
        }
        let length = length.map_err(|_| Fault::Body)?;
        if length > 0 {
            origin.write(&chunk[..length], round.cx);
            self.permit.record_upload(round.now);
        }
        // The last piece of a head can be empty.
        Ok(length > 0 || had_head)
    }

    fn download(
        &mut self,
        client: &mut Socket<'_>,
        origin: &mut Socket<'_>,
        round: &mut Round<'_, 'a, '_>,
        chunk: &mut [u8; CHUNK],
    ) -> Result<bool, Ending> {
        let chunk = &mut chunk[..client.room(round.cx)];
        let is_content = self.response.body().is_some();
        let mut moved = Ok((0, 0));
        let input = origin.read(round.cx, &mut |received| {
            moved = translate(&mut self.response, received, chunk);
            moved.as_ref().map_or(0, |&(taken, _)| taken)
        });
        let (taken, length) = moved.map_err(|BadResponse| self.fail(Fault::BadResponse))?;
        if taken > 0 {
            client.write(&chunk[..length], round.cx);
            self.permit.record_sent(if is_content { length } else { 0 }, round.now);
        }
        let complete = Ending::Complete { client_may_send: self.has_surplus || !self.request.is_complete() };
        match (input, self.response.body()) {
            (_, Some(body)) if body.is_complete() => Err(complete),
            (Input::Data | Input::Pending, _) => Ok(taken > 0),
            // If that cuts the body short, the client sees it by the framing.
            (Input::Closed, Some(_)) => Err(complete),
            _ if self.head.is_some() => Err(self.fail(Fault::OriginDown)),
            _ => Err(self.fail(Fault::BadResponse)),
        }
    }

    pub(super) fn timeout(&self, origin: &Socket<'_>, config: &GatewayConfig) -> Duration {
        match origin.state() {
            State::SynSent => config.connect_timeout,
            _ if self.response.is_tunnel() => config.websocket_timeout,
            _ => config.idle_timeout,
        }
    }

    pub(super) fn time_out(&mut self, origin: &Socket<'_>, now: Instant) -> Ending {
        if !self.request.is_complete() && origin.may_send() && origin.send_queue() == 0 {
            return self.fail(Fault::SlowClient);
        }
        // An origin that never answers is slow too.
        self.permit.record_sent(0, now);
        self.fail(if origin.state() == State::SynSent { Fault::OriginDown } else { Fault::SlowOrigin })
    }

    fn fail(&self, fault: Fault) -> Ending {
        if self.response.has_begun() {
            return Ending::Broken;
        }
        Ending::Answer(Answer::new(Content::Fault(fault), self.permit.asked == Asked::HeadOnly))
    }
}

/// Fills `chunk` with what the client gets for `received`. Returns the bytes taken and the bytes made.
fn translate(
    response: &mut Response,
    received: &[u8],
    chunk: &mut [u8],
) -> Result<(usize, usize), BadResponse> {
    if let Some(body) = response.body() {
        let offered = &received[..received.len().min(chunk.len())];
        let length = body.advance(offered).unwrap_or_else(|_| {
            // Nothing follows this response, so a client may make of sloppy chunks what it can.
            *body = BodyTracker::unbounded();
            offered.len()
        });
        return Ok((copy(received, chunk, length), length));
    }
    let room = chunk.len();
    let mut window = Window::new(0, chunk);
    let mut taken = 0;
    for &byte in received {
        if window.filled() + MAX_EXPANSION > room || response.body().is_some() {
            break;
        }
        response.read_head(byte, &mut |bytes| window.push(&[bytes]))?;
        taken += 1;
    }
    Ok((taken, window.filled()))
}

fn copy(from: &[u8], to: &mut [u8], length: usize) -> usize {
    to[..length].copy_from_slice(&from[..length]);
    length
}
