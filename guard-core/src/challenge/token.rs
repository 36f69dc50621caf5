//! Tokens: `v1.<bits>.<opaque>`.
//!
//! The opaque part is 24 bytes in base64url: a kind, a 40-bit expiry, and 18 bytes of HMAC-SHA-256
//! over those, the bits and the binding. It is this short so that a token and its nonce fit one
//! SHA-256 block, which halves the visitor's work. The host and the User-Agent enter the MAC as keyed
//! hashes, so that its input fits one block too. Clients see neither key nor hash, and a collision would
//! only let a pass that was paid for serve a second name.

use core::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::base::address::Address;
use crate::base::ascii;
use crate::base::hash::Hasher;

const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const CLAIMS_LEN: usize = 6;
const OPAQUE_LEN: usize = 24;
const OPAQUE_CHARS: usize = OPAQUE_LEN / 3 * 4;
const MAX_EXPIRY: u64 = (1 << 40) - 1;

/// The keys that sign tokens: the current one, and after a rotation the previous one.
#[derive(Clone)]
pub struct Secrets {
    current: Key,
    previous: Option<Key>,
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secrets").finish_non_exhaustive()
    }
}

impl Secrets {
    /// Signs and checks with `secret`, which should hold at least 16 bytes of real entropy.
    pub fn new(secret: &[u8]) -> Self {
        Self { current: Key::new(secret), previous: None }
    }

    /// Also accepts the passes that `secret` signed.
    #[must_use]
    pub fn with_previous(self, secret: &[u8]) -> Self {
        Self { previous: Some(Key::new(secret)), ..self }
    }

    pub(super) fn sign(&self, kind: Kind, bits: u8, expiry: u64, binding: &Binding<'_>) -> Token {
        let mut token = Token { bits, opaque: [0; OPAQUE_LEN] };
        token.opaque[0] = kind as u8;
        token.opaque[1..CLAIMS_LEN].copy_from_slice(&expiry.min(MAX_EXPIRY).to_be_bytes()[3..]);
        let tag = self.current.authenticate(&token, binding).finalize().into_bytes();
        token.opaque[CLAIMS_LEN..].copy_from_slice(&tag[..OPAQUE_LEN - CLAIMS_LEN]);
        token
    }

    /// Compares in constant time.
    pub(super) fn signed(&self, token: &Token, binding: &Binding<'_>) -> bool {
        let tag = &token.opaque[CLAIMS_LEN..];
        let mut keys = core::iter::once(&self.current).chain(&self.previous);
        keys.any(|key| key.authenticate(token, binding).verify_truncated_left(tag).is_ok())
    }
}

#[derive(Clone)]
struct Key {
    mac: Hmac<Sha256>,
    hasher: Hasher,
}

impl Key {
    fn new(secret: &[u8]) -> Self {
        let Ok(mac) = Hmac::<Sha256>::new_from_slice(secret) else { unreachable!("HMAC takes any key") };
        // No token's input is this short, so the seed is never shown as a tag.
        let seed: [u8; 32] = mac.clone().chain_update(b"binding").finalize().into_bytes().into();
        Self { mac, hasher: Hasher::new(u64::from_le_bytes(seed.as_chunks().0[0])) }
    }

    #[inline]
    fn authenticate(&self, token: &Token, binding: &Binding<'_>) -> Hmac<Sha256> {
        let mut input = [0; 40];
        input[..2].copy_from_slice(&[1, token.bits]);
        input[2..8].copy_from_slice(&token.opaque[..CLAIMS_LEN]);
        input[8..24].copy_from_slice(&binding.network.0.to_be_bytes());
        input[24..32].copy_from_slice(&self.hasher.bytes(0, binding.host, ascii::lower_word).to_le_bytes());
        input[32..].copy_from_slice(&self.hasher.bytes(1, binding.user_agent, |word| word).to_le_bytes());
        self.mac.clone().chain_update(input)
    }
}

/// What a token is good for. None of it differs between a page and its assets.
pub(crate) struct Binding<'a> {
    pub(crate) host: &'a [u8],
    pub(crate) network: Address,
    pub(crate) user_agent: &'a [u8],
}

/// What turns a token into a pass.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Work = 0,
    Wait = 1,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token {
    bits: u8,
    opaque: [u8; OPAQUE_LEN],
}

impl Token {
    pub(crate) const MAX_LEN: usize = "v1.28.".len() + OPAQUE_CHARS;

    /// Reads the token at the start of `text`, and returns what follows it.
    pub(super) fn parse(text: &[u8]) -> Option<(Self, &[u8])> {
        let (bits, rest) = match text.strip_prefix(b"v1.")? {
            [tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'.', rest @ ..] => {
                ((tens - b'0') * 10 + (ones - b'0'), rest)
            }
            [ones @ b'0'..=b'9', b'.', rest @ ..] => (ones - b'0', rest),
            _ => return None,
        };
        let (encoded, rest) = rest.split_first_chunk::<OPAQUE_CHARS>()?;
        let mut opaque = [0; OPAQUE_LEN];
        for (bytes, digits) in opaque.as_chunks_mut::<6>().0.iter_mut().zip(encoded.as_chunks::<8>().0) {
            let add = |group: i64, &digit: &u8| group << 6 | i64::from(DIGIT_VALUES[usize::from(digit)]);
            let group = u64::try_from(digits.iter().fold(0, add)).ok()?;
            bytes.copy_from_slice(&group.to_be_bytes()[2..]);
        }
        Some((Self { bits, opaque }, rest))
    }

    pub(crate) fn text(&self) -> heapless::Vec<u8, { Self::MAX_LEN }> {
        let digits = self.opaque.as_chunks::<3>().0.iter().flat_map(|&[a, b, c]| {
            [18, 12, 6, 0].map(|shift| ALPHABET[(u32::from_be_bytes([0, a, b, c]) >> shift & 63) as usize])
        });
        let start = b"v1.".iter().copied().chain(ascii::decimal(self.bits.into())).chain(*b".");
        start.chain(digits).take(Self::MAX_LEN).collect()
    }

    pub(super) fn bits(&self) -> u8 {
        self.bits
    }

    pub(super) fn is(&self, kind: Kind) -> bool {
        self.opaque[0] == kind as u8
    }

    pub(super) fn expiry(&self) -> u64 {
        self.opaque[1..CLAIMS_LEN].iter().fold(0, |expiry, &byte| expiry << 8 | u64::from(byte))
    }
}

/// Negative for a byte that is no digit.
static DIGIT_VALUES: [i8; 256] = {
    let mut values = [-1; 256];
    let mut value = 0;
    while value < ALPHABET.len() {
        values[ALPHABET[value] as usize] = value as i8;
        value += 1;
    }
    values
};
