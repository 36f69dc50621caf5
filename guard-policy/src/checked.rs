//! A policy that has been checked, and one that has been compiled.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use guard_core::{Action, Policy, Quota};

use crate::error::{Error, Warning};
use crate::model::{Model, Origin, Rule};
use crate::ranges::Source;
use crate::secret::{ChallengeSecrets, SecretPlaces};

/// A valid policy whose address sets have not been read yet.
///
/// It displays as every rule and limit in force, in the order in which they apply.
#[derive(Clone)]
pub struct Checked {
    pub(crate) model: Arc<Model>,
    pub(crate) secret: SecretPlaces,
    pub(crate) allow_missing_feeds: bool,
}

impl Checked {
    /// What is allowed but probably not meant, up to a hundred of them.
    pub fn warnings(&self) -> &[Warning] {
        &self.model.warnings
    }

    /// The address sets that the policy uses. Those with `urls` must be fetched before compiling.
    pub fn sources(&self) -> impl Iterator<Item = &Source> {
        self.model.sets.values().map(|(source, _)| source)
    }

    /// The policy file, and the lists, pages and secret that it names.
    pub fn files(&self) -> &[PathBuf] {
        &self.model.files
    }

    /// The state folder, which holds feeds and the generated secret.
    pub fn state_dir(&self) -> Option<&Path> {
        self.secret.state_dir.as_deref()
    }

    /// Every rule and then every limit, in the order in which they apply.
    pub fn rules(&self) -> impl Iterator<Item = RuleInfo<'_>> {
        let rules = self.model.rules.iter().map(|rule| RuleInfo { rule, is_limit: false });
        rules.chain(self.model.limits.iter().map(|rule| RuleInfo { rule, is_limit: true }))
    }

    /// Reads the address sets from files and the state folder, and writes the image.
    pub fn compile(&self) -> Result<Compiled, Error> {
        let mut warnings = self.model.warnings.clone();
        let (mut sets, mut ranges) = (HashMap::new(), 0);
        for (name, (source, place)) in &self.model.sets {
            match source.load(self.state_dir()) {
                Ok(set) => {
                    ranges += set.len();
                    crate::compile::check_ranges(ranges)?;
                    warnings.extend(source.doubt_about(&set).map(|doubt| place.warning(doubt)));
                    sets.insert(name.as_str(), set);
                }
                Err(error) if error.is_never_obtained() && self.allow_missing_feeds => {
                    warnings.push(place.warning(error.to_string()));
                }
                Err(error) => {
                    return Err(place.error(error.to_string()).for_missing_feed(error.is_never_obtained()));
                }
            }
        }
        let compiled = Compiled::from_image(crate::compile::compile(&self.model, &sets)?)?;
        Ok(Compiled { warnings, secret: self.secret.clone(), checked: Some(self.clone()), ..compiled })
    }
}

impl fmt::Display for Checked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.model.observe {
            f.write_str("observe = true\n\n")?;
        }
        let rules: Vec<_> = self.rules().map(|rule| rule.to_string()).collect();
        f.write_str(&rules.join("\n"))
    }
}

impl fmt::Debug for Checked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Checked").field("files", &self.files()).finish_non_exhaustive()
    }
}

/// One rule or limit of a [`Checked`] policy. It displays as TOML, with a comment on its origin.
#[derive(Clone, Copy, Debug)]
pub struct RuleInfo<'a> {
    rule: &'a Rule,
    is_limit: bool,
}

impl<'a> RuleInfo<'a> {
    /// The name that verdicts give.
    pub fn name(&self) -> &'a str {
        &self.rule.name
    }

    /// What it does when it acts.
    pub fn action(&self) -> Action {
        self.rule.effect.action
    }

    /// How much it allows, if it is a limit.
    pub fn quota(&self) -> Option<Quota> {
        self.rule.bucket.as_ref().filter(|_| self.is_limit).map(|bucket| bucket.quota)
    }

    /// The [`id`](guard_core::Limit::id) that its charges carry, if it is a limit.
    #[doc(hidden)]
    pub fn limit_id(&self) -> Option<u64> {
        let bucket = self.rule.bucket.as_ref().filter(|_| self.is_limit)?;
        Some(crate::compile::limit_id(self.rule, bucket))
    }

    /// Whether it has this key, such as `"has_pass"`, itself or in an `unless`.
    #[doc(hidden)]
    pub fn has_key(&self, key: &str) -> bool {
        let own = self.rule.written.entries();
        let unless = own.iter().filter(|entry| entry.key == "unless").flat_map(|entry| entry.node.items());
        own.iter().chain(unless.flat_map(|table| table.entries())).any(|entry| entry.key == key)
    }

    /// The headers that `request_headers` and `per` name, in lower case.
    pub fn request_headers(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let conditions =
            self.rule.clauses().flat_map(|clause| &clause.headers).map(|(name, _)| name.as_str());
        conditions.chain(
            self.rule.bucket.iter().map(|bucket| bucket.header.as_str()).filter(|name| !name.is_empty()),
        )
    }
}

impl fmt::Display for RuleInfo<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = match self.rule.origin {
            Origin::User => self.rule.written.place.to_string().trim_end_matches(": ").to_owned(),
            Origin::Preset(name) => format!("preset {name}"),
            Origin::Baseline => "baseline".into(),
            Origin::Generated => "generated".into(),
        };
        let comment = if origin.is_empty() { "" } else { "  # " };
        writeln!(f, "[[{}]]{comment}{origin}", if self.is_limit { "limit" } else { "rule" })?;
        writeln!(f, "name = \"{}\"", self.rule.name)?;
        let mut entries = self.rule.written.entries().iter().filter(|entry| entry.key != "name");
        entries.try_for_each(|entry| writeln!(f, "{entry}"))
    }
}

self_cell::self_cell!(
    struct Image {
        owner: Vec<u8>,
        #[covariant]
        dependent: Policy,
    }
);

/// A policy image on the heap, loaded and ready to judge by.
pub struct Compiled {
    image: Image,
    pub(crate) warnings: Vec<Warning>,
    checked: Option<Checked>,
    pub(crate) secret: SecretPlaces,
}

impl Compiled {
    /// Loads an image that `guard compile` or [`image`](Self::image) gave. Its challenges are signed
    /// with a secret of this process; [`Builder::image`](crate::Builder::image) offers lasting ones.
    pub fn from_image(image: impl Into<Vec<u8>>) -> Result<Self, Error> {
        let image = Image::try_new(image.into(), |bytes| Policy::load(bytes))
            .map_err(|error| Error::new(error.to_string()))?;
        Ok(Self { image, warnings: Vec::new(), checked: None, secret: SecretPlaces::default() })
    }

    /// The policy, for [`guard_core::Engine`].
    #[inline]
    pub fn policy(&self) -> &Policy<'_> {
        self.image.borrow_dependent()
    }

    /// The image's bytes, for a file or for flash. They hold no secret.
    pub fn image(&self) -> &[u8] {
        self.image.borrow_owner()
    }

    /// What is allowed but probably not meant.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    /// The policy as it was written. There is none for one that was loaded from an image.
    pub fn checked(&self) -> Option<&Checked> {
        self.checked.as_ref()
    }

    /// The state folder, which holds feeds and the generated secret.
    pub fn state_dir(&self) -> Option<&Path> {
        self.secret.state_dir.as_deref()
    }

    /// Finds the challenge secret: in `GUARD_SECRET`, the policy's `secret_file` or the state folder,
    /// where one is generated on first use. If the policy never challenges, no file is touched.
    pub fn secrets(&self) -> Result<ChallengeSecrets, Error> {
        self.secret.load(self.policy().needs().passes)
    }
}

impl fmt::Debug for Compiled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Compiled").field("bytes", &self.image().len()).finish_non_exhaustive()
    }
}
