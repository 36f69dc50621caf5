//! What handlers can extract.

use std::cell::Cell;
use std::convert::Infallible;
use std::net::IpAddr;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;

use crate::Ticket;

thread_local! {
    /// Set while the layer calls or polls the service within it. An extension would cost every
    /// request an allocation, whether or not its handler asks.
    static CLIENT: Cell<Option<IpAddr>> = const { Cell::new(None) };
}

/// The client's address, as the guard resolved it through trusted proxies.
///
/// ```
/// use adapter_axum::ClientIp;
///
/// async fn hello(ClientIp(ip): ClientIp) -> String {
///     format!("Hello, {ip}")
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClientIp(pub IpAddr);

impl ClientIp {
    /// The client of the request that is being handled, for middleware inside the guard.
    ///
    /// It does not follow work into a spawned task. Middleware that spawns its handler should put
    /// this into the request's extensions first, where the extractor also looks.
    pub fn current() -> Option<Self> {
        CLIENT.get().map(Self)
    }

    /// Makes this the current client while the result lives.
    #[inline]
    pub(crate) fn enter(self) -> Scope {
        Scope { outer: CLIENT.replace(Some(self.0)) }
    }
}

pub(crate) struct Scope {
    outer: Option<IpAddr>,
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        CLIENT.set(self.outer);
    }
}

/// A handler asked for the [`ClientIp`] on a route that no guard covers. It becomes a 500.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct NotGuarded;

impl IntoResponse for NotGuarded {
    fn into_response(self) -> Response {
        (StatusCode::INTERNAL_SERVER_ERROR, "ClientIp needs a Guard in front of this route").into_response()
    }
}

impl<S: Sync> FromRequestParts<S> for ClientIp {
    type Rejection = NotGuarded;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, NotGuarded> {
        Self::current().or_else(|| parts.extensions.get().copied()).ok_or(NotGuarded)
    }
}

impl<S: Sync> FromRequestParts<S> for Ticket {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(parts.extensions.get().cloned().unwrap_or_default())
    }
}
