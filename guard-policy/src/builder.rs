//! Gathers a policy from a file, variables and code.

use std::collections::HashMap;
use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use guard_core::image::MAGIC;

use crate::check::{self, baseline};
use crate::checked::{Checked, Compiled};
use crate::error::{Error, Place};
use crate::parts::{Limit, Rule};
use crate::secret::{Given, SecretPlaces};
use crate::syntax::{self, MAX_POLICY_BYTES, Node, Setting};
use crate::{state, text};

const MAX_IMAGE_FILE: u64 = 256 << 20;

#[derive(Clone, Default)]
enum Input {
    #[default]
    None,
    File(PathBuf),
    Text(String),
    Image(Vec<u8>),
}

/// A recipe for a policy. Each [`compile`](Self::compile) reads its files anew, so keep it to reload.
///
/// It starts as the baseline. What code sets wins over the file, and variables win over both.
/// Rules and limits from code follow those of the file.
#[derive(Clone, Default)]
#[must_use]
pub struct Builder {
    input: Input,
    base_dir: Option<PathBuf>,
    state_dir: Option<PathBuf>,
    variables: HashMap<String, String>,
    secret: Option<Given>,
    settings: Vec<(String, Node)>,
    additions: Vec<(&'static str, Node)>,
    allow_missing_feeds: bool,
}

impl Builder {
    /// The baseline, whatever the environment says.
    pub fn new() -> Self {
        Self::default()
    }

    /// The baseline, as the process's `ORLY_*` variables, `GUARD_SECRET` and `GUARD_STATE_DIR` set it.
    pub fn from_env() -> Self {
        let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        let state_dir = std::env::var_os("GUARD_STATE_DIR").filter(|dir| !dir.is_empty()).map(Into::into);
        Self { state_dir, ..Self::new() }
            .variables(std::env::vars_os().map(|(name, value)| (lossy(name), lossy(value))))
    }

    /// Takes `ORLY_*`, `GUARD_SECRET` and `GUARD_SECRET_PREVIOUS` from these pairs.
    pub fn variables(
        mut self,
        pairs: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Self {
        let pairs = pairs.into_iter().map(|(name, value)| (name.into(), value.into()));
        self.variables
            .extend(pairs.filter(|(name, _)| name.starts_with("ORLY_") || name.starts_with("GUARD_SECRET")));
        self
    }

    /// Reads the policy from a file, which holds TOML or an image.
    pub fn file(self, path: impl Into<PathBuf>) -> Self {
        Self { input: Input::File(path.into()), ..self }
    }

    /// Reads the policy from TOML text.
    pub fn text(self, toml: impl Into<String>) -> Self {
        Self { input: Input::Text(toml.into()), ..self }
    }

    /// Uses a compiled image as it is: settings, rules and `ORLY_*` variables do not change it.
    pub fn image(self, image: impl Into<Vec<u8>>) -> Self {
        Self { input: Input::Image(image.into()), ..self }
    }

    /// The folder that the policy's file names are relative to. By default it is the policy file's,
    /// or else the working directory.
    pub fn base_dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { base_dir: Some(dir.into()), ..self }
    }

    /// The folder for feeds and the generated secret. By default it is [`state::default_dir`], or
    /// after [`from_env`](Self::from_env) the one that `GUARD_STATE_DIR` names.
    pub fn state_dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { state_dir: Some(dir.into()), ..self }
    }

    /// Signs challenges with `current`, and still accepts the passes of `previous`.
    pub fn secret(self, current: &[u8], previous: Option<&[u8]>) -> Self {
        Self { secret: Some(Given(current.into(), previous.map(Into::into))), ..self }
    }

    /// Treats a feed that has never been fetched as empty, with a warning. That suits checking a
    /// policy but not running it: a rule that spares the feed's addresses would refuse them.
    pub fn allow_missing_feeds(self, allow: bool) -> Self {
        Self { allow_missing_feeds: allow, ..self }
    }

    /// Sets a key of the policy file by its dotted name.
    ///
    /// ```
    /// let compiled = guard_policy::Builder::new()
    ///     .set("baseline.requests_per_minute", 600)
    ///     .set("baseline.websockets_total", "off")
    ///     .set("client.trusted_proxies", ["10.0.0.0/8"])
    ///     .set("table.capacity", 4096)
    ///     .compile()?;
    /// assert_eq!(compiled.policy().table_capacity(), 4096);
    /// # Ok::<(), guard_policy::Error>(())
    /// ```
    pub fn set(mut self, key: &str, value: impl Into<Setting>) -> Self {
        self.settings.push((key.into(), value.into().0));
        self
    }

    /// Adds a preset, such as `"ai-crawlers"`.
    pub fn preset(self, name: &str) -> Self {
        self.add("presets", Setting::from(name).0)
    }

    /// Adds a rule.
    pub fn rule(self, rule: Rule) -> Self {
        self.add("rule", rule.0)
    }

    /// Adds a limit.
    pub fn limit(self, limit: Limit) -> Self {
        self.add("limit", limit.0)
    }

    fn add(mut self, key: &'static str, node: Node) -> Self {
        self.additions.push((key, node));
        self
    }

    /// The policy file, if one was given.
    pub fn path(&self) -> Option<&Path> {
        if let Input::File(path) = &self.input { Some(path) } else { None }
    }

    /// Reads and checks the policy, but not its address lists and feeds.
    pub fn check(&self) -> Result<Checked, Error> {
        let mut warnings = Vec::new();
        let mut root = match &self.input {
            _ if self.read_image()?.is_some() => {
                return Err(Error::new("this is a compiled image, not a policy's text"));
            }
            Input::File(path) => {
                let (name, text) =
                    (path.display().to_string(), text::read(path, MAX_POLICY_BYTES).map_err(Error::new)?);
                // A failed copy leaves such a file, and would otherwise drop every rule in silence.
                if text.trim().is_empty() {
                    warnings.push(
                        Place::CODE.warning(format!("{name} is empty, so it adds nothing to the baseline")),
                    );
                }
                syntax::parse(&name, &text)?
            }
            Input::Text(text) => syntax::parse("policy", text)?,
            Input::None | Input::Image(_) => Node::default(),
        };
        for (key, node) in &self.settings {
            root.set(&key.split('.').collect::<Vec<_>>(), node.clone());
        }
        for (key, node) in &self.additions {
            root.push(key, node.clone());
        }
        warnings.extend(baseline::apply_variables(&mut root, |name| self.variables.get(name).cloned())?);

        let base_dir = self.base_dir.as_deref().or(self.path().and_then(Path::parent));
        let mut model = check::check(&root, base_dir.unwrap_or(Path::new("")))?;
        model.warnings.splice(0..0, warnings);
        model
            .files
            .splice(0..0, self.path().map(Into::into).into_iter().chain(model.challenge.secret_file.clone()));
        let secret = SecretPlaces { file: model.challenge.secret_file.clone(), ..self.secret_places() };
        Ok(Checked { model: Arc::new(model), secret, allow_missing_feeds: self.allow_missing_feeds })
    }

    /// Reads, checks and compiles the policy. It never uses the network: feeds come from the state
    /// folder.
    pub fn compile(&self) -> Result<Compiled, Error> {
        let Some(image) = self.read_image()? else { return self.check()?.compile() };
        let named = |error: Error| {
            self.path().iter().fold(error, |error, path| error.within(&path.display().to_string()))
        };
        let mut compiled = Compiled::from_image(image).map_err(named)?;
        compiled.secret = self.secret_places();
        let is_set = |name: &&str| self.variables.get(*name).is_some_and(|value| !value.trim().is_empty());
        let ignored = |name| {
            Place::Named(name)
                .warning("an image does not read this; it counts only where the image is compiled")
        };
        compiled.warnings.extend(baseline::variables().filter(is_set).map(ignored));
        Ok(compiled)
    }

    fn read_image(&self) -> Result<Option<Vec<u8>>, Error> {
        let path = match &self.input {
            Input::Image(image) => return Ok(Some(image.clone())),
            // A pipe can be read only once, so it is taken for text.
            Input::File(path) if path.is_file() => path,
            _ => return Ok(None),
        };
        let read = || {
            let (mut file, mut bytes) = (std::fs::File::open(path)?, Vec::new());
            file.by_ref().take(MAGIC.len() as u64).read_to_end(&mut bytes)?;
            if bytes == MAGIC && file.metadata()?.len() > MAX_IMAGE_FILE {
                let limit = text::size(MAX_IMAGE_FILE);
                return Err(std::io::Error::other(format!("the image is larger than the limit of {limit}")));
            }
            let is_image = bytes == MAGIC && file.take(MAX_IMAGE_FILE).read_to_end(&mut bytes)? > 0;
            Ok(is_image.then_some(bytes))
        };
        read().map_err(|error: std::io::Error| Error::new(format!("cannot read {}: {error}", path.display())))
    }

    fn secret_places(&self) -> SecretPlaces {
        let variable = |name| {
            self.variables
                .get(name)
                .map(|value| value.trim().as_bytes().to_vec())
                .filter(|value| !value.is_empty())
        };
        let given = variable("GUARD_SECRET").map(|current| Given(current, variable("GUARD_SECRET_PREVIOUS")));
        SecretPlaces {
            given: given.or_else(|| self.secret.clone()),
            file: None,
            state_dir: self.state_dir.clone().or_else(state::default_dir),
        }
    }
}

/// Leaves out the variables, which may hold the secret.
impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("file", &self.path())
            .field("state_dir", &self.state_dir)
            .finish_non_exhaustive()
    }
}
