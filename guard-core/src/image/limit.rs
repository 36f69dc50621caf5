//! The record of a limit, with the constants that let a bucket fit one word.

use core::time::Duration;

use super::records::{Span, U16, U32, U64, records};
use crate::base::time::nanos;

/// What a limit counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Meter {
    /// Requests in a period.
    Requests,
    /// Response bytes in a period.
    Bytes,
    /// Requests and WebSockets open at once.
    Concurrent,
}

/// How a bucket fills again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refill {
    /// All at once, one period after its first use.
    Window,
    /// Evenly, by the generic cell rate algorithm.
    Smooth {
        /// The most that a rested client may spend at once.
        burst: u64,
    },
}

/// How much a limit allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Quota {
    /// What is counted.
    pub meter: Meter,
    /// How many of them are allowed.
    pub amount: u64,
    /// In what time. For [`Meter::Concurrent`], how long a count outlives the last opening.
    pub period: Duration,
    /// How the bucket fills again.
    pub refill: Refill,
    /// How long a client that goes over is refused. Zero means only until the bucket allows more.
    pub block_for: Duration,
}

impl Quota {
    /// The largest amount of requests or bytes, a little over 17 TB.
    pub const MAX_AMOUNT: u64 = (1 << 44) - 1;
    /// The largest amount for [`Meter::Concurrent`].
    pub const MAX_CONCURRENT: u64 = (1 << Shape::CONCURRENT.amount_bits()) - 1;
    /// The longest period and `block_for`, and the longest time that a burst may take to refill.
    pub const MAX_PERIOD: Duration = Duration::from_secs(366 * 86_400);

    /// `amount` requests in each window of `period`.
    pub const fn requests(amount: u64, period: Duration) -> Self {
        Self { meter: Meter::Requests, amount, period, refill: Refill::Window, block_for: Duration::ZERO }
    }

    /// `amount` response bytes in each window of `period`.
    pub const fn bytes(amount: u64, period: Duration) -> Self {
        Self { meter: Meter::Bytes, ..Self::requests(amount, period) }
    }

    /// `amount` requests open at once.
    ///
    /// A count lapses a day after its last opening, so that tickets lost with a killed process do
    /// not lock a client out for good.
    pub const fn concurrent(amount: u64) -> Self {
        Self { meter: Meter::Concurrent, ..Self::requests(amount, Duration::from_secs(86_400)) }
    }
}

/// Values of [`Limit::per`].
#[allow(missing_docs)]
pub mod per {
    pub const CLIENT: u8 = 0;
    pub const NETWORK: u8 = 1;
    pub const ALL: u8 = 2;
    pub const HEADER: u8 = 3;
}

/// The bits of a state word that are left for a bucket's time and count.
pub(crate) const STATE_BITS: u32 = 60;

/// How to read a bucket's state. It is kept beside the state, so that eviction needs no policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape(u16);

impl Shape {
    pub(crate) const CONCURRENT: Self = Self::new(false, 24, 24);

    const fn new(smooth: bool, amount_bits: u32, time_shift: u32) -> Self {
        Self((smooth as u16) << 12 | (time_shift as u16) << 6 | amount_bits as u16)
    }

    /// The shape in the low 13 of these bits.
    #[inline]
    pub(crate) const fn from_bits(bits: u16) -> Self {
        Self(bits & 0x1fff)
    }

    #[inline]
    pub(crate) const fn bits(self) -> u16 {
        self.0
    }

    #[inline]
    pub(crate) const fn smooth(self) -> bool {
        self.0 >> 12 != 0
    }

    /// The width of a full bucket: of its count, or for a smooth one of its nanoseconds.
    #[inline]
    pub(crate) const fn amount_bits(self) -> u32 {
        self.0 as u32 & 63
    }

    /// A window's end is kept in steps of two to this power, in nanoseconds.
    #[inline]
    pub(crate) const fn time_shift(self) -> u32 {
        self.0 as u32 >> 6 & 63
    }

    /// A larger count leaves fewer bits for the window's end. Steps grow until the clock takes at
    /// least 256 periods to wrap, and 104 days if a step stays within 1/256 of the period.
    fn window(amount: u64, period: u64) -> Self {
        let (amount_bits, period_bits) = (width(amount), width(period));
        let time_bits = STATE_BITS.saturating_sub(amount_bits);
        let wanted =
            53u32.saturating_sub(time_bits).max(10.min(64 - time_bits)).min(period_bits.saturating_sub(9));
        let needed = (period_bits + 8).saturating_sub(time_bits);
        Self::new(false, amount_bits, wanted.max(needed))
    }
}

fn width(number: u64) -> u32 {
    (u64::BITS - number.leading_zeros()).max(1)
}

records! {
    /// One limit of a policy. Its layout, and the zerocopy traits that read it from an image, are no
    /// part of the stable API.
    pub struct Limit {
        id: U64,
        amount: U64,
        period: U64,
        burst: U64,
        block_for: U64,
        /// What one unit costs a smooth bucket, in whole nanoseconds and in 2^-32 of one.
        interval: U64,
        interval_fraction: U32,
        tolerance: U64,
        meter: u8,
        shape: U16,
        #[doc(hidden)]
        pub per: u8,
        /// `Bytes`: the header that names the subject, in lower case.
        #[doc(hidden)]
        pub header: Span,
    }
}

impl Limit {
    /// A limit for use with [`Table::admit`](crate::Table::admit). Limits with one `id` share
    /// their buckets. Values beyond the bounds of [`Quota`] are clamped to them.
    pub fn new(id: u64, quota: Quota) -> Self {
        let concurrent = quota.meter == Meter::Concurrent;
        let amount =
            quota.amount.clamp(1, if concurrent { Quota::MAX_CONCURRENT } else { Quota::MAX_AMOUNT });
        let longest = nanos(Quota::MAX_PERIOD);
        let period = nanos(quota.period).clamp(1, longest);
        let burst = match quota.refill {
            Refill::Smooth { burst } if !concurrent => burst.max(1),
            _ => 0,
        };
        // Whole nanoseconds keep a burst of requests exact.
        let (interval, fraction) = match quota.meter {
            Meter::Bytes => {
                (period / amount, ((u128::from(period % amount) << 32) / u128::from(amount)) as u32)
            }
            _ => ((period / amount).max(1), 0),
        };
        let tolerance = cost(burst, interval, fraction).clamp(1, longest);
        let shape = match (concurrent, burst) {
            (true, _) => Shape::CONCURRENT,
            (_, 0) => Shape::window(amount, period),
            _ => Shape::new(true, width(tolerance), 0),
        };
        Self {
            id: id.into(),
            amount: amount.into(),
            period: period.into(),
            burst: burst.into(),
            block_for: nanos(quota.block_for).min(longest).into(),
            interval: interval.into(),
            interval_fraction: fraction.into(),
            tolerance: tolerance.into(),
            meter: quota.meter as u8,
            shape: shape.bits().into(),
            per: per::CLIENT,
            header: Span { start: 0.into(), len: 0.into() },
        }
    }

    /// Stands for the limit's name, rate and `per`, and is the same on every machine.
    #[inline]
    pub fn id(&self) -> u64 {
        self.id.get()
    }

    /// How much the limit allows.
    pub fn quota(&self) -> Quota {
        Quota {
            meter: self.meter(),
            amount: self.amount(),
            period: Duration::from_nanos(self.period()),
            refill: if self.shape().smooth() {
                Refill::Smooth { burst: self.burst.get() }
            } else {
                Refill::Window
            },
            block_for: Duration::from_nanos(self.block_for()),
        }
    }

    /// The nanoseconds that `units` requests or bytes take to return to a smooth bucket.
    #[doc(hidden)]
    #[inline]
    pub fn refill_nanos(&self, units: u64) -> u64 {
        cost(units, self.interval.get(), self.interval_fraction.get())
    }

    /// What the limit counts.
    #[inline]
    pub fn meter(&self) -> Meter {
        match self.meter {
            0 => Meter::Requests,
            1 => Meter::Bytes,
            _ => Meter::Concurrent,
        }
    }

    #[inline]
    pub(crate) fn shape(&self) -> Shape {
        Shape::from_bits(self.shape.get())
    }

    #[inline]
    pub(crate) fn amount(&self) -> u64 {
        self.amount.get()
    }

    #[inline]
    pub(crate) fn period(&self) -> u64 {
        self.period.get()
    }

    #[inline]
    pub(crate) fn block_for(&self) -> u64 {
        self.block_for.get()
    }

    #[inline]
    pub(crate) fn interval(&self) -> u64 {
        self.interval.get()
    }

    #[inline]
    pub(crate) fn tolerance(&self) -> u64 {
        self.tolerance.get()
    }

    /// Whether bucket arithmetic on these numbers stays within its bits.
    pub(super) fn is_sound(&self) -> bool {
        let shape = self.shape();
        let times = [self.period(), self.block_for(), self.interval(), self.tolerance()];
        let fits = match shape.smooth() {
            true => shape.amount_bits() <= 56,
            false => {
                shape.amount_bits() <= 44
                    && self.amount() >> shape.amount_bits() == 0
                    && shape.time_shift() <= 47
            }
        };
        fits && self.amount() > 0
            && shape.amount_bits() > 0
            && times.iter().all(|&time| time <= nanos(Quota::MAX_PERIOD))
            && self.meter <= Meter::Concurrent as u8
            && self.per <= per::HEADER
            && (self.meter() != Meter::Concurrent || shape == Shape::CONCURRENT)
    }
}

#[inline]
fn cost(units: u64, interval: u64, fraction: u32) -> u64 {
    let fractions = (u128::from(units) * u128::from(fraction)) >> 32;
    units.saturating_mul(interval).saturating_add(fractions as u64)
}
