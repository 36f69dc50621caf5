//! Judges one request, and turns the verdict into `http` types.

use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use guard_core::{Client, ClientSource, Context, Engine, Needs, Peer, Verdict};
use http::Response;
use http::request::Parts;

#[cfg(feature = "redis")]
pub(crate) use super::pending::Pending;
use super::{Active, Guard};
use crate::reply::{self, ReplyBody};
use crate::request::Head;
use crate::ticket::Ticket;

/// What a server does with a request.
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// Serve it, and keep the ticket until the response or WebSocket ends.
    #[non_exhaustive]
    Pass {
        /// Who asked.
        client: Client,
        /// The request's place in the limits.
        ticket: Ticket,
    },
    /// Send this in its place. Its extensions hold a [`Decision`](crate::Decision).
    Reply(Box<Response<ReplyBody>>),
    /// Close the connection without a response.
    Drop,
}

pub(crate) enum Judged {
    Now(Outcome),
    /// Poll it until it is ready, then finish it with the same request.
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    Later(Box<Pending>),
}

/// Without a shared store no request waits.
#[cfg(not(feature = "redis"))]
pub(crate) enum Pending {}

#[cfg(not(feature = "redis"))]
impl Pending {
    pub(crate) fn poll(&mut self, _: &mut std::task::Context<'_>) -> std::task::Poll<()> {
        match *self {}
    }

    pub(crate) fn finish(self, _: Head<'_>) -> Outcome {
        match self {}
    }
}

impl Guard {
    /// Judges and counts a request, for servers that do not use the layer.
    ///
    /// It waits only if limits are kept in a shared store.
    pub async fn judge(&self, request: &Parts, peer: Peer) -> Outcome {
        let head = Head { parts: request, uri: &request.uri };
        let mut pending = match self.begin(head, peer) {
            Judged::Now(outcome) => return outcome,
            Judged::Later(pending) => pending,
        };
        std::future::poll_fn(|cx| pending.poll(cx)).await;
        pending.finish(head)
    }

    #[inline]
    pub(crate) fn begin(&self, head: Head<'_>, peer: Peer) -> Judged {
        #[cfg(feature = "redis")]
        if let Some(store) = &self.0.redis {
            return self.judge_shared(store, head, peer);
        }
        Judged::Now(self.judge_locally(head, peer))
    }

    #[inline]
    fn judge_locally(&self, head: Head<'_>, peer: Peer) -> Outcome {
        let active = self.0.active.load();
        let policy = active.compiled.policy();
        let context = self.context(policy.needs(), peer);
        let (verdict, holds) =
            Engine::new(policy, &active.secrets).judge(&head, &context, self.0.memory.table());
        let ticket = Ticket::new(self, holds, verdict.passes().then(|| policy.needs()), context.now);
        self.conclude(&active, &verdict, head.parts, peer, ticket)
    }

    #[inline]
    pub(super) fn context(&self, needs: Needs, peer: Peer) -> Context {
        let mut context = Context::new(peer, self.now());
        context.signals = self.0.gauges.read(needs, context.now);
        if needs.dice {
            context.dice = fastrand::u64(..);
        }
        if needs.passes {
            context.unix_time = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
        }
        context
    }

    #[inline]
    pub(super) fn conclude(
        &self,
        active: &Active,
        verdict: &Verdict<'_, '_>,
        request: &Parts,
        peer: Peer,
        ticket: Ticket,
    ) -> Outcome {
        self.0.memory.counters().record(verdict);
        if peer == Peer::Unknown || verdict.client().source() == ClientSource::Fallback {
            self.warn_of(peer);
        }
        if !verdict.passes() || verdict.observed().is_some() {
            (self.0.hook)(verdict, request);
        }
        if verdict.passes() {
            return Outcome::Pass { client: verdict.client(), ticket };
        }
        #[cfg(feature = "admin")]
        self.0.offenders.get().into_iter().for_each(|offenders| offenders.record(verdict, request));
        reply::response(verdict, request, &active.image, ticket)
            .map_or(Outcome::Drop, |response| Outcome::Reply(response.into()))
    }

    #[cold]
    fn warn_of(&self, peer: Peer) {
        if self.0.warned_of_peer.load(Relaxed) || self.0.warned_of_peer.swap(true, Relaxed) {
            return;
        }
        match peer {
            Peer::Unknown => tracing::warn!(
                "the peer's address is unknown, so forwarding headers are believed, and requests without them \
                 count as one client, 0.0.0.0; use `Guard::protect` or `into_make_service_with_connect_info::<SocketAddr>()`"
            ),
            _ => tracing::warn!(
                "a request came over a unix socket with no forwarded address, and all such requests count as \
                 127.0.0.1; have the proxy set X-Forwarded-For"
            ),
        }
    }
}
