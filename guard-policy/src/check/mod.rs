//! Turns a tree of values into a [`Model`], or says what is wrong with it.

pub(crate) mod baseline;
mod conditions;
mod doubts;
mod generated;
mod limits;
mod lint;
pub(crate) mod presets;
mod regex;
mod responses;
mod robots;
mod rules;
mod settings;

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Error, Place, quote};
use crate::model::{Model, Origin, Rule};
use crate::ranges::Source;
use crate::syntax::table::Table;
use crate::syntax::{Node, Value};

/// The format of policy files that this release reads.
const FORMAT_VERSION: u64 = 1;

/// The most rules and limits of the user's own, together.
const MAX_RULES: usize = 10_000;
const MAX_WARNINGS: usize = 100;

const KEYS: &[&str] = &[
    "version",
    "enabled",
    "observe",
    "presets",
    "baseline",
    "client",
    "table",
    "ranges",
    "robots",
    "challenge",
    "rule",
    "limit",
];

/// The model so far, and what checking needs to remember.
struct Checker<'a> {
    base_dir: &'a Path,
    model: Model,
    defined_sets: BTreeMap<String, Source>,
    pages: HashMap<PathBuf, Arc<[u8]>>,
    page_bytes: usize,
    regex_bytes: usize,
    /// Whose rules are being read. Only the user's get warnings.
    origin: Origin,
}

/// Files named in the policy are relative to `base_dir`.
pub(crate) fn check(root: &Node, base_dir: &Path) -> Result<Model, Error> {
    let version = root.entries().iter().find(|entry| entry.key == "version");
    if let Some(version) = version.filter(|version| version.node.integer(1..=FORMAT_VERSION).is_err()) {
        return Err(version
            .node
            .place
            .error(format!("this release reads policies of version {FORMAT_VERSION}")));
    }
    let root = root.table("the policy", &[KEYS])?;
    let mut checker = Checker {
        base_dir,
        model: Model::default(),
        defined_sets: BTreeMap::new(),
        pages: HashMap::new(),
        page_bytes: 0,
        regex_bytes: 0,
        origin: Origin::User,
    };
    checker.settings(root)?;
    let sets_of_settings = checker.model.sets.clone();

    let baseline = baseline::Baseline::read(root)?;
    checker.add(Origin::Baseline, &baseline.first_rules, &[])?;
    checker.add_document(Origin::User, root)?;
    for (name, preset) in presets::chosen(root)? {
        checker.add_document(Origin::Preset(name), preset.table("a preset", &[&["rule", "limit"]])?)?;
    }
    checker.add(Origin::Baseline, &baseline.last_rules, &baseline.limits)?;

    let mut model = checker.model;
    lint::unreachable_rules(&mut model);
    doubts::warn(&mut model);
    let robots = robots::rules(root, &model.rules)?;
    if root.flag("enabled", true)? {
        generated::add(&mut model, robots);
    } else {
        (model.rules, model.limits, model.sets) = (Vec::new(), Vec::new(), sets_of_settings);
        let place = root.get("enabled").map_or(&Place::CODE, |node| &node.place);
        model.warnings.insert(0, place.warning("the guard is switched off, and every request passes"));
    }
    model.warnings.truncate(MAX_WARNINGS);
    Ok(model)
}

impl Checker<'_> {
    fn add_document(&mut self, origin: Origin, root: Table<'_>) -> Result<(), Error> {
        let list = |key: &str| match root.get(key) {
            Some(Node { value: Value::List(items), .. }) => Ok(&items[..]),
            Some(other) => Err(other
                .place
                .error(format!("expected a list of {key}s"))
                .help(format!("start each with [[{key}]]"))),
            None => Ok(&[][..]),
        };
        let (rules, limits) = (list("rule")?, list("limit")?);
        if let Some(extra) = rules.iter().chain(limits).nth(MAX_RULES) {
            return Err(extra
                .place
                .error(format!("more than the limit of {MAX_RULES} rules and limits"))
                .help("one rule can list many paths, names or addresses"));
        }
        self.add(origin, rules, limits)
    }

    fn add(&mut self, origin: Origin, rules: &[Node], limits: &[Node]) -> Result<(), Error> {
        self.origin = origin;
        let rules = self.read_all("rule", rules, Self::rule)?;
        let limits = self.read_all("limit", limits, Self::limit)?;
        self.model.rules.extend(rules);
        self.model.limits.extend(limits);
        Ok(())
    }

    fn read_all(
        &mut self,
        kind: &str,
        nodes: &[Node],
        read: fn(&mut Self, String, &Node) -> Result<Rule, Error>,
    ) -> Result<Vec<Rule>, Error> {
        let mut names = std::collections::HashSet::new();
        let read_one = |(index, node): (usize, &Node)| {
            let given = node.entries().iter().find(|entry| entry.key == "name").map(|entry| &entry.node);
            let name = given.map(rule_name).transpose()?.unwrap_or_else(|| format!("{kind}-{}", index + 1));
            if !names.insert(name.clone()) {
                let error = given.unwrap_or(node).place.error(format!("a second {kind} is named `{name}`"));
                return Err(error.help("logs and counters tell them apart by name"));
            }
            read(self, name.clone(), node).map_err(|error| error.within(&format!("{kind} `{name}`")))
        };
        nodes.iter().enumerate().map(read_one).collect()
    }

    fn warn(&mut self, place: &Place, message: String) {
        if self.origin == Origin::User && self.model.warnings.len() < MAX_WARNINGS {
            self.model.warnings.push(place.warning(message));
        }
    }

    fn file(&self, node: &Node) -> Result<PathBuf, Error> {
        Ok(self.base_dir.join(node.word(4096)?))
    }
}

/// A name stands in a header, in log lines and in metric labels.
fn rule_name(node: &Node) -> Result<String, Error> {
    let name = node.word(64)?;
    let fits = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if name.chars().all(fits) {
        return Ok(name.into());
    }
    let error =
        node.place.error(format!("the name {} may hold only letters, digits, `-`, `_` and `.`", quote(name)));
    Err(error.help(format!("try `{}`", name.replace(|c| !fits(c), "-"))))
}
