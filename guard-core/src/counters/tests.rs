//! Tests that need no policy.

use core::cell::Cell;
use core::sync::atomic::AtomicU64;
use std::collections::{BTreeMap, BTreeSet};
use std::string::String;
use std::vec::Vec;
use std::{format, vec};

use super::*;

const SMALL: Capacity = Capacity::new(2, 3, 2);

fn block(host: &str, rule: &str) -> Count {
    Count::new(host, rule, Action::Block, false, 1)
}

fn listed(counters: &Counters<'_, impl Word>) -> BTreeMap<String, u64> {
    let lines: Vec<_> =
        counters.counts().map(|c| (format!("{} {}", c.host(), c.rule()), c.requests)).collect();
    let map = BTreeMap::from_iter(lines.clone());
    assert_eq!(map.len(), lines.len(), "a name is listed twice");
    map
}

#[test]
fn invented_hosts_leave_room_for_named_ones() {
    let memory = vec![Cell::new(0); SMALL.words()];
    let counters = Counters::new(&memory, SMALL, 1).unwrap();
    for host in ["<b>", "a\"b", "é", &"x".repeat(254), Count::OTHER, ""] {
        counters.add(&block(host, "r"));
    }
    (0..1000).for_each(|number| counters.add(&block(&format!("h{number}"), "r")));
    for host in ["a.example", "A.Example", "b.example"] {
        counters.cell(counters.row(host.as_bytes(), true), 0).add(1);
    }
    let expected = [
        ("(none) r", 1),
        ("(other) r", 1002),
        ("a.example ", 2),
        ("b.example ", 1),
        ("h0 r", 1),
        ("h1 r", 1),
        ("h2 r", 1),
    ];
    assert_eq!(listed(&counters), expected.map(|(name, requests)| (name.into(), requests)).into());
}

#[test]
fn rules_without_room_keep_their_outcome_and_counts_can_be_copied() {
    let memory = [(); 2].map(|()| vec![Cell::new(0); SMALL.words()]);
    let [counters, copy] = [0, 1].map(|at| Counters::new(&memory[at], SMALL, at as u64).unwrap());
    for rule in ["one", "two", "three", "four"] {
        counters.add(&block("", rule));
    }
    counters.add(&Count::new("a", "one", Action::Block, true, 7));
    let others = counters.counts().filter(|count| count.rule() == Count::OTHER);
    let others: Vec<_> = others.map(|count| (count.outcome(), count.requests)).collect();
    assert_eq!(others, [(CountOutcome::Refused, 2), (CountOutcome::Observed, 7)]);
    counters.counts().for_each(|count| copy.add(&count));
    assert_eq!(listed(&copy), listed(&counters));
}

#[test]
fn every_byte_of_a_name_counts() {
    let capacity = Capacity::new(0, 1200, 0);
    let memory = vec![Cell::new(0); capacity.words()];
    let counters = Counters::new(&memory, capacity, 2).unwrap();
    let mut hosts = BTreeSet::new();
    for length in (1..=40).chain([MAX_NAME]) {
        hosts.extend((0..length).map(|at| format!("{}b{}", "a".repeat(at), "a".repeat(length - at - 1))));
    }
    for host in &hosts {
        counters.add(&block(host, ""));
        counters.add(&block(&host.to_uppercase(), ""));
    }
    assert_eq!(listed(&counters), hosts.iter().map(|host| (format!("{host} (other)"), 2)).collect());
}

#[test]
fn racing_threads_lose_nothing() {
    let capacity = Capacity::new(0, 60, 8);
    for seed in 0..20 {
        let memory: Vec<_> = (0..capacity.words()).map(|_| AtomicU64::new(0)).collect();
        let counters = Counters::new(&memory, capacity, seed).unwrap();
        let start = std::sync::Barrier::new(4);
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    start.wait();
                    (0..700)
                        .for_each(|n| counters.add(&block(&format!("h{}", n % 50), &format!("r{}", n % 7))));
                });
            }
        });
        assert_eq!(listed(&counters).into_values().collect::<Vec<_>>(), [8; 350]);
    }
}

/// A word that lets another process run just before one of its writes.
struct Interrupted<'a> {
    cell: &'a Cell<u64>,
    before_write: &'a dyn Fn(),
}

impl Word for Interrupted<'_> {
    fn get(&self) -> u64 {
        self.cell.get()
    }

    fn replace_if(&self, current: u64, new: u64) -> bool {
        (self.before_write)();
        self.cell.replace_if(current, new)
    }
}

#[test]
fn a_process_may_die_or_be_overtaken_at_any_write() {
    let count = block("a-host-of-several-words.example", "a-rule-of-several-words");
    let name = format!("{} {}", count.host(), count.rule());
    for stop_at in 0.. {
        let memory = vec![Cell::new(0); SMALL.words()];
        let other = Counters::new(&memory, SMALL, 3).unwrap();
        let writes = Cell::new(0);
        let before_write = || {
            if writes.replace(writes.get() + 1) == stop_at {
                // This is all that the others would ever see of a process that died here.
                assert_eq!(listed(&other), BTreeMap::new());
                other.add(&count);
                assert_eq!(listed(&other), [(name.clone(), 1)].into());
            }
        };
        let words: Vec<_> =
            memory.iter().map(|cell| Interrupted { cell, before_write: &before_write }).collect();
        Counters::new(&words, SMALL, 3).unwrap().add(&count);
        if writes.get() <= stop_at {
            assert!(stop_at > 10);
            break;
        }
        assert_eq!(listed(&other), [(name.clone(), 2)].into());
        assert_eq!(other.learnt.0.get(), 1);
    }
}

#[test]
fn too_little_memory_is_an_error() {
    let memory = vec![Cell::new(0); SMALL.words() - 1];
    assert_eq!(Counters::new(&memory, SMALL, 0).err(), Some(CountersTooSmall));
}

#[test]
fn metrics_escape_labels_and_keep_observed_apart() {
    let counts = [Count::new("a", "trial", Action::Limit, true, 2), block("a", "x\"\\\n")];
    let mut text = String::new();
    write_metrics(&mut text, counts.into_iter(), &crate::TableStats { live: 5, ..Default::default() })
        .unwrap();
    let samples: Vec<_> =
        text.lines().filter(|line| !line.starts_with('#') && !line.ends_with(" 0")).collect();
    let expected = [
        r#"guard_requests_total{host="a",rule="x\"\\\n",action="block",outcome="refused"} 1"#,
        r#"guard_observed_total{host="a",rule="trial",action="limit"} 2"#,
        "guard_table_entries 5",
    ];
    assert_eq!(samples, expected);
}
