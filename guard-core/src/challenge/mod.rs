//! The proof-of-work challenge. The server stores nothing: all it needs is in the signed token.

#[cfg(test)]
mod tests;
mod token;

use sha2::{Digest, Sha256};

use crate::base::ascii;
use token::Kind;
pub use token::Secrets;
pub(crate) use token::{Binding, Token};

/// How long a visitor without JavaScript waits, in seconds.
const WAIT_SECS: u64 = 5;

/// A browser may hold two cookies of four passes each, and two waits.
const MAX_TOKENS_CHECKED: usize = 10;
const MAX_NONCE_DIGITS: usize = 20;

/// Everything that checking and issuing tokens depends on.
pub(crate) struct Examiner<'a> {
    pub(crate) secrets: &'a Secrets,
    pub(crate) binding: Binding<'a>,
    pub(crate) unix_time: u64,
    pub(crate) lifetime_secs: u64,
    pub(crate) no_js: bool,
}

/// What a client's cookies show.
#[derive(Clone, Copy, Default)]
pub(crate) struct Standing {
    /// The bits of its best pass.
    pub(crate) pass_bits: Option<u8>,
    /// The bits of a wait that it has begun and not finished.
    waiting_bits: Option<u8>,
}

/// How the page should behave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Solve,
    /// Reloading would lose or repeat what the visitor sent.
    Form,
    /// Without JavaScript the page waits, and reloads by itself if `refresh` is set.
    Wait {
        refresh: bool,
    },
}

/// A challenge for one client.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub(crate) token: Token,
    pub(crate) mode: Mode,
    pub(crate) wait_cookie: Option<Token>,
    pub(crate) https: bool,
    pub(crate) ipv6: bool,
}

impl Offer {
    /// What the wait cookie starts with. Each address family has its own, so that a dual-stack
    /// visitor's new wait does not replace a finished one.
    pub(crate) fn wait_cookie_start(&self) -> &'static [u8] {
        if self.ipv6 { b"guard_wait6=" } else { b"guard_wait=" }
    }
}

/// What a request says about how it came about.
pub(crate) struct Visit {
    pub(crate) safe_method: bool,
    pub(crate) reloaded: bool,
    pub(crate) https: bool,
    pub(crate) ipv6: bool,
}

impl Examiner<'_> {
    /// Reads the cookies until it finds a pass of `wanted` bits.
    pub(crate) fn standing(&self, cookie_lines: &mut dyn Iterator<Item = &[u8]>, wanted: u8) -> Standing {
        let mut standing = Standing::default();
        let mut budget = MAX_TOKENS_CHECKED;
        let mut rest = None;
        while let Some(line) = rest.or_else(|| cookie_lines.next()) {
            let cookie;
            (cookie, rest) = ascii::split_once(line, b';');
            let Some((kind, value)) = our_cookie(cookie.trim_ascii()) else { continue };
            if kind == Kind::Wait && !self.no_js {
                continue;
            }
            // Some client libraries quote a value that holds a `|`.
            let value = if let [b'"', inside @ .., b'"'] = value { inside } else { value };
            for text in ascii::items(value, b'|').take(budget) {
                budget -= 1;
                self.credit(&mut standing, kind, text);
                if standing.pass_bits >= Some(wanted) {
                    return standing;
                }
            }
        }
        standing
    }

    fn credit(&self, standing: &mut Standing, kind: Kind, text: &[u8]) {
        let Some((token, rest)) = Token::parse(text) else { return };
        let in_order = token.is(kind)
            && token.expiry() > self.unix_time
            && (kind == Kind::Wait || shows_work(text, rest, token.bits()))
            && self.secrets.signed(&token, &self.binding);
        if !in_order {
            return;
        }
        let ripe_in =
            (token.expiry().saturating_sub(self.lifetime_secs) + WAIT_SECS).saturating_sub(self.unix_time);
        match (kind, ripe_in) {
            (Kind::Work, _) | (Kind::Wait, 0) => {
                standing.pass_bits = standing.pass_bits.max(Some(token.bits()))
            }
            (Kind::Wait, ..=WAIT_SECS) => standing.waiting_bits = Some(token.bits()),
            // The clock has stepped back, so the visitor is better off with a new wait.
            (Kind::Wait, _) => {}
        }
    }

    pub(crate) fn offer(&self, bits: u8, standing: Standing, visit: Visit) -> Offer {
        let expiry = self.unix_time.saturating_add(self.lifetime_secs);
        let sign = |kind| self.secrets.sign(kind, bits, expiry, &self.binding);
        let is_waiting = standing.waiting_bits >= Some(bits);
        let mode = match (visit.safe_method, self.no_js) {
            (false, _) => Mode::Form,
            (true, false) => Mode::Solve,
            // If a reload brings back no wait, the next would not either: that would be a loop.
            (true, true) => Mode::Wait { refresh: is_waiting || !visit.reloaded },
        };
        // A new cookie would restart a wait that another tab has begun.
        let wait_cookie = (self.no_js && !is_waiting).then(|| sign(Kind::Wait));
        Offer { token: sign(Kind::Work), mode, wait_cookie, https: visit.https, ipv6: visit.ipv6 }
    }
}

/// The kind of token in a `name=value` pair, and the value.
fn our_cookie(pair: &[u8]) -> Option<(Kind, &[u8])> {
    let (name, value) = ascii::split_once(pair.strip_prefix(b"guard_")?, b'=');
    match name {
        // A plain-HTTP page may not replace the Secure cookie of the same site, and sets this one.
        b"pass" | b"pass_http" => Some((Kind::Work, value?)),
        b"wait" | b"wait6" => Some((Kind::Wait, value?)),
        _ => None,
    }
}

/// Whether `after_token` is a nonce with which the hash of the whole pass starts with `bits` zeros.
fn shows_work(pass: &[u8], after_token: &[u8], bits: u8) -> bool {
    let [b'.', nonce @ ..] = after_token else { return false };
    if !(1..=MAX_NONCE_DIGITS).contains(&nonce.len()) || !nonce.iter().all(u8::is_ascii_digit) {
        return false;
    }
    let [a, b, c, d, ..]: [u8; 32] = Sha256::digest(pass).into();
    u32::from_be_bytes([a, b, c, d]).leading_zeros() >= bits.into()
}
