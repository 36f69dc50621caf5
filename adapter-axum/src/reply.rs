//! The engine's reply as an `http` response.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use guard_core::{Action, Filler, Verdict};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, Version};
use http_body::{Body, Frame, SizeHint};
use tokio::time::{Instant, Sleep};

use crate::Ticket;

/// Generated text is made this much at a time.
const CHUNK: usize = 16 * 1024;

/// In the extensions of every response that the guard makes: why it did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision {
    /// The name of the rule or limit.
    pub rule: String,
    /// What it did.
    pub action: Action,
}

/// `image` holds the bytes of the verdict's policy.
pub(crate) fn response(
    verdict: &Verdict<'_, '_>,
    request: &Parts,
    image: &Bytes,
    ticket: Ticket,
) -> Option<Response<ReplyBody>> {
    let reply = verdict.reply()?;
    let body = reply.body();
    let content = match (body.as_slice(), body.filler()) {
        // RFC 9110 §9.3.2. hyper leaves the body out by itself only over HTTP/1.
        _ if request.method == Method::HEAD && request.version >= Version::HTTP_2 => {
            Content::Whole(Bytes::new())
        }
        (Some(page), _) => Content::Whole(image.slice_ref(page)),
        (_, Some(text)) => Content::Generated(Box::new(Generated {
            text,
            sent: 0,
            len: body.len(),
            bytes_per_second: reply.drip().map(|drip| drip.bytes_per_second as usize),
            pause: None,
            _ticket: ticket,
        })),
        _ => {
            let mut page = vec![0; body.len()];
            body.read(0, &mut page);
            Content::Whole(page.into())
        }
    };
    let mut response = Response::new(ReplyBody(content));
    // The engine has checked statuses, names and values, so none of these conversions fails.
    *response.status_mut() = StatusCode::from_u16(reply.status()).unwrap_or(StatusCode::FORBIDDEN);
    let headers =
        reply.headers().map(|(name, value)| (HeaderName::from_bytes(name), HeaderValue::from_bytes(value)));
    response.headers_mut().extend(headers.filter_map(|(name, value)| name.ok().zip(value.ok())));
    response.extensions_mut().insert(Decision { rule: verdict.rule()?.into(), action: verdict.action() });
    Some(response)
}

/// The body of the guard's own response. A tarpit's costs a timer, and no thread.
#[derive(Debug)]
pub struct ReplyBody(Content);

#[derive(Debug)]
enum Content {
    Whole(Bytes),
    Generated(Box<Generated>),
}

#[derive(Debug)]
struct Generated {
    text: Filler,
    sent: usize,
    len: usize,
    bytes_per_second: Option<usize>,
    pause: Option<Pin<Box<Sleep>>>,
    /// A tarpit's place under its cap.
    _ticket: Ticket,
}

impl Generated {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Bytes> {
        if let Some(pause) = &mut self.pause {
            ready!(pause.as_mut().poll(cx));
        }
        let mut chunk = vec![0; self.bytes_per_second.unwrap_or(CHUNK).min(CHUNK).min(self.len - self.sent)];
        self.sent += self.text.read(self.sent, &mut chunk);
        if let Some(speed) = self.bytes_per_second {
            let until = Instant::now() + Duration::from_secs_f64(chunk.len() as f64 / speed as f64);
            self.pause.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(until))).as_mut().reset(until);
        }
        Poll::Ready(chunk.into())
    }
}

impl ReplyBody {
    fn remaining(&self) -> usize {
        match &self.0 {
            Content::Whole(bytes) => bytes.len(),
            Content::Generated(generated) => generated.len - generated.sent,
        }
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        if self.is_end_stream() {
            return Poll::Ready(None);
        }
        let chunk = match &mut self.0 {
            Content::Whole(bytes) => std::mem::take(bytes),
            Content::Generated(generated) => ready!(generated.poll_chunk(cx)),
        };
        Poll::Ready(Some(Ok(Frame::data(chunk))))
    }

    fn is_end_stream(&self) -> bool {
        self.remaining() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.remaining() as u64)
    }
}
