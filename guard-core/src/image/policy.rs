//! A loaded image.

use core::fmt;

use zerocopy::{FromBytes, Immutable};

use super::limit::{Limit, per};
use super::records::*;
use super::{CHECKED_FROM, MAGIC, VERSION, checksum};
use crate::base::address::Address;
use crate::base::simd::Filter;
use crate::http::request::name_tag;

/// Why an image does not load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ImageError {
    /// The bytes do not start as an image does.
    NotAnImage,
    /// The image has this format version, which this release does not know.
    UnknownVersion(u32),
    /// The image is shorter than it says.
    Truncated,
    /// The checksum does not match.
    Damaged,
    /// The checksum matches, but a record is out of range.
    Invalid,
}

impl fmt::Display for ImageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAnImage => f.write_str("not a policy image; `guard compile` makes one"),
            Self::UnknownVersion(found) => {
                write!(
                    f,
                    "the policy image has format version {found}, and this release reads up to {VERSION}"
                )
            }
            Self::Truncated => f.write_str("the policy image is cut off"),
            Self::Damaged => f.write_str("the policy image is damaged: its checksum does not match"),
            Self::Invalid => f.write_str("the policy image holds a record that is out of range"),
        }
    }
}

impl core::error::Error for ImageError {}

/// The optional parts of a [`Context`](crate::Context) that a policy reads. A host may skip the
/// work of finding out the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Needs {
    /// [`Signals::load_thousandths`](crate::Signals::load_thousandths).
    pub load: bool,
    /// [`Signals::latency`](crate::Signals::latency).
    pub latency: bool,
    /// [`Signals::in_flight`](crate::Signals::in_flight).
    pub in_flight: bool,
    /// [`Context::dice`](crate::Context::dice).
    pub dice: bool,
    /// The wall clock, and [`Secrets`](crate::Secrets) that last.
    pub passes: bool,
}

/// A compiled policy, checked once and then read in place from flash or heap.
#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) bytes: &'a [u8],
    pub(crate) texts: &'a [Span],
    pub(crate) ids: &'a [U16],
    pub(crate) offsets: &'a [U32],
    pub(crate) rules: &'a [Rule],
    pub(crate) limits: &'a [Limit],
    pub(crate) clauses: &'a [Clause],
    pub(crate) candidates: &'a [Candidate],
    pub(crate) globs: &'a [Glob],
    pub(crate) fields: &'a [Field],
    pub(crate) hosts: &'a [Host],
    pub(crate) grams: &'a [Gram],
    pub(crate) v4_index: &'a [U32],
    pub(crate) v4: &'a [V4Interval],
    pub(crate) v6: &'a [V6Interval],
    // The rest is worked out at load, to spare each request the work.
    pub(crate) client_headers: &'a [Span],
    /// The rules and the limits that name no host.
    pub(crate) any_host: [&'a [Candidate]; 2],
    pub(crate) trusts_loopback: bool,
    pub(crate) long_names: Option<Filter<'a>>,
    /// A bit for the [`name_tag`] of each header name that the engine always looks for.
    pub(crate) header_bits: u64,
    /// A limit on each client that most requests are likely to be charged to.
    pub(crate) usual_limit: Option<&'a Limit>,
}

impl<'a> Policy<'a> {
    /// Checks an image, which needs no alignment. Bytes after its end are ignored, so `image` may
    /// be a whole flash partition.
    pub fn load(image: &'a [u8]) -> Result<Self, ImageError> {
        let version = image.strip_prefix(&MAGIC).ok_or(ImageError::NotAnImage)?;
        match version.first_chunk().map(|bytes| u32::from_le_bytes(*bytes)) {
            Some(VERSION) | None => {}
            Some(other) => return Err(ImageError::UnknownVersion(other)),
        }
        let (header, _) = Header::ref_from_prefix(image).map_err(|_| ImageError::Truncated)?;
        let image = image.get(..header.length.get() as usize).ok_or(ImageError::Truncated)?;
        if image.get(CHECKED_FROM..).map(checksum) != Some(header.checksum.get()) {
            return Err(ImageError::Damaged);
        }
        Self::from_sections(header, image).filter(Self::is_sound).ok_or(ImageError::Invalid)
    }

    fn from_sections(header: &'a Header, image: &'a [u8]) -> Option<Self> {
        fn read<'a, T: FromBytes + Immutable>(
            header: &Header,
            image: &'a [u8],
            which: Section,
        ) -> Option<&'a [T]> {
            <[T]>::ref_from_bytes(header.sections[which as usize].checked(image)?).ok()
        }
        let mut policy = Self {
            settings: &header.settings,
            bytes: read(header, image, Section::Bytes)?,
            texts: read(header, image, Section::Texts)?,
            ids: read(header, image, Section::Ids)?,
            offsets: read(header, image, Section::Offsets)?,
            rules: read(header, image, Section::Rules)?,
            limits: read(header, image, Section::Limits)?,
            clauses: read(header, image, Section::Clauses)?,
            candidates: read(header, image, Section::Candidates)?,
            globs: read(header, image, Section::Globs)?,
            fields: read(header, image, Section::Fields)?,
            hosts: read(header, image, Section::Hosts)?,
            grams: read(header, image, Section::Grams)?,
            v4_index: read(header, image, Section::V4Index)?,
            v4: read(header, image, Section::V4Intervals)?,
            v6: read(header, image, Section::V6Intervals)?,
            client_headers: &[],
            any_host: [&[]; 2],
            trusts_loopback: false,
            long_names: None,
            header_bits: 0,
            usual_limit: None,
        };
        let Settings { client_headers, any_host, .. } = header.settings;
        policy.client_headers = client_headers.of(policy.texts);
        policy.any_host = [any_host.rules, any_host.limits].map(|part| part.of(policy.candidates));
        policy.trusts_loopback = policy.is_trusted(Address::LOOPBACK);
        policy.long_names = policy.filter(&header.settings.long_agents);
        let names = policy.client_headers().chain([&b"host"[..], b"upgrade", b"user-agent"]);
        policy.header_bits = names.fold(0, |bits, name| bits | 1 << name_tag(name));
        let general = any_host.limits.of(policy.candidates).iter();
        policy.usual_limit = general
            .filter(|candidate| candidate.needs == 0 && candidate.paths == u32::MAX)
            .filter_map(|candidate| policy.limits.get(usize::from(policy.rule(candidate.rule)?.limit.get())))
            .find(|limit| limit.per == per::CLIENT);
        Some(policy)
    }

    /// What the host must find out for this policy.
    #[inline]
    pub fn needs(&self) -> Needs {
        Needs {
            load: self.has(setting::READS_LOAD),
            latency: self.has(setting::READS_LATENCY),
            in_flight: self.has(setting::READS_IN_FLIGHT),
            dice: self.has(setting::READS_DICE),
            passes: self.has(setting::READS_PASSES),
        }
    }

    /// Whether the whole policy only observes, so that it stops no request.
    pub fn only_observes(&self) -> bool {
        self.has(setting::OBSERVE)
    }

    /// The number of table entries that the policy asks for.
    pub fn table_capacity(&self) -> usize {
        self.settings.table_capacity.get() as usize
    }

    /// The headers that carry the client's address, in lower case. A proxy must not let a client's
    /// own values of these reach the origin.
    #[inline]
    pub fn client_headers(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let bytes = self.bytes;
        self.client_headers.iter().map(move |name| name.of(bytes))
    }

    /// The limit with this [`id`](Limit::id).
    pub fn limit(&self, id: u64) -> Option<&'a Limit> {
        self.limits.get(self.limits.binary_search_by_key(&id, Limit::id).ok()?)
    }

    #[inline]
    pub(crate) fn has(&self, flag: u16) -> bool {
        self.settings.flags.get() & flag != 0
    }

    #[inline]
    pub(crate) fn text(&self, span: Span) -> &'a [u8] {
        span.of(self.bytes)
    }

    #[inline]
    pub(crate) fn text_list(&self, span: Span) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let bytes = self.bytes;
        span.of(self.texts).iter().map(move |text| text.of(bytes))
    }

    /// A tier with no names has none.
    #[inline]
    pub(crate) fn filter(&self, tier: &AgentTier) -> Option<Filter<'a>> {
        Filter::new(self.text(tier.filter), tier.multiplier.get(), tier.filter_shift)
    }

    #[inline]
    pub(crate) fn rule(&self, index: U16) -> Option<&'a Rule> {
        self.rules.get(usize::from(index.get()))
    }

    #[inline]
    pub(crate) fn rule_name(&self, rule: &Rule) -> &'a str {
        core::str::from_utf8(self.text(rule.name)).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn id_list(&self, at: U32) -> IdList<'a> {
        IdList(self.checked_id_list(at).unwrap_or_default())
    }

    #[inline]
    pub(super) fn checked_id_list(&self, at: U32) -> Option<&'a [U16]> {
        let (len, rest) = self.ids.get(at.get() as usize..)?.split_first()?;
        rest.get(..len.get().into())
    }
}

impl fmt::Debug for Policy<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Policy").field("rules", &self.rules.len()).finish_non_exhaustive()
    }
}

/// The sorted numbers of the lists that hold a host, a name or an address.
#[derive(Clone, Copy, Default)]
pub(crate) struct IdList<'a>(pub(crate) &'a [U16]);

impl IdList<'_> {
    #[inline]
    pub(crate) fn contains(self, id: U16) -> bool {
        self.0.binary_search_by_key(&id.get(), |item| item.get()).is_ok()
    }
}
