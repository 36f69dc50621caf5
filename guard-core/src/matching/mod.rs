//! Looks one part of a request up in the policy. Nothing here knows about rules.

pub(crate) mod agents;
mod glob;
mod hosts;
pub(crate) mod path;
mod query;
mod regex;

/// How many readings of an ambiguous part of a request must match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Readings {
    /// For conditions that work against the client.
    Any,
    /// For conditions that work in its favour.
    All,
}

impl Readings {
    #[inline]
    pub(crate) fn hold<T>(
        self,
        readings: impl IntoIterator<Item = T>,
        mut test: impl FnMut(T) -> bool,
    ) -> bool {
        let decisive = self == Self::Any;
        readings.into_iter().any(|reading| test(reading) == decisive) == decisive
    }

    #[inline]
    pub(crate) fn opposite(self) -> Self {
        if self == Self::Any { Self::All } else { Self::Any }
    }
}
