//! ASCII helpers that work a word at a time.

const ONES: u64 = 0x0101_0101_0101_0101;

/// The bit that tells the cases apart, in each of eight bytes that is a letter from `a` on.
#[inline(always)]
const fn case_bits(word: u64, a: u8) -> u64 {
    let low = word & (0x7f * ONES);
    let from_a = low + (0x80 - a as u64) * ONES;
    let past_z = low + (0x80 - 26 - a as u64) * ONES;
    (from_a & !past_z & !word & (0x80 * ONES)) >> 2
}

/// Lowers the ASCII letters among eight bytes.
#[inline]
pub(crate) const fn lower_word(word: u64) -> u64 {
    word | case_bits(word, b'A')
}

/// Not zero if one of eight bytes is `byte`. Its lowest bit lies in the first.
#[inline(always)]
const fn bytes_equal(word: u64, byte: u8) -> u64 {
    let other = word ^ (byte as u64 * ONES);
    other.wrapping_sub(ONES) & !other & (0x80 * ONES)
}

/// Whether `text` equals `lower`, which is already in lower case, ignoring ASCII case.
#[inline(always)]
pub(crate) fn equals(text: &[u8], lower: &[u8]) -> bool {
    text.len() == lower.len() && same_length_equals(text, lower)
}

/// The work is done on `lower`, so that for a constant the compiler does it.
#[cfg_attr(not(target_os = "none"), inline(always))]
fn same_length_equals(text: &[u8], lower: &[u8]) -> bool {
    let same_words = |text: u64, lower: u64| text | case_bits(lower, b'a') == lower;
    let same = |a: &[u8; 8], b: &[u8; 8]| same_words(u64::from_le_bytes(*a), u64::from_le_bytes(*b));
    match (text.last_chunk(), lower.last_chunk()) {
        (Some(a), Some(b)) => {
            same(a, b) && text.as_chunks().0.iter().zip(lower.as_chunks().0).all(|(a, b)| same(a, b))
        }
        _ => same_words(short_word(text), short_word(lower)),
    }
}

/// All of a text of 8 to 32 bytes in one block, some of them more than once.
#[inline(always)]
pub(crate) fn cover(text: &[u8]) -> Option<[u8; 32]> {
    let mut block = [0; 32];
    match (text.first_chunk::<16>(), text.last_chunk::<16>()) {
        _ if text.len() > 32 => return None,
        (Some(first), Some(last)) => block.copy_from_slice([*first, *last].as_flattened()),
        _ => block.copy_from_slice(
            [[*text.first_chunk::<8>()?, *text.last_chunk()?]; 2].as_flattened().as_flattened(),
        ),
    }
    Some(block)
}

/// The index of the first control byte at or after `from`, or else of the end.
pub(crate) fn find_control(bytes: &[u8], mut from: usize) -> usize {
    const ONES: usize = usize::MAX / 255;
    while let Some(word) = bytes.get(from..).and_then(<[u8]>::first_chunk) {
        let word = usize::from_le_bytes(*word);
        // Adding one wraps DEL to zero within seven bits, which leaves a single comparison.
        let shifted = ((word & (0x7f * ONES)) + ONES) & (0x7f * ONES);
        let controls = !((shifted + (0x80 - 0x21) * ONES) | word) & (0x80 * ONES);
        if controls != 0 {
            return from + controls.trailing_zeros() as usize / 8;
        }
        from += size_of::<usize>();
    }
    from + bytes.get(from..).unwrap_or_default().iter().take_while(|byte| !byte.is_ascii_control()).count()
}

/// All of a text of up to eight bytes in one word, some of them twice.
#[inline(always)]
pub(crate) fn short_word(text: &[u8]) -> u64 {
    match (text.first_chunk(), text.last_chunk(), text) {
        (Some(first), Some(last), _) => {
            u64::from(u32::from_le_bytes(*first)) << 32 | u64::from(u32::from_le_bytes(*last))
        }
        (_, _, []) => 0,
        _ => u64::from(u32::from_le_bytes([text[0], text[text.len() / 2], text[text.len() - 1], 0])),
    }
}

#[inline(always)]
pub(crate) fn strip_prefix<'a>(text: &'a [u8], lower: &[u8]) -> Option<&'a [u8]> {
    let (head, rest) = text.split_at_checked(lower.len())?;
    equals(head, lower).then_some(rest)
}

#[inline]
pub(crate) fn strip_suffix<'a>(text: &'a [u8], lower: &[u8]) -> Option<&'a [u8]> {
    let (rest, tail) = text.split_at_checked(text.len().checked_sub(lower.len())?)?;
    equals(tail, lower).then_some(rest)
}

/// What stands before the first `separator`, and what after it if there is one.
#[inline]
pub(crate) fn split_once(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    match find(text, separator).and_then(|at| text.split_at_checked(at)) {
        Some((before, [_, after @ ..])) => (before, Some(after)),
        _ => (text, None),
    }
}

#[inline]
fn find(text: &[u8], wanted: u8) -> Option<usize> {
    let Some(last) = text.len().checked_sub(8) else { return text.iter().position(|&byte| byte == wanted) };
    let find_at = |at: usize| {
        let found = bytes_equal(u64::from_le_bytes(*text[at..].first_chunk()?), wanted);
        (found != 0).then(|| at + found.trailing_zeros() as usize / 8)
    };
    let mut at = 0;
    while at < last {
        if let Some(found) = find_at(at) {
            return Some(found);
        }
        at += 8;
    }
    find_at(last)
}

/// The trimmed items of a list, without the empty ones (RFC 9110 §5.6.1).
#[inline]
pub(crate) fn items(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    let pieces = core::iter::from_fn(move || {
        let piece;
        (piece, rest) = split_once(rest?, separator);
        Some(piece.trim_ascii())
    });
    pieces.filter(|item| !item.is_empty())
}

/// A number of digits alone: no sign, no space, no overflow.
pub(crate) fn parse_decimal(text: &[u8]) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    text.iter().try_fold(0u64, |number, &byte| {
        number.checked_mul(10)?.checked_add(byte.is_ascii_digit().then(|| u64::from(byte - b'0'))?)
    })
}

/// Writes a number without `core::fmt`, which costs a microcontroller kilobytes.
pub(crate) fn decimal(mut number: u32) -> heapless::Vec<u8, 10> {
    let mut digits = heapless::Vec::new();
    while digits.push(b'0' + (number % 10) as u8).is_ok() && number >= 10 {
        number /= 10;
    }
    digits.reverse();
    digits
}

/// The byte that `text` starts by escaping, if it starts with `%` and two hex digits.
pub(crate) fn escaped_byte(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    Some((char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8)
}

/// Whether the byte may stand in a method or a field name (RFC 9110 §5.6.2).
#[inline]
pub(crate) fn is_token(byte: u8) -> bool {
    static TOKEN: [bool; 256] = byte_table(b"!#$%&'*+-.^_`|~");
    TOKEN[usize::from(byte)]
}

/// A table that is true for ASCII letters and digits and the `others`.
pub(crate) const fn byte_table(mut others: &[u8]) -> [bool; 256] {
    let mut table = [false; 256];
    let mut byte = 0;
    while byte < 128 {
        table[byte] = (byte as u8).is_ascii_alphanumeric();
        byte += 1;
    }
    while let [other, rest @ ..] = others {
        table[*other as usize] = true;
        others = rest;
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_lowered_like_bytes() {
        for byte in 0..=255u8 {
            let bytes = [byte, b'A', byte, 0xff, byte, b'Z', 0, byte];
            assert_eq!(
                lower_word(u64::from_le_bytes(bytes)).to_le_bytes(),
                bytes.map(|b| b.to_ascii_lowercase())
            );
        }
    }

    #[test]
    fn only_letters_have_two_cases() {
        for (byte, other) in (0..=255u8).flat_map(|byte| (0..=255u8).map(move |other| (byte, other))) {
            let expected = byte.eq_ignore_ascii_case(&other);
            assert_eq!(equals(&[byte], &[other.to_ascii_lowercase()]), expected);
            assert_eq!(equals(&[byte; 9], &[other.to_ascii_lowercase(); 9]), expected);
        }
    }

    #[test]
    fn a_cover_holds_every_byte_and_no_other() {
        let text: [u8; 40] = core::array::from_fn(|at| at as u8 + 1);
        for text in (0..text.len()).map(|len| &text[..len]) {
            let covered = cover(text).map(|block| {
                text.iter().all(|byte| block.contains(byte)) && block.iter().all(|byte| text.contains(byte))
            });
            assert_eq!(covered, (8..=32).contains(&text.len()).then_some(true));
        }
    }

    #[test]
    fn a_difference_is_found_at_every_position() {
        let lower = b"x-forwarded-for-a-long-way";
        for len in 0..=lower.len() {
            assert!(equals(&lower[..len].to_ascii_uppercase(), &lower[..len]));
            for at in 0..len {
                let mut text = lower[..len].to_vec();
                text[at] = b'?';
                assert!(!equals(&text, &lower[..len]));
            }
        }
    }

    #[test]
    fn numbers_survive_writing_and_reading() {
        for number in [0, 9, 10, 60, 100, u32::MAX] {
            assert_eq!(parse_decimal(&decimal(number)), Some(number.into()));
        }
        assert_eq!(parse_decimal(b"18446744073709551616"), None);
    }
}
