//! The table and the counters under loom, which tries the orders in which threads can meet.

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use guard_core::counters::{Capacity, Count, Counters};
use guard_core::{Action, Admission, Charge, Limit, Quota, Subject, Table, Tick, Ticket, Word, table_words};

const NOW: Tick = Tick::from_millis(1);
const MINUTE: Duration = Duration::from_secs(60);

/// How often one run may interrupt a thread that could have gone on.
const PREEMPTIONS: usize = 3;

/// A word that threads race on, or one that they leave alone and that loom need not watch.
enum Shared {
    Quiet(AtomicU64),
    Raced(loom::sync::atomic::AtomicU64),
}

/// Loom takes `SeqCst` loads for weaker ones, so a read is made a write that adds nothing.
impl Word for Shared {
    fn get(&self) -> u64 {
        match self {
            Self::Quiet(word) => word.load(SeqCst),
            Self::Raced(word) => word.fetch_add(0, SeqCst),
        }
    }

    fn replace_if(&self, current: u64, new: u64) -> bool {
        match self {
            Self::Quiet(word) => word.replace_if(current, new),
            Self::Raced(word) => word.compare_exchange(current, new, SeqCst, SeqCst).is_ok(),
        }
    }
}

type Memory = Arc<Vec<Shared>>;

fn quiet(words: usize) -> Vec<Shared> {
    (0..words).map(|_| Shared::Quiet(AtomicU64::new(0))).collect()
}

/// Runs `scenario` in every order, on memory whose words that are zero in `before` are raced on.
fn explore(before: &[Shared], preemptions: usize, scenario: impl Fn(Memory) + Send + Sync + 'static) {
    let before: Vec<_> = before.iter().map(Word::get).collect();
    let word = |&value: &u64| match value {
        0 => Shared::Raced(loom::sync::atomic::AtomicU64::new(0)),
        _ => Shared::Quiet(AtomicU64::new(value)),
    };
    let runs = Arc::new(AtomicUsize::new(0));
    let (mut model, counted) = (loom::model::Builder::new(), runs.clone());
    (model.preemption_bound, model.max_branches) = (Some(preemptions), 10_000);
    model.check(move || {
        counted.fetch_add(1, SeqCst);
        scenario(Arc::new(before.iter().map(word).collect()));
    });
    println!("{} orders", runs.load(SeqCst));
    assert!(runs.load(SeqCst) > 10, "the threads never met");
}

/// Runs `work` on a thread for each argument.
fn race<A: Send + 'static, T: Send + 'static, const N: usize>(
    memory: &Memory,
    arguments: [A; N],
    work: fn(&[Shared], A) -> T,
) -> [T; N] {
    let threads = arguments.map(|argument| {
        let memory = memory.clone();
        loom::thread::Builder::new().stack_size(1 << 16).spawn(move || work(&memory, argument)).unwrap()
    });
    threads.map(|thread| thread.join().unwrap())
}

fn table<W: Word>(words: &[W]) -> Table<'_, W> {
    Table::new(words, 1).unwrap()
}

fn ask(words: &[impl Word], quota: Quota, client: u32) -> Option<Ticket> {
    let (limit, mut ticket) = (Limit::new(1, quota), Ticket::new());
    let charge = Charge::new(&limit, Subject::Address(Ipv4Addr::from(client).into()));
    (table(words).admit(&charge, NOW, &mut ticket) == Admission::Admitted).then_some(ticket)
}

/// Uses up what `client` has left, and says how much that was, up to nine.
fn left(words: &[impl Word], quota: Quota, client: u32) -> usize {
    (0..9).map_while(|_| ask(words, quota, client)).count()
}

const ONE: Quota = Quota::requests(1, MINUTE);
const THREE: Quota = Quota::requests(3, MINUTE);
const ONE_OPEN: Quota = Quota::concurrent(1);

/// Races in a table with `free` entries. Offenders hold the others, and must still do so afterwards.
fn explore_table(free: u32, preemptions: usize, scenario: fn(&Memory)) {
    let (before, offenders) = (quiet(table_words(8)), 100..108 - free);
    assert!(offenders.clone().all(|client| ask(&before, ONE, client).is_some()));
    explore(&before, preemptions, move |memory| {
        scenario(&memory);
        let occupied = memory.iter().filter(|word| matches!(word, Shared::Quiet(_))).count();
        assert_eq!(occupied, 2 * offenders.len());
        assert!(offenders.clone().all(|client| ask(&memory, ONE, client).is_none()));
    });
}

#[test]
fn racing_inserts_of_one_key_make_one_bucket() {
    explore_table(2, PREEMPTIONS, |memory| {
        let admitted = race(memory, [1, 1], |words, client| ask(words, ONE, client).is_some());
        assert_ne!(admitted[0], admitted[1]);
        assert_eq!(table(memory).stats(NOW).live, 7);
    });
}

#[test]
fn one_key_that_is_claimed_in_two_entries_is_published_in_one() {
    explore_table(2, PREEMPTIONS, |memory| {
        // The entry that is best for the key changes while both threads look for one.
        let open = ask(memory, ONE_OPEN, 2);
        race(memory, [open, None], |words, open| {
            open.into_iter().for_each(|ticket| table(words).release(ticket, NOW));
            assert!(ask(words, THREE, 1).is_some());
        });
        assert_eq!((table(memory).stats(NOW).live, left(memory, THREE, 1)), (7, 1));
    });
}

#[test]
fn three_threads_charge_two_new_keys_exactly() {
    explore_table(2, 2, |memory| {
        race(memory, [1, 1, 2], |words, client| assert!(ask(words, THREE, client).is_some()));
        assert_eq!([left(memory, THREE, 1), left(memory, THREE, 2)], [1, 2]);
    });
}

#[test]
fn two_keys_that_race_for_one_free_entry_evict_nobody_while_another_is_free() {
    fn scenario<const OTHER: u32>(memory: &Memory) {
        race(memory, [1, OTHER], |words, client| assert!(ask(words, THREE, client).is_some()));
        assert_eq!(table(memory).stats(NOW).evictions, 0);
        assert_eq!([left(memory, THREE, 1), left(memory, THREE, OTHER)], [2, 2]);
    }
    // Which entry a key tries first depends on its hash.
    for scenario in [scenario::<2>, scenario::<3>, scenario::<4>, scenario::<5>] {
        explore_table(2, 2, scenario);
    }
}

#[test]
fn of_two_keys_that_race_for_one_victim_one_gets_it() {
    explore_table(1, PREEMPTIONS, |memory| {
        assert!(ask(memory, THREE, 9).is_some());
        let kept = race(memory, [1, 2], |words, client| !ask(words, ONE_OPEN, client).unwrap().is_empty());
        let stats = table(memory).stats(NOW);
        assert_eq!((kept[0] != kept[1], stats.evictions, stats.untracked), (true, 1, 1));
        assert_eq!([1, 2].map(|client| ask(memory, ONE_OPEN, client).is_none()), kept);
    });
}

#[test]
fn a_bucket_that_runs_out_while_it_is_evicted_is_either_kept_or_gone() {
    explore_table(1, PREEMPTIONS, |memory| {
        const TWO: Quota = Quota::requests(2, MINUTE);
        assert!(ask(memory, TWO, 1).is_some());
        let [_, newcomer] = race(memory, [(TWO, 1), (ONE_OPEN, 2)], |words, (quota, client)| {
            !ask(words, quota, client).unwrap().is_empty()
        });
        let evictions = table(memory).stats(NOW).evictions;
        assert_eq!((evictions > 0, ask(memory, ONE_OPEN, 2).is_none()), (newcomer, newcomer));
        assert_eq!(left(memory, TWO, 1), if newcomer { 9 } else { 0 });
    });
}

#[test]
fn releases_that_race_with_openings_and_takeovers_leave_no_count() {
    for client in [1, 2] {
        let before = quiet(table_words(8));
        assert!((100..107).all(|offender| ask(&before, ONE, offender).is_some()));
        explore(&before, PREEMPTIONS, move |memory| {
            const TWO_OPEN: Quota = Quota::concurrent(2);
            let open = ask(&memory, TWO_OPEN, 1);
            let tickets = race(&memory, [(open, 1), (None, client)], |words, (open, client)| {
                open.into_iter().for_each(|ticket| table(words).release(ticket, NOW));
                ask(words, TWO_OPEN, client).unwrap()
            });
            let counted = tickets.iter().filter(|ticket| !ticket.is_empty()).count();
            assert_eq!(counted, if client == 1 { 2 } else { 1 });
            for ticket in tickets.into_iter().filter(|ticket| !ticket.is_empty()) {
                assert_eq!(table(&memory).stats(NOW).live, 8, "an open connection was forgotten");
                table(&memory).release(ticket, NOW);
            }
            assert_eq!(table(&memory).stats(NOW).live, 7);
        });
    }
}

/// A word that lets others run, once, between a thread's reading and its write.
struct Stalling<'a>(&'a Shared, &'a Cell<Option<&'a dyn Fn()>>);

impl Word for Stalling<'_> {
    fn get(&self) -> u64 {
        self.0.get()
    }

    fn replace_if(&self, current: u64, new: u64) -> bool {
        self.1.take().inspect(|others| others());
        self.0.replace_if(current, new)
    }
}

/// Loom's scenarios are too short for an entry's generation to come round again.
#[test]
fn a_thread_that_stalls_while_its_entry_changes_hands_charges_no_stranger() {
    for (strangers, stay_open) in (1..=9).flat_map(|count| [(count, false), (count, true)]) {
        let (memory, quota) = (quiet(table_words(8)), Quota::concurrent(2));
        assert!((100..107).all(|offender| ask(&memory, ONE, offender).is_some()));
        let open = Cell::new(None);
        let take_over = |client: Option<u32>| {
            open.take().into_iter().for_each(|ticket| table(&memory).release(ticket, NOW));
            open.set(client.and_then(|client| ask(&memory, quota, client)));
        };
        let visit = |client| [Some(client), stay_open.then_some(client)].map(take_over);
        visit(0);

        let others = || (1..=strangers).for_each(|client| _ = visit(client));
        let stall = Cell::new(Some(&others as &dyn Fn()));
        let words: Vec<_> = memory.iter().map(|word| Stalling(word, &stall)).collect();
        table(&memory).release(ask(&words, quota, 0).unwrap(), NOW);
        take_over(None);
        assert_eq!(left(&memory, quota, strangers), 2, "after {strangers} strangers");
    }
}

const CAPACITY: Capacity = Capacity::new(1, 2, 1);

fn counters(words: &[Shared]) -> Counters<'_, Shared> {
    Counters::new(words, CAPACITY, 1).unwrap()
}

fn add(words: &[Shared], (host, rule): (&str, &str)) {
    counters(words).add(&Count::new(host, rule, Action::Block, false, 1));
}

/// The counts, read from a copy so that loom need not follow the reading.
fn counts(memory: &Memory) -> Vec<String> {
    let copy: Vec<_> = memory.iter().map(|word| Shared::Quiet(word.get().into())).collect();
    let line = |count: Count| format!("{} {} {}", count.host(), count.rule(), count.requests);
    let mut lines: Vec<_> = counters(&copy).counts().map(line).collect();
    lines.sort();
    lines
}

#[test]
fn threads_that_bring_the_same_new_names_share_one_count() {
    explore(&quiet(CAPACITY.words()), 2, |memory| {
        race(&memory, [("a.example", "bots"); 2], add);
        assert_eq!(counts(&memory), ["a.example bots 2"]);
    });
}

#[test]
fn names_that_race_for_the_last_room_are_neither_mixed_nor_lost() {
    explore(&quiet(CAPACITY.words()), 2, |memory| {
        add(&memory, ("z", "x"));
        race(&memory, [("a.example", "x"), ("b.example", "x")], add);
        let counts = counts(&memory);
        assert!(["a.example x 1", "b.example x 1"].iter().any(|one| counts == ["(other) x 1", one, "z x 1"]));
    });
}

#[test]
fn of_two_names_that_race_for_one_slot_one_gets_it_whole() {
    explore(&quiet(CAPACITY.words()), 2, |memory| {
        let rules = ["the-first-rule", "another-long-rule"];
        race(&memory, rules.map(|rule| ("", rule)), add);
        let counts = counts(&memory);
        assert!(rules.iter().any(|rule| counts == ["(none) (other) 1".into(), format!("(none) {rule} 1")]));
    });
}
