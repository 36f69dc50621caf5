use std::format;
use std::string::String;

use super::*;
use crate::base::address::Address;

const NOW: u64 = 1_800_000_000;
const LIFETIME: u64 = 3600;
const BITS: u8 = 8;
const FIRST_VISIT: Visit = Visit { safe_method: true, reloaded: false, https: false, ipv6: false };

fn examiner(secrets: &Secrets, unix_time: u64) -> Examiner<'_> {
    let binding = Binding { host: b"example.org", network: Address::from_v4(1 << 8), user_agent: b"Mozilla" };
    Examiner { secrets, binding, unix_time, lifetime_secs: LIFETIME, no_js: true }
}

fn text(token: Token) -> String {
    String::from_utf8_lossy(&token.text()).into_owned()
}

/// The first pass for `token` whose hash starts with exactly `zeros` zero bits.
fn work(token: &str, zeros: u8) -> String {
    let zeros_of =
        |pass: &str| u32::from_be_bytes(Sha256::digest(pass)[..4].try_into().unwrap()).leading_zeros();
    (0..).map(|nonce| format!("{token}.{nonce}")).find(|pass| zeros_of(pass) == u32::from(zeros)).unwrap()
}

impl Examiner<'_> {
    fn first_offer(&self) -> Offer {
        self.offer(BITS, Standing::default(), FIRST_VISIT)
    }

    fn pass(&self) -> String {
        work(&text(self.first_offer().token), BITS)
    }

    fn read(&self, cookies: &str) -> Standing {
        self.standing(&mut [cookies.as_bytes()].into_iter(), BITS)
    }

    fn accepts(&self, passes: &str) -> bool {
        self.read(&format!("guard_pass={passes}")).pass_bits.is_some()
    }
}

#[test]
fn a_pass_holds_for_its_lifetime_and_on_a_clock_that_runs_behind() {
    let secrets = Secrets::new(b"one");
    let pass = examiner(&secrets, NOW).pass();
    for (time, holds) in [(NOW - 600, true), (NOW + LIFETIME - 1, true), (NOW + LIFETIME, false)] {
        assert_eq!(examiner(&secrets, time).accepts(&pass), holds, "at {time}");
    }
}

#[test]
fn a_pass_is_worth_the_bits_it_was_issued_with_however_lucky_its_hash() {
    let secrets = Secrets::new(b"one");
    let examiner = examiner(&secrets, NOW);
    let token = text(examiner.first_offer().token);
    assert_eq!(examiner.read(&format!("guard_pass={}", work(&token, BITS + 4))).pass_bits, Some(BITS));
    assert!(!examiner.accepts(&work(&token, BITS - 1)));
    assert!(!examiner.accepts(&token));
}

#[test]
fn no_edit_of_a_token_survives_even_with_the_work_redone() {
    let secrets = Secrets::new(b"one");
    let examiner = examiner(&secrets, NOW);
    let token = text(examiner.first_offer().token);
    assert!(examiner.accepts(&work(&token, BITS)));
    for at in 0..token.len() {
        let mut edited = token.clone();
        edited.replace_range(at..=at, if &token[at..=at] == "2" { "3" } else { "2" });
        assert!(!examiner.accepts(&work(&edited, BITS)), "{edited}");
    }
}

#[test]
fn a_pass_is_bound_to_host_network_and_agent() {
    let secrets = Secrets::new(b"one");
    let pass = examiner(&secrets, NOW).pass();
    let accepts = |host: &'static str, network: u32, user_agent: &'static str| {
        let (host, user_agent) = (host.as_bytes(), user_agent.as_bytes());
        let binding = Binding { host, network: Address::from_v4(network << 8), user_agent };
        Examiner { binding, ..examiner(&secrets, NOW) }.accepts(&pass)
    };
    assert!(accepts("EXAMPLE.org", 1, "Mozilla"));
    assert!(!accepts("example.net", 1, "Mozilla"));
    assert!(!accepts("example.org", 2, "Mozilla"));
    assert!(!accepts("example.org", 1, "Mozilla/5"));
    assert!(!accepts("example.or", 1, "gMozilla"));
}

#[test]
fn the_previous_secret_is_accepted_and_signs_nothing() {
    let (old, new) = (Secrets::new(b"one"), Secrets::new(b"two"));
    let rotated = new.clone().with_previous(b"one");
    let old_pass = examiner(&old, NOW).pass();
    assert!(examiner(&rotated, NOW).accepts(&old_pass));
    assert!(!examiner(&new, NOW).accepts(&old_pass));
    assert!(examiner(&new, NOW).accepts(&examiner(&rotated, NOW).pass()));
    assert_eq!(format!("{rotated:?}"), "Secrets { .. }");
}

#[test]
fn a_pass_is_found_among_other_cookies_and_stale_passes() {
    let secrets = Secrets::new(b"one");
    let (stale, examiner) = (examiner(&secrets, 0).pass(), examiner(&secrets, NOW));
    let (pass, three) = (examiner.pass(), [&*stale; 3].join("|"));
    for cookies in [
        format!("a=1;guard_pass={pass} ; b"),
        format!("guard_pass=\"{three}|{pass}\""),
        format!("guard_wait=x; guard_wait6=x; guard_pass={three}|{stale}; guard_pass_http={three}|{pass}"),
    ] {
        assert_eq!(examiner.read(&cookies).pass_bits, Some(BITS), "{cookies}");
    }
    assert_eq!(examiner.read(&format!("guard_passed={pass}; my_guard_pass={pass}")).pass_bits, None);
    // The work that one request can cause is bounded.
    assert!(!examiner.accepts(&format!("{}|{pass}", [&*stale; MAX_TOKENS_CHECKED].join("|"))));
}

#[test]
fn no_part_of_a_pass_is_one() {
    let secrets = Secrets::new(b"one");
    let examiner = examiner(&secrets, NOW);
    let pass = examiner.pass();
    for cut in 1..pass.len() {
        assert!(!examiner.accepts(&pass[..cut]) && !examiner.accepts(&pass[cut..]), "cut at {cut}");
    }
}

#[test]
fn a_wait_counts_after_five_seconds_and_only_with_no_js() {
    let secrets = Secrets::new(b"one");
    let offer = examiner(&secrets, NOW).first_offer();
    let cookie = format!("guard_wait={}", text(offer.wait_cookie.unwrap()));
    for (waited, bits) in
        [(0, None), (4, None), (5, Some(BITS)), (LIFETIME - 1, Some(BITS)), (LIFETIME, None)]
    {
        assert_eq!(examiner(&secrets, NOW + waited).read(&cookie).pass_bits, bits, "after {waited} s");
    }
    let later = examiner(&secrets, NOW + 5);
    assert_eq!(later.read(&format!("guard_wait={}", text(offer.token))).pass_bits, None);
    let strict = Examiner { no_js: false, ..later };
    assert_eq!(strict.read(&cookie).pass_bits, None);
    assert!(strict.first_offer().wait_cookie.is_none());
}

#[test]
fn the_page_refreshes_only_while_that_can_help() {
    let secrets = Secrets::new(b"one");
    let examiner = examiner(&secrets, NOW);
    let reload = |cookies: &str| {
        let offer = examiner.offer(BITS, examiner.read(cookies), Visit { reloaded: true, ..FIRST_VISIT });
        (offer.mode, offer.wait_cookie.is_some())
    };
    let first = examiner.first_offer();
    assert_eq!(first.mode, Mode::Wait { refresh: true });
    let pending = format!("guard_wait={}", text(first.wait_cookie.unwrap()));
    assert_eq!(reload(&pending), (Mode::Wait { refresh: true }, false));
    assert_eq!(reload(""), (Mode::Wait { refresh: false }, true));
    assert_eq!(reload("guard_wait=of-another-network"), (Mode::Wait { refresh: false }, true));
}
