//! The guard as tower middleware.

mod body;
mod future;

use std::any::Any;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::net::SocketAddr;
use std::task::{Context, Poll};

use axum::BoxError;
use axum::body::{Bytes, HttpBody};
use axum::extract::OriginalUri;
use axum::extract::connect_info::{ConnectInfo, MockConnectInfo};
use axum::serve::{IncomingStream, Listener};
use guard_core::Peer;
use http::request::Parts;
use http::{Extensions, Request, Response};
use tower_layer::Layer;
use tower_service::Service;

use crate::Guard;
use crate::guard::Judged;
use crate::request::Head;
pub use future::ResponseFuture;

impl Guard {
    /// Puts the guard in front of a router's routing and fallback, for `axum::serve`.
    ///
    /// The guard learns each peer's address from its connection. A request that passes allocates
    /// nothing unless it needs a [`Ticket`](crate::Ticket).
    pub fn protect<S>(&self, service: S) -> MakeGuarded<S> {
        MakeGuarded(self.layer(service))
    }
}

impl<S> Layer<S> for Guard {
    type Service = Guarded<S>;

    fn layer(&self, inner: S) -> Guarded<S> {
        Guarded { inner, guard: self.clone(), peer: None }
    }
}

/// Makes a [`Guarded`] service for each connection that `axum::serve` accepts.
#[derive(Clone, Debug)]
pub struct MakeGuarded<S>(Guarded<S>);

impl<S: Clone, L: Listener<Addr: 'static>> Service<IncomingStream<'_, L>> for MakeGuarded<S> {
    type Response = Guarded<S>;
    type Error = Infallible;
    type Future = Ready<Result<Guarded<S>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, stream: IncomingStream<'_, L>) -> Self::Future {
        let address: &dyn Any = stream.remote_addr();
        #[cfg(unix)]
        if address.is::<tokio::net::unix::SocketAddr>() {
            return ready(Ok(self.0.clone().with_peer(Peer::Unix)));
        }
        let peer = address.downcast_ref::<SocketAddr>().map(|&socket| socket.into());
        ready(Ok(Guarded { peer, ..self.0.clone() }))
    }
}

/// A service behind a [`Guard`].
#[derive(Clone, Debug)]
pub struct Guarded<S> {
    inner: S,
    guard: Guard,
    peer: Option<Peer>,
}

impl<S> Guarded<S> {
    /// Names the peer of all requests, for a server with an accept loop of its own.
    #[must_use]
    pub fn with_peer(self, peer: impl Into<Peer>) -> Self {
        Self { peer: Some(peer.into()), ..self }
    }
}

impl<S, RequestBody: 'static, ResponseBody> Service<Request<RequestBody>> for Guarded<S>
where
    S: Service<Request<RequestBody>, Response = Response<ResponseBody>> + Clone,
    ResponseBody: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = axum::response::Response;
    type Error = S::Error;
    type Future = ResponseFuture<S, RequestBody>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let (parts, body) = request.into_parts();
        let peer = self.peer.unwrap_or_else(|| peer_in(&parts.extensions));
        match self.guard.begin(head_of(&parts), peer) {
            Judged::Now(outcome) => ResponseFuture::new(outcome, &mut self.inner, parts, body),
            Judged::Later(pending) => {
                // The service that was polled ready goes with the request, and its clone stays.
                let clone = self.inner.clone();
                ResponseFuture::waiting(pending, std::mem::replace(&mut self.inner, clone), parts, body)
            }
        }
    }
}

#[inline]
fn head_of(parts: &Parts) -> Head<'_> {
    Head { parts, uri: parts.extensions.get().map_or(&parts.uri, |OriginalUri(uri)| uri) }
}

fn peer_in(extensions: &Extensions) -> Peer {
    let socket = extensions.get::<ConnectInfo<SocketAddr>>().map(|info| info.0);
    let socket = socket.or_else(|| extensions.get::<MockConnectInfo<SocketAddr>>().map(|info| info.0));
    socket.map_or(Peer::Unknown, Peer::from)
}
