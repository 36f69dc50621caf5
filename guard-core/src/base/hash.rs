//! Fast hashing by folded multiplication.

use super::ascii::short_word;

// Digits of pi, so that nothing hides in them.
const PI: [u64; 4] =
    [0x243f_6a88_85a3_08d3, 0x1319_8a2e_0370_7345, 0xa409_3822_299f_31d1, 0x082e_fa98_ec4e_6c89];

#[inline]
pub(crate) const fn fold(a: u64, b: u64) -> u64 {
    let product = a as u128 * b as u128;
    (product as u64) ^ ((product >> 64) as u64)
}

/// Scrambles two public words into one.
#[inline]
pub(crate) const fn mix(a: u64, b: u64) -> u64 {
    fold(fold(a ^ PI[0], PI[1]) ^ fold(b ^ PI[3], PI[2]), PI[1])
}

/// Hashes bytes that have first gone through `prepare`, eight at a time, with no key.
#[inline]
pub(crate) fn unkeyed(bytes: &[u8], prepare: impl Fn(u64) -> u64) -> u64 {
    let (words, tail) = bytes.as_chunks::<8>();
    let body = words
        .iter()
        .fold(bytes.len() as u64, |hash, word| fold(hash ^ prepare(u64::from_le_bytes(*word)), PI[1]));
    fold(body ^ prepare(short_word(tail)) ^ PI[0], PI[2])
}

/// A keyed hash. A client that does not know the seed cannot aim at another client's set.
#[derive(Clone, Copy)]
pub(crate) struct Hasher([u64; 3]);

impl Hasher {
    pub(crate) const fn new(seed: u64) -> Self {
        Self([mix(seed, PI[1]), mix(seed, PI[2]), mix(seed, PI[3])])
    }

    #[inline]
    pub(crate) const fn number(&self, domain: u64, value: u128) -> u64 {
        let [a, b, c] = self.0;
        fold(fold(value as u64 ^ a, (value >> 64) as u64 ^ b) ^ domain, c)
    }

    /// Hashes bytes that have first gone through `prepare`, eight at a time. Passes depend on the
    /// result, so it is part of their format.
    #[inline]
    pub(crate) fn bytes(&self, domain: u64, bytes: &[u8], prepare: impl Fn(u64) -> u64) -> u64 {
        let [a, b, c] = self.0;
        // With the key xored in, a pair and its complement would collide once in 2^27 keys.
        let step = |state: u64, pair: u128| {
            fold(prepare(pair as u64).wrapping_add(a), prepare((pair >> 64) as u64).wrapping_add(state))
        };
        let last = match (bytes.last_chunk(), bytes.first_chunk(), bytes.last_chunk()) {
            (Some(pair), ..) => u128::from_le_bytes(*pair),
            (_, Some(first), Some(last)) => {
                u128::from(u64::from_le_bytes(*last)) << 64 | u128::from(u64::from_le_bytes(*first))
            }
            _ => short_word(bytes).into(),
        };
        let (pairs, _) = bytes[..bytes.len().saturating_sub(1)].as_chunks();
        let body = pairs.iter().fold(b, |state, pair| step(state, u128::from_le_bytes(*pair)));
        fold(step(body, last) ^ domain, c ^ bytes.len() as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_and_the_length_count() {
        let mut seen = std::collections::HashSet::new();
        for len in 0..70 {
            for changed in 0..=len {
                let bytes: std::vec::Vec<u8> = (0..len).map(|at| u8::from(at == changed)).collect();
                assert!(seen.insert(Hasher::new(1).bytes(0, &bytes, |word| word)), "byte {changed} of {len}");
            }
        }
    }
}
