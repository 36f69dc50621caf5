//! The layer's future, which is boxed only while it waits for a shared store.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::BoxError;
use axum::body::{Body, Bytes, HttpBody};
use http::header::{CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use tower_service::Service;

use super::body::{Abort, Counted, Upload};
use super::head_of;
use crate::guard::Pending;
use crate::reply::ReplyBody;
use crate::{ClientIp, Outcome, Ticket};

pin_project_lite::pin_project! {
    /// The response of a [`Guarded`](crate::Guarded) service.
    pub struct ResponseFuture<S: Service<Request<B>>, B> {
        #[pin]
        state: State<S::Future, Waiting<S, B>>,
    }
}

pin_project_lite::pin_project! {
    #[project = Projected]
    enum State<F, W> {
        Waiting { waiting: Option<Box<W>> },
        Passed { #[pin] inner: F, client: ClientIp, ticket: Unanswered, is_connect: bool },
        // With no response, the request is dropped.
        Answered { response: Option<Box<Response<ReplyBody>>> },
    }
}

struct Waiting<S, B> {
    pending: Box<Pending>,
    service: S,
    parts: Parts,
    body: B,
}

/// The ticket of a request whose response has not begun.
struct Unanswered(Ticket);

impl Drop for Unanswered {
    /// An origin that hangs until its clients give up is slow, though it never answers. A shorter wait
    /// says nothing about it.
    #[inline]
    fn drop(&mut self) {
        if let Some(waited) = self.0.age().filter(|&waited| waited >= Duration::from_secs(1)) {
            self.0.record_latency(waited);
        }
    }
}

impl<S: Service<Request<B>>, B: 'static> ResponseFuture<S, B> {
    pub(super) fn waiting(pending: Box<Pending>, service: S, parts: Parts, body: B) -> Self {
        Self { state: State::Waiting { waiting: Some(Box::new(Waiting { pending, service, parts, body })) } }
    }

    #[inline(never)] // off the path of a guard without a shared store
    fn resume(waiting: &mut Option<Box<Waiting<S, B>>>, cx: &mut Context<'_>) -> Poll<Self> {
        const HELD: &str = "the request is held until the state changes";
        ready!(waiting.as_mut().expect(HELD).pending.poll(cx));
        let Waiting { pending, mut service, parts, body } = *waiting.take().expect(HELD);
        let outcome = pending.finish(head_of(&parts));
        Poll::Ready(Self::new(outcome, &mut service, parts, body))
    }

    #[inline(always)] // or the request and the future are copied once more
    pub(super) fn new(outcome: Outcome, service: &mut S, mut parts: Parts, mut body: B) -> Self {
        let state = match outcome {
            Outcome::Pass { client, ticket } => {
                if !ticket.is_empty() {
                    parts.extensions.insert(ticket.clone());
                }
                if ticket.is_timed() {
                    Upload::wrap(&mut body, &ticket);
                }
                let ticket = Unanswered(ticket);
                let (client, is_connect) = (ClientIp(client.ip()), parts.method == Method::CONNECT);
                let _scope = client.enter();
                let inner = service.call(Request::from_parts(parts, body));
                return Self { state: State::Passed { inner, client, ticket, is_connect } };
            }
            Outcome::Reply(response) => State::Answered { response: Some(response) },
            Outcome::Drop => State::Answered { response: None },
        };
        Self { state }
    }
}

impl<S, B: 'static, ResponseBody> Future for ResponseFuture<S, B>
where
    S: Service<Request<B>, Response = Response<ResponseBody>>,
    ResponseBody: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Output = Result<Response<Body>, S::Error>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(Ok(match self.as_mut().project().state.project() {
            Projected::Waiting { waiting } => {
                let judged = ready!(Self::resume(waiting, cx));
                self.set(judged);
                return self.poll(cx);
            }
            Projected::Passed { inner, client, ticket: Unanswered(ticket), is_connect } => {
                let _scope = client.enter();
                let response = ready!(inner.poll(cx))?;
                if ticket.is_empty() {
                    response.map(Body::new)
                } else {
                    counted(response.map(Body::new), std::mem::take(ticket), *is_connect)
                }
            }
            Projected::Answered { response } => {
                response.take().map_or_else(dropped, |reply| reply.map(Body::new))
            }
        }))
    }
}

fn counted(response: Response<Body>, ticket: Ticket, is_connect: bool) -> Response<Body> {
    ticket.age().into_iter().for_each(|age| ticket.record_latency(age));
    if response.status() == StatusCode::SWITCHING_PROTOCOLS || (is_connect && response.status().is_success())
    {
        ticket.upgraded();
        ticket.warn_unless_kept();
        return response;
    }
    response.map(|body| Body::new(Counted { body, ticket }))
}

/// A service cannot close its connection. But hyper closes an HTTP/1 one, or resets an HTTP/2 stream,
/// with the head unsent when the body fails at once. For `HEAD`, whose body it never reads, it does so
/// when a length is followed by a transfer coding.
fn dropped() -> Response<Body> {
    let mut response = Response::new(Body::new(Abort));
    *response.status_mut() = StatusCode::FORBIDDEN;
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response.headers_mut().insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
    response.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    response
}
