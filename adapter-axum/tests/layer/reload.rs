//! Changing the policy of a running guard.

use std::fs;

use adapter_axum::Guard;
use http_body_util::BodyExt;

use crate::support::*;

const BLOCK_IP: &str = "rule = [{ paths = ['/ip'], action = 'block' }]";
const ONCE: &str = "limit = [{ name = 'once', paths = ['/'], requests = '1/1h' }]";

#[tokio::test]
async fn a_reload_keeps_unchanged_counts_and_survives_a_broken_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("guard.toml");
    fs::write(&path, ONCE).unwrap();
    let guard = guard("");
    guard.set_policy(policy("").file(&path)).unwrap();
    let site = Direct::new(&guard, app());
    let statuses = async || [site.status("/").await, site.status("/ip").await];
    assert_eq!(statuses().await, [200, 200]);

    fs::write(&path, format!("{BLOCK_IP}\n{ONCE}")).unwrap();
    guard.reload().unwrap();
    assert_eq!(statuses().await, [429, 403]);

    fs::write(&path, "rule = [{ action = 'blok' }]").unwrap();
    assert!(guard.reload().unwrap_err().to_string().contains("did you mean `block`?"));
    assert!(guard.last_reload_failed());
    assert_eq!(logged("the old policy stays in force").len(), 1);
    assert_eq!(statuses().await, [429, 403]);

    fs::write(&path, ONCE.replace("1/1h", "1/2h")).unwrap();
    guard.reload().unwrap();
    assert!(!guard.last_reload_failed());
    assert_eq!(statuses().await, [200, 200], "a new rate starts a new count");
}

#[tokio::test]
async fn a_policy_that_fails_is_not_what_later_reloads_read() {
    let guard = guard(BLOCK_IP);
    guard.set_policy(policy("nonsense")).unwrap_err();
    guard.reload().unwrap();
    assert_eq!(Direct::new(&guard, app()).status("/ip").await, 403);
}

#[tokio::test(start_paused = true)]
async fn responses_under_way_outlive_their_policy() {
    let limit = "limit = [{ name = 'open', concurrent = 1 }]";
    let rules = "rule = [{ paths = ['/pit'], action = 'tarpit' }, { paths = ['/no'], action = 'block', body = 'old' }]";
    let guard = guard(&format!("{rules}\n{limit}"));
    let site = Direct::new(&guard, app());
    let (streaming, pit, page) = (site.get("/endless").await, site.get("/pit").await, site.get("/no").await);

    guard.set_policy(policy(limit)).unwrap();
    assert_eq!(page.into_body().collect().await.unwrap().to_bytes(), "old");
    assert_eq!(pit.into_body().collect().await.unwrap().to_bytes().len(), 720);
    assert_eq!(site.status("/").await, 429);
    drop(streaming);
    assert_eq!(site.status("/").await, 200);
}

#[test]
fn a_new_capacity_waits_for_a_restart() {
    let guard = guard("");
    let before = guard.table_stats().capacity;
    guard.set_policy(policy("").set("table.capacity", 100_000)).unwrap();
    assert_eq!(guard.table_stats().capacity, before);
    assert_eq!(logged("after a restart").len(), 1);
}

#[tokio::test]
async fn no_request_slips_between_two_policies() {
    let guard = Guard::new(policy(BLOCK_IP)).unwrap();
    let site = Direct::new(&guard, app());
    let reloading = std::thread::spawn(move || {
        for round in 0..30 {
            guard
                .set_policy(policy(&BLOCK_IP.replace("paths", &format!("name = 'r{round}', paths"))))
                .unwrap();
        }
    });
    while !reloading.is_finished() {
        assert_eq!(site.status("/ip").await, 403);
    }
    reloading.join().unwrap();
    assert_eq!(site.get("/ip").await.headers()["guard-rule"], "r29");
}

#[cfg(feature = "reload")]
#[tokio::test]
async fn watched_files_reload_by_themselves() {
    let dir = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| fs::write(dir.path().join(name), text).unwrap();
    let listed = |file: &str| {
        format!(
            "ranges.pests.file = '{file}'\nbaseline = {{ blocklist = ['@pests'], requests_per_minute = 'off' }}"
        )
    };
    write("guard.toml", &listed("pests.txt"));
    write("pests.txt", "192.0.2.1");
    let guard = Guard::builder(policy("").file(dir.path().join("guard.toml"))).watch_files().build().unwrap();
    let site = Direct::new(&guard, app());
    assert_eq!(site.status("/").await, 200);

    write("pests.txt", "203.0.113.0/24");
    wait_until("the list is read again", async || site.status("/").await == 403).await;

    write("guard.toml", &listed("not-there-yet.txt"));
    wait_until("the reload fails", async || guard.last_reload_failed()).await;
    assert_eq!(site.status("/").await, 403);

    write("not-there-yet.txt", "192.0.2.1");
    wait_until("the missing list is noticed", async || site.status("/").await == 200).await;
}

#[cfg(feature = "reload")]
#[tokio::test]
async fn an_edit_is_not_lost_when_another_policy_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let guard = Guard::builder(policy("").file(file.path())).watch_files().build().unwrap();
    fs::write(&file, BLOCK_IP).unwrap();
    guard.set_policy(policy("nonsense")).unwrap_err();
    let site = Direct::new(&guard, app());
    wait_until("the edit is read", async || site.status("/ip").await == 403).await;
}
