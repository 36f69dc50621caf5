//! The inner loops of the scanner and the agent search, and a prefetch hint: the only `unsafe` code in the engine.
//!
//! AVX2 is detected at run time. Other processors use the portable twin. Whatever stands between a
//! [`Job`] and a [`Search`] must be `inline(always)`, and so no closure: apart, it would lack AVX2.

/// Searches within a head. Each `_bits` method gives one bit for each byte of a block.
pub(crate) trait Search: Copy {
    /// Whether the `_bits` methods take a block at once, so that short cuts built on them pay.
    const IS_WIDE: bool;

    /// The bytes that are below `floor`, or past `~`.
    fn unusual_bits(self, block: &[u8; 32], floor: u8) -> u32;

    /// The letters and dashes.
    fn name_bits(self, block: &[u8; 32]) -> u32;

    /// The letters, digits, dashes, dots and colons.
    fn host_bits(self, block: &[u8; 32]) -> u32;

    /// The first even index at or after `from`, which is even, whose gram the filter may hold.
    fn suspect(self, filter: &Filter<'_>, text: &[u8], from: usize) -> Option<usize>;
}

/// Finds the first byte at or after `from` that is below `floor` or past `~`, in at least 64 `bytes`.
/// Returns an index, and a bit for each such byte from there on up to some point past the first.
#[inline(always)]
pub(crate) fn find_unusual(
    search: impl Search,
    bytes: &[u8],
    mut from: usize,
    floor: u8,
) -> Option<(usize, u64)> {
    let last = bytes.len().checked_sub(64)?;
    while from < last {
        match unusual_in_64(search, bytes[from..].first_chunk()?, floor) {
            0 => from += 64,
            found => return Some((from, found)),
        }
    }
    // The last whole block, without what has been seen.
    let found = unusual_in_64(search, bytes.last_chunk()?, floor).checked_shr((from - last) as u32)?;
    (found != 0).then_some((from, found))
}

#[inline(always)]
fn unusual_in_64(search: impl Search, block: &[u8; 64], floor: u8) -> u64 {
    let (halves, _) = block.as_chunks();
    u64::from(search.unusual_bits(&halves[0], floor))
        | u64::from(search.unusual_bits(&halves[1], floor)) << 32
}

/// Four bytes with ASCII case folded away. Some other bytes fold together too, which a filter can bear.
#[inline(always)]
pub const fn gram(bytes: [u8; 4]) -> u32 {
    u32::from_le_bytes(bytes) | FOLD_CASE
}

const FOLD_CASE: u32 = 0x2020_2020;

/// The top bits of this choose a gram's filter bit and bucket.
#[inline(always)]
pub const fn gram_hash(gram: u32, multiplier: u32) -> u32 {
    gram.wrapping_mul(multiplier)
}

/// One bit for each value of a gram's hash shifted right.
#[derive(Clone, Copy)]
pub(crate) struct Filter<'a> {
    /// A word for every such value: [`Filter::new`] has checked that.
    words: &'a [[u8; 4]],
    multiplier: u32,
    shift: u32,
}

impl<'a> Filter<'a> {
    #[inline(always)]
    pub(crate) fn new(bits: &'a [u8], multiplier: u32, shift: u8) -> Option<Self> {
        let last_word = u32::MAX.checked_shr(shift.into())? / 32;
        Some(Self { words: bits.as_chunks().0.get(..=last_word as usize)?, multiplier, shift: shift.into() })
    }

    #[inline(always)]
    pub(crate) fn may_hold(&self, gram: u32) -> bool {
        let bit = gram_hash(gram, self.multiplier) >> self.shift;
        self.words.get(bit as usize / 32).is_some_and(|word| u32::from_le_bytes(*word) >> (bit % 32) & 1 == 1)
    }
}

/// Work that is compiled once for each kind of [`Search`].
pub(crate) trait Job {
    type Output;

    fn run<S: Search>(self, search: S) -> Self::Output;
}

/// Does the job in the fastest way that this processor has.
#[inline(always)]
pub(crate) fn dispatch<J: Job>(job: J) -> J::Output {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
    if let Some(avx2) = x86::Avx2::detect() {
        return avx2.run(job);
    }
    run_portably(job)
}

#[cfg_attr(target_arch = "x86_64", inline(never))]
fn run_portably<J: Job>(job: J) -> J::Output {
    job.run(Portable)
}

pub(crate) const HAS_PREFETCH: bool = cfg!(all(target_arch = "x86_64", target_feature = "sse2"));

/// Asks for the cache line of `item`, which will be needed shortly.
#[inline(always)]
pub(crate) fn prefetch<T>(_item: &T) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
    x86::prefetch(_item);
}

#[derive(Clone, Copy)]
struct Portable;

impl Search for Portable {
    const IS_WIDE: bool = false;

    fn unusual_bits(self, block: &[u8; 32], floor: u8) -> u32 {
        bits_where(block, |byte| !(floor..=b'~').contains(&byte))
    }

    fn name_bits(self, block: &[u8; 32]) -> u32 {
        bits_where(block, |byte| byte.is_ascii_alphabetic() || byte == b'-')
    }

    fn host_bits(self, block: &[u8; 32]) -> u32 {
        bits_where(block, |byte| byte.is_ascii_alphanumeric() || b"-.:".contains(&byte))
    }

    fn suspect(self, filter: &Filter<'_>, text: &[u8], mut from: usize) -> Option<usize> {
        while !filter.may_hold(gram(*text.get(from..)?.first_chunk()?)) {
            from += 2;
        }
        Some(from)
    }
}

fn bits_where(block: &[u8; 32], belongs: impl Fn(u8) -> bool) -> u32 {
    block.iter().rev().fold(0, |bits, &byte| bits << 1 | u32::from(belongs(byte)))
}

#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
#[allow(unsafe_code)]
mod x86 {
    use core::arch::x86_64::*;

    use super::{FOLD_CASE, Filter, Job, Portable, Search};

    cpufeatures::new!(features, "avx2", "bmi1", "bmi2");

    #[inline(always)]
    pub(super) fn prefetch<T>(item: &T) {
        // SAFETY: a prefetch reads nothing, and this module is compiled only with SSE.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(core::ptr::from_ref(item).cast()) }
    }

    /// Proof that the processor has AVX2, BMI1 and BMI2.
    #[derive(Clone, Copy)]
    pub(super) struct Avx2(());

    impl Avx2 {
        #[inline]
        pub(super) fn detect() -> Option<Self> {
            features::get().then_some(Self(()))
        }

        #[inline]
        pub(super) fn run<J: Job>(self, job: J) -> J::Output {
            #[target_feature(enable = "avx2,bmi1,bmi2")]
            fn enabled<J: Job>(job: J, proof: Avx2) -> J::Output {
                job.run(proof)
            }
            // SAFETY: `self` proves the features.
            unsafe { enabled(job, self) }
        }

        /// One bit for each byte that, with the bits of `fold` set, lies in one of the ranges.
        #[inline(always)]
        fn bits_within<const N: usize>(self, block: &[u8; 32], ranges: [Range; N]) -> u32 {
            // SAFETY: `self` proves the features. The load lies within `block` and needs no alignment.
            unsafe {
                let bytes = _mm256_loadu_si256(block.as_ptr().cast());
                let mut within = _mm256_setzero_si256();
                for Range { fold, first, last } in ranges {
                    // The range is moved to the bottom of the signed bytes, where one comparison does.
                    let folded = _mm256_or_si256(bytes, _mm256_set1_epi8(fold as i8));
                    let moved = _mm256_add_epi8(folded, _mm256_set1_epi8(0x80u8.wrapping_sub(first) as i8));
                    let end = _mm256_set1_epi8(last.wrapping_sub(first).wrapping_add(0x81) as i8);
                    within = _mm256_or_si256(within, _mm256_cmpgt_epi8(end, moved));
                }
                _mm256_movemask_epi8(within) as u32
            }
        }

        /// The bits of the grams at every fourth byte, and of those between them.
        #[inline(always)]
        fn suspects(self, filter: &Filter<'_>, grams: &[u8; 34]) -> Option<[u32; 2]> {
            Some([
                self.suspect_bits(filter, grams.first_chunk()?),
                self.suspect_bits(filter, grams.last_chunk()?),
            ])
        }

        /// One bit for each of eight grams that lie side by side.
        #[inline(always)]
        fn suspect_bits(self, filter: &Filter<'_>, grams: &[u8; 32]) -> u32 {
            // SAFETY: `self` proves the features. The load lies within `grams` and needs no alignment.
            // Each index is a shifted hash over 32, and a filter has a word for every one of those.
            unsafe {
                let grams = _mm256_or_si256(
                    _mm256_loadu_si256(grams.as_ptr().cast()),
                    _mm256_set1_epi32(FOLD_CASE as i32),
                );
                let hashes = _mm256_mullo_epi32(grams, _mm256_set1_epi32(filter.multiplier as i32));
                let bits = _mm256_srlv_epi32(hashes, _mm256_set1_epi32(filter.shift as i32));
                let words =
                    _mm256_i32gather_epi32::<4>(filter.words.as_ptr().cast(), _mm256_srli_epi32::<5>(bits));
                let to_top = _mm256_andnot_si256(bits, _mm256_set1_epi32(31));
                _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_sllv_epi32(words, to_top))) as u32
            }
        }
    }

    /// The bytes from `first` to `last`, which may wrap around.
    struct Range {
        fold: u8,
        first: u8,
        last: u8,
    }

    const fn range(first: u8, last: u8) -> Range {
        Range { fold: 0, first, last }
    }

    const LETTERS: Range = Range { fold: 0x20, first: b'a', last: b'z' };

    impl Search for Avx2 {
        const IS_WIDE: bool = true;

        #[inline(always)]
        fn unusual_bits(self, block: &[u8; 32], floor: u8) -> u32 {
            self.bits_within(block, [range(0x7f, floor - 1)])
        }

        #[inline(always)]
        fn name_bits(self, block: &[u8; 32]) -> u32 {
            self.bits_within(block, [LETTERS, range(b'-', b'-')])
        }

        #[inline(always)]
        fn host_bits(self, block: &[u8; 32]) -> u32 {
            self.bits_within(block, [LETTERS, range(b'-', b'.'), range(b'0', b':')])
        }

        /// Near the end of the text, it takes the last whole block and skips what it has seen.
        #[inline(always)]
        fn suspect(self, filter: &Filter<'_>, text: &[u8], mut from: usize) -> Option<usize> {
            let Some(last_start) = (text.len() & !1).checked_sub(34) else {
                return Portable.suspect(filter, text, from);
            };
            let first = |start: usize, [even, odd]: [u32; 2]| {
                start + (4 * even.trailing_zeros()).min(4 * odd.trailing_zeros() + 2) as usize
            };
            while from < last_start {
                match self.suspects(filter, text[from..].first_chunk()?)? {
                    [0, 0] => from += 32,
                    found => return Some(first(from, found)),
                }
            }
            match self.suspects(filter, text[last_start..].first_chunk()?)? {
                [0, 0] => None,
                found => {
                    let seen = from - last_start;
                    let unseen = |bits: u32, seen: usize| bits & u32::MAX << seen.div_ceil(4).min(8);
                    let found = [unseen(found[0], seen), unseen(found[1], seen.saturating_sub(2))];
                    (found != [0, 0]).then(|| first(last_start, found))
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Classify<'a>(&'a [u8; 32]);

    impl Job for Classify<'_> {
        type Output = [u32; 4];

        fn run<S: Search>(self, search: S) -> Self::Output {
            let unusual = |floor| search.unusual_bits(self.0, floor);
            [unusual(b' '), unusual(b'!'), search.name_bits(self.0), search.host_bits(self.0)]
        }
    }

    struct Suspect<'a>(&'a Filter<'a>, &'a [u8], usize);

    impl Job for Suspect<'_> {
        type Output = Option<usize>;

        fn run<S: Search>(self, search: S) -> Self::Output {
            search.suspect(self.0, self.1, self.2)
        }
    }

    #[test]
    fn both_twins_suspect_the_same_grams() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut found = 0;
        for _ in 0..5_000 {
            let (mut bits, mut text) = ([0; 64], std::vec![0; random.usize(..150)]);
            (0..8).for_each(|_| bits[random.usize(..64)] |= 1 << random.u8(..8));
            random.fill(&mut text);
            let (filter, from) = (Filter::new(&bits, random.u32(..), 23).unwrap(), 2 * random.usize(..60));
            let expected = Suspect(&filter, &text, from).run(Portable);
            assert_eq!(dispatch(Suspect(&filter, &text, from)), expected);
            found += usize::from(expected.is_some());
        }
        assert!(found > 500);
        assert!(Filter::new(&[0; 63], 1, 23).is_none() && Filter::new(&[0; 64], 1, 32).is_none());
    }

    #[test]
    fn both_twins_classify_every_byte_alike_in_every_place() {
        for first in 0..=255u8 {
            let block = core::array::from_fn(|at| first.wrapping_add(at as u8));
            assert_eq!(dispatch(Classify(&block)), Classify(&block).run(Portable), "from {first}");
        }
    }

    #[test]
    fn the_first_unusual_byte_is_found_from_anywhere() {
        let mut random = fastrand::Rng::with_seed(1);
        for byte in (0..=255u8).cycle().take(256 * 20) {
            let mut bytes = std::vec![b'a'; random.usize(64..200)];
            let (at, from) = (random.usize(..bytes.len()), random.usize(..=bytes.len()));
            bytes[at] = byte;
            let found = find_unusual(Portable, &bytes, from, b' ');
            let expected = (at >= from && !(b' '..=b'~').contains(&byte)).then_some(at);
            assert_eq!(found.map(|(base, bits)| base + bits.trailing_zeros() as usize), expected);
            let expected = if at >= from && byte.is_ascii_control() { at } else { bytes.len() };
            assert_eq!(crate::base::ascii::find_control(&bytes, from), expected);
        }
    }
}
