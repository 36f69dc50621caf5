//! Addresses of both families as one number.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// An IPv6 address, or an IPv4 address in its mapped form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address(pub(crate) u128);

impl Address {
    pub(crate) const LOOPBACK: Self = Self::from_v4(0x7f00_0001);
    pub(crate) const UNSPECIFIED: Self = Self::from_v4(0);

    #[inline]
    pub(crate) const fn from_v4(bits: u32) -> Self {
        Self(0xffff << 32 | bits as u128)
    }

    #[inline]
    pub(crate) fn v4(self) -> Option<u32> {
        (self.0 >> 32 == 0xffff).then_some(self.0 as u32)
    }

    /// Whether a translator wrote this for an IPv4 client, in `64:ff9b::/96` (RFC 6052). That one /64
    /// holds every IPv4 visitor of an IPv6-only server.
    #[inline]
    pub(crate) fn is_translated(self) -> bool {
        self.0 >> 32 == 0x0064_ff9b << 64
    }

    /// The first address of the network around this one.
    #[inline]
    pub(crate) fn network(self, v4_prefix: u8, v6_prefix: u8) -> Self {
        if v4_prefix == 32 && self.v4().is_some() {
            return self;
        }
        let host_bits = if self.v4().is_some() || self.is_translated() {
            32u8.saturating_sub(v4_prefix)
        } else {
            128u8.saturating_sub(v6_prefix)
        };
        Self(self.0 & u128::MAX.checked_shl(host_bits.into()).unwrap_or(0))
    }

    #[inline]
    pub(crate) fn ip(self) -> IpAddr {
        match self.v4() {
            Some(bits) => Ipv4Addr::from_bits(bits).into(),
            None => Ipv6Addr::from_bits(self.0).into(),
        }
    }

    /// Reads an address as proxies write them: with or without port, brackets and zone.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        Self::parse_v4(text).or_else(|| parse_v6(text).filter(Self::is_specified))
    }

    #[inline(always)]
    pub(crate) fn parse_v4(text: &[u8]) -> Option<Self> {
        match parse_bare_v4(text) {
            Some(bits) => Some(Self::from_v4(bits)),
            None => parse_v4(text).filter(Self::is_specified),
        }
    }

    #[inline]
    fn is_specified(&self) -> bool {
        self.0 != 0 && *self != Self::UNSPECIFIED
    }
}

impl From<IpAddr> for Address {
    #[inline]
    fn from(ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) => Self::from_v4(ip.to_bits()),
            IpAddr::V6(ip) => Self(ip.to_bits()),
        }
    }
}

/// A short cut for an address of eight bytes or more with no port. It does not branch on the length of
/// each octet, which no processor can foresee. Its table is not worth a device's flash.
#[inline(always)]
fn parse_bare_v4(text: &[u8]) -> Option<u32> {
    /// The digits of each octet and a dot, at the top of a word.
    static SPELLINGS: [u32; 256] = {
        let (mut words, mut octet) = ([0; 256], 0u8);
        loop {
            let hundreds = if octet >= 100 { b'0' + octet / 100 } else { 0 };
            let tens = if octet >= 10 { b'0' + octet / 10 % 10 } else { 0 };
            words[octet as usize] = u32::from_le_bytes([hundreds, tens, b'0' + octet % 10, b'.']);
            let Some(next) = octet.checked_add(1) else { break words };
            octet = next;
        }
    };
    if cfg!(target_os = "none") {
        return None;
    }
    let (mut address, mut misspelt) = (0, 0);
    // Takes an octet and its dot off the word, and says how many bits that was.
    let mut take = |word: &mut u64| {
        // A dot lacks this bit, which every digit has.
        let bits = (!*word as u32 & 0x0010_1010 | 0x1000_0000).trailing_zeros() + 4;
        let spelling = (*word as u32) << (32 - bits);
        let octet = ((spelling & 0x000f_0f0f).wrapping_mul(0x0064_0a01) >> 16) as u8;
        (address, misspelt) =
            (address << 8 | u32::from(octet), misspelt | SPELLINGS[usize::from(octet)] ^ spelling);
        *word >>= bits;
        bits
    };
    let mut first_half = u64::from_le_bytes(*text.first_chunk()?);
    let taken = take(&mut first_half) + take(&mut first_half);
    let ending = u64::from_le_bytes(*text.last_chunk()?) >> 8 | u64::from(b'.') << 56;
    let mut second_half = ending >> (8 * (taken as usize / 8 + 7).checked_sub(text.len())?);
    take(&mut second_half);
    take(&mut second_half);
    (misspelt == 0 && second_half == 0).then_some(address)
}

#[inline(never)]
fn parse_v4(text: &[u8]) -> Option<Address> {
    let (a, text) = octet(text)?;
    let (b, text) = octet(text.strip_prefix(b".")?)?;
    let (c, text) = octet(text.strip_prefix(b".")?)?;
    let (d, text) = octet(text.strip_prefix(b".")?)?;
    is_port_or_nothing(text).then_some(Address::from_v4(u32::from_be_bytes([a, b, c, d])))
}

/// A leading zero means octal to some readers, so it stands alone.
#[inline]
fn octet(text: &[u8]) -> Option<(u8, &[u8])> {
    let digit = |byte: &u8| u32::from(byte - b'0');
    let (value, rest) = match text {
        [a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', rest @ ..] => {
            (digit(a) * 100 + digit(b) * 10 + digit(c), rest)
        }
        [a @ b'1'..=b'9', b @ b'0'..=b'9', rest @ ..] => (digit(a) * 10 + digit(b), rest),
        [a @ b'0'..=b'9', rest @ ..] => (digit(a), rest),
        _ => return None,
    };
    Some((value.try_into().ok()?, rest))
}

fn parse_v6(text: &[u8]) -> Option<Address> {
    use super::ascii::split_once;
    let text = match text.strip_prefix(b"[").map(|rest| split_once(rest, b']')) {
        Some((inside, after)) if is_port_or_nothing(after?) => inside,
        Some(_) => return None,
        None => text,
    };
    let (text, _zone) = split_once(text, b'%');
    let ip = core::str::from_utf8(text).ok()?.parse::<Ipv6Addr>();
    ip.ok().map(|ip| Address(ip.to_bits())).or_else(|| parse_v4(text))
}

/// RFC 7239 §6.3 lets a proxy hide the port behind a name that starts with `_`.
#[inline]
fn is_port_or_nothing(text: &[u8]) -> bool {
    match text {
        [] => true,
        [b':', b'_', name @ ..] => name.iter().copied().all(super::ascii::is_token),
        [b':', port @ ..] => port.iter().all(u8::is_ascii_digit),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ipv4_is_read_as_the_standard_library_reads_it() {
        let (mut random, mut valid) = (fastrand::Rng::with_seed(1), 0);
        let parts = [
            "0", "7", "10", "99", "100", "199", "255", "256", "999", "00", "01", "1000", "", "a", "1/", "é",
            "1.1", "1\0", "\x001", "-",
        ];
        for _ in 0..100_000 {
            let text = [(); 4].map(|()| parts[random.usize(..parts.len())]).join(".");
            let expected = text.parse::<Ipv4Addr>().ok().map(|ip| Address::from_v4(ip.to_bits()));
            assert_eq!(parse_v4(text.as_bytes()), expected, "{text}");
            let bare = parse_bare_v4(text.as_bytes()).map(Address::from_v4);
            assert_eq!(bare, expected.filter(|_| text.len() >= 8), "{text}");
            valid += usize::from(expected.is_some());
        }
        assert!(valid > 1_000);
    }
}
