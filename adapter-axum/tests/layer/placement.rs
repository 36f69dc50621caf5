//! Where the guard stands in an application, and what it tells the code around it.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use adapter_axum::{Action, Decision, Guard, Outcome, Peer};
use axum::ServiceExt;
use axum::extract::{ConnectInfo, Request};
use axum::response::Response;
use axum::routing::get;
use tower::{Layer, Service};

use crate::support::*;

const SECRET_PATHS: &str = r#"rule = [{ name = "secret", paths = ["/api/secret*"], action = "block" }]"#;

#[tokio::test]
async fn protect_stands_before_routing_and_fallbacks() {
    for app in [app(), app().fallback(async || (http::StatusCode::NOT_FOUND, "custom"))] {
        let address = serve!(guard("baseline.requests_per_minute = 3").protect(app));
        assert_eq!(fetch(address, "/", BOT).await.status(), 403);
        assert_eq!(fetch(address, "/missing", BOT).await.status(), 403);

        assert_eq!(fetch(address, "/", "").await.body(), "home");
        assert_eq!(fetch(address, "/missing", "").await.status(), 404);
        let stream = tokio::net::TcpStream::connect(address).await.unwrap();
        assert_eq!(exchange(stream, &head("DELETE /", "Connection: close\r\n")).await.status(), 405);
        assert_eq!(fetch(address, "/", "").await.status(), 429, "the 404 and the 405 were charged");
    }
    assert_eq!(logged("WARN"), [""; 0]);
}

#[tokio::test]
async fn a_router_layer_covers_the_fallback_and_counts_each_request_once() {
    let app = app().layer(guard("baseline.requests_per_minute = 2"));
    let address = serve!(app.into_make_service_with_connect_info::<SocketAddr>());
    assert_eq!(fetch(address, "/missing", BOT).await.status(), 403);
    assert_eq!(fetch(address, "/missing", "").await.status(), 404);
    assert_eq!(fetch(address, "/ip", "").await.body(), "127.0.0.1");
    assert_eq!(fetch(address, "/", "").await.status(), 429);
    assert_eq!(logged("WARN"), [""; 0]);
}

#[tokio::test]
async fn a_nested_router_is_judged_by_the_whole_path() {
    let api = || app().route("/secret", get(async || "secret")).layer(guard(SECRET_PATHS));
    for app in [app().nest("/api", api()), app().nest_service("/api", api())] {
        let address = serve!(app.into_make_service_with_connect_info::<SocketAddr>());
        assert_eq!(fetch(address, "/api/secret?page=1", "").await.status(), 403);
        assert_eq!(fetch(address, "/api/ip", "").await.body(), "127.0.0.1");
        assert_eq!(fetch(address, "/api/ip", BOT).await.status(), 403);
        assert_eq!(fetch(address, "/", BOT).await.body(), "home", "the outer routes are not guarded");
    }
}

#[tokio::test]
async fn wrapping_the_router_keeps_connect_info_for_handlers() {
    let peer = async |ConnectInfo(peer): ConnectInfo<SocketAddr>| peer.ip().to_string();
    let guarded = guard("").layer(app().route("/peer", get(peer)));
    let address = serve!(ServiceExt::<Request>::into_make_service_with_connect_info::<SocketAddr>(guarded));
    assert_eq!(fetch(address, "/peer", "").await.body(), "127.0.0.1");
    assert_eq!(fetch(address, "/missing", BOT).await.status(), 403);
    assert_eq!(logged("WARN"), [""; 0]);
}

#[tokio::test]
async fn http2_is_judged_by_its_authority() {
    let guard = guard(r#"rule = [{ hosts = ["closed.example"], action = "block" }]"#);
    let mut client = http2(serve!(guard.protect(app()))).await;
    assert_eq!(client.send_request(request("http://Closed.example:80/")).await.unwrap().status(), 403);
    assert_eq!(client.send_request(request("http://open.example/")).await.unwrap().status(), 200);
}

#[tokio::test]
async fn outer_middleware_can_tell_a_refusal_from_the_applications_own() {
    let app = app().route("/own", get(async || http::StatusCode::FORBIDDEN));
    let site = Direct::new(&guard(SECRET_PATHS), app);
    let refused = site.get("/api/secret").await;
    let decided = refused.extensions().get::<Decision>().unwrap();
    assert_eq!((decided.rule.as_str(), decided.action), ("secret", Action::Block));
    assert_eq!(site.get("/own").await.extensions().get::<Decision>(), None);
    assert_eq!(logged("client=203.0.113.1 rule=\"secret\" action=block").len(), 1);
}

#[tokio::test]
async fn the_hook_hears_of_refused_and_observed_requests_only() {
    let text = r#"rule = [{ name = "no", paths = ["/no"], action = "block" },
        { name = "trial", paths = ["/ip"], action = "block", observe = true }]"#;
    let heard = Arc::new(Mutex::new(Vec::new()));
    let notes = heard.clone();
    let guard = Guard::builder(policy(text)).on_verdict(move |verdict, request| {
        let rule = verdict.rule().or(verdict.observed().map(|(rule, _)| rule));
        notes.lock().unwrap().push(format!("{} {}", request.uri, rule.unwrap()));
    });
    let site = Direct::new(&guard.build().unwrap(), app());
    assert_eq!([site.status("/").await, site.status("/no").await, site.status("/ip").await], [200, 403, 200]);
    assert_eq!(*heard.lock().unwrap(), ["/no no", "/ip trial"]);
}

#[tokio::test]
async fn judge_serves_a_server_without_the_layer() {
    let guard =
        guard(r#"rule = [{ paths = ["/drop"], action = "drop" }, { paths = ["/no"], action = "block" }]"#);
    let peer = Peer::from(SocketAddr::from(([203, 0, 113, 9], 1)));
    let judge = async |target| guard.judge(&request(target).into_parts().0, peer).await;
    assert!(
        matches!(judge("/").await, Outcome::Pass { client, .. } if client.ip().to_string() == "203.0.113.9")
    );
    assert!(matches!(judge("/no").await, Outcome::Reply(reply) if reply.status() == 403));
    assert!(matches!(judge("/drop").await, Outcome::Drop));
}

#[tokio::test]
async fn readiness_and_errors_are_the_inner_services() {
    #[derive(Clone)]
    struct Failing(Poll<Result<(), &'static str>>);
    impl Service<Request> for Failing {
        type Response = Response;
        type Error = &'static str;
        type Future = std::future::Ready<Result<Response, &'static str>>;

        fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), &'static str>> {
            self.0
        }

        fn call(&mut self, _: Request) -> Self::Future {
            std::future::ready(Err("broken"))
        }
    }
    let guard = guard("limit = [{ concurrent = 1 }]");
    for readiness in [Poll::Pending, Poll::Ready(Err("closed")), Poll::Ready(Ok(()))] {
        let mut service = guard.layer(Failing(readiness));
        assert_eq!(service.poll_ready(&mut Context::from_waker(Waker::noop())), readiness);
        // Each failure must free its place, or the next would be a 429.
        assert_eq!(service.call(request("/")).await.unwrap_err(), "broken");
    }
}

#[test]
fn a_broken_policy_is_an_error_that_names_the_place() {
    let error = Guard::new(policy("[baseline]\nblock_bot = true")).unwrap_err();
    assert!(format!("{error:?}").contains("did you mean `block_bots`?"), "{error:?}");
    assert!(error.to_string().contains("2:1"), "{error}");
}
