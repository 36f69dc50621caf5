//! Asks the guard about each request, and does what it says.

use std::io;
use std::rc::Rc;

use adapter_axum::policy::ranges::FetchOptions;
use adapter_axum::{Action, Guard, Outcome, Peer, Verdict};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode, Version, header};
use http_body::Body as _;
use hyper::body::Incoming;

use super::Args;
use super::body::{Content, ResponseBody, plain};
use super::forward_auth::{Call, ForwardAuth};
use super::log::{self, excerpt};
use super::net::{Client, Wait};
use super::proxy::{self, Sender};

/// Reads the policy, and fetches any feed that it needs and that was never obtained.
pub(super) async fn start(args: &Args) -> anyhow::Result<Guard> {
    crate::policy::unread_file(args.policy.as_deref()).into_iter().for_each(|text| tracing::warn!("{text}"));
    let policy = crate::policy::builder(args.policy.as_deref(), args.state_dir.as_deref());
    let builder =
        Guard::builder(policy).on_verdict(log_verdict).watch_files().fetch_feeds(FetchOptions::default());
    let builder = args.redis.apply(builder)?;
    Ok(tokio::task::spawn_blocking(|| builder.build()).await??)
}

/// An error makes hyper close the connection, or reset the HTTP/2 stream, without a response.
pub(super) async fn handle(
    client: Rc<Client>,
    request: Request<Incoming>,
) -> io::Result<Response<ResponseBody>> {
    let busy = client.busy(Wait::ResponseHead);
    let (mut head, body) = request.into_parts();
    client.sends_body.set(!body.is_end_stream());
    let shared = &client.worker.shared;
    let peer = client.peer.map_or(Peer::Unix, Peer::Ip);
    // hyper leaves the body out of an answer to `HEAD` only over HTTP/1.
    let is_head_only = head.method == Method::HEAD && head.version == Version::HTTP_2;

    let response = if let Some(forward_auth) = &shared.forward_auth {
        answer_proxy(&shared.guard, forward_auth, &mut head, peer).await
    } else if let Err((status, text)) = proxy::normalize(&mut head) {
        plain(status, text)
    } else {
        match shared.guard.judge(&head, peer).await {
            Outcome::Pass { client: resolved, ticket, .. } => {
                let sender = Sender::new(resolved, shared.guard.policy().policy().client_headers());
                proxy::forward(&client, &mut head, body, &sender, ticket).await
            }
            Outcome::Reply(reply) => reply.map(Content::Reply),
            _ => return Err(io::ErrorKind::ConnectionAborted.into()),
        }
    };
    Ok(response.map(|content| ResponseBody::new(if is_head_only { Content::EMPTY } else { content }, busy)))
}

async fn answer_proxy(
    guard: &Guard,
    forward_auth: &ForwardAuth,
    head: &mut Parts,
    peer: Peer,
) -> Response<Content> {
    let is_direct = match forward_auth.read(head, guard.policy().policy().trusts(peer)) {
        Call::Subrequest => false,
        Call::Direct => true,
        Call::Answered(response) => return *response,
    };
    match guard.judge(head, peer).await {
        Outcome::Pass { .. } if is_direct => {
            plain(StatusCode::NOT_FOUND, "The policy serves no such file.\n")
        }
        Outcome::Pass { .. } => plain(StatusCode::OK, ""),
        Outcome::Reply(reply) if is_direct => reply.map(Content::Reply),
        Outcome::Reply(reply) => forward_auth.refuse(*reply),
        _ => ForwardAuth::drop_client(),
    }
}

/// Only a real refusal says "refused", because tools such as fail2ban act on that word.
fn log_verdict(verdict: &Verdict<'_, '_>, head: &Parts) {
    let (message, rule, action, reply) = match (verdict.action(), verdict.observed()) {
        (Action::Pass | Action::Allow | Action::Serve, None) => return,
        (Action::Pass | Action::Allow | Action::Serve, Some((rule, action))) => {
            ("observed", Some(rule), action, None)
        }
        (Action::Challenge, _) => ("challenged", verdict.rule(), Action::Challenge, verdict.reply()),
        (action, _) => ("refused", verdict.rule(), action, verdict.reply()),
    };
    if !log::REFUSALS.allows() {
        return;
    }
    let agent = head.headers.get(header::USER_AGENT).map(|agent| excerpt(agent.as_bytes()));
    tracing::info!(
        client = %verdict.client().ip(),
        rule,
        action = action.as_str(),
        status = reply.map(|reply| reply.status()),
        method = &*excerpt(head.method.as_str().as_bytes()),
        host = &*excerpt(verdict.host()),
        // Without the query, which may hold secrets.
        path = &*excerpt(head.uri.path().as_bytes()),
        agent = agent.as_deref(),
        "{message}",
    );
}
