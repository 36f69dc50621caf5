//! The conditions of rules and limits.

use super::{Checker, regex};
use crate::agents;
use crate::error::{Error, Place, quote, suggest};
use crate::model::{Addresses, Agents, Clause, Dfa};
use crate::ranges::{AddressRange, Source};
use crate::syntax::table::Table;
use crate::syntax::{Entry, Node};

const LISTS: [&str; 5] = ["hosts", "paths", "methods", "user_agents", "ips"];
pub(super) const KEYS: &[&str] = &[
    "hosts",
    "paths",
    "methods",
    "websocket",
    "user_agents",
    "ips",
    "query",
    "request_headers",
    "path_regex",
    "user_agent_regex",
    "load_above",
    "latency_above",
    "in_flight_above",
    "chance",
    "has_pass",
];

const USUAL_METHODS: [&str; 7] = ["get", "head", "post", "put", "patch", "delete", "options"];

const MAX_PATTERN: usize = 1024;
const MAX_UNLESS: usize = 64;
const MAX_REGEX_BYTES: usize = 32 << 20;

impl Checker<'_> {
    /// A rule's own conditions, and each of its `unless`.
    pub(super) fn clauses(&mut self, table: Table<'_>) -> Result<(Clause, Vec<Clause>), Error> {
        let when = self.clause(table)?;
        let exceptions = table.get("unless").map_or(&[][..], Node::items);
        if let Some(extra) = exceptions.get(MAX_UNLESS) {
            return Err(extra.place.error(format!("more than the limit of {MAX_UNLESS} tables in `unless`")));
        }
        let unless = exceptions.iter().map(|node| match node.table("`unless`", &[KEYS])? {
            _ if node.entries().is_empty() => {
                Err(node.place.error("an empty `unless` would spare every request"))
            }
            table => self.clause(table),
        });
        Ok((when, unless.collect::<Result<_, _>>()?))
    }

    fn clause(&mut self, table: Table<'_>) -> Result<Clause, Error> {
        for entry in
            LISTS.iter().filter_map(|key| table.entry(key)).filter(|entry| entry.node.items().is_empty())
        {
            self.warn(&entry.node.place, format!("`{}` is empty, so it can never match", entry.key));
        }
        let chance = table.read("chance", |node| node.number(0.0..=1.0))?;
        if let Some(node) = table.get("chance").filter(|_| chance == Some(0.0)) {
            self.warn(&node.place, "a chance of 0 can never match".into());
        }
        let header = |entry: &Entry| Ok((header_name(&entry.key, &entry.key_place)?, pattern(&entry.node)?));
        let headers =
            |node: &Node| filled(node, node.free_table()?.iter().map(header).collect::<Result<_, _>>()?);
        let load = table.read("load_above", |node| node.number(0.0..=1_000_000.0))?;
        Ok(Clause {
            hosts: table
                .read("hosts", |node| node.each(|item| self.host(item)))?
                .filter(|hosts| !hosts.iter().any(|host| host == "*")),
            paths: table.read("paths", |node| node.each(|item| self.path(item, node.items())))?,
            methods: table.read("methods", |node| node.each(|item| self.method(item)))?,
            websocket: table.read("websocket", Node::flag)?,
            agents: table.read("user_agents", |node| self.agents(node))?,
            addresses: table.read("ips", |node| self.addresses(node))?,
            query: table.read("query", |node| filled(node, node.each(parameter)?))?.unwrap_or_default(),
            headers: table.read("request_headers", headers)?.unwrap_or_default(),
            path_regex: table.read("path_regex", |node| self.regex(node))?,
            agent_regex: table.read("user_agent_regex", |node| self.regex(node))?,
            load_thousandths: load.map(|load| (load * 1000.0).round() as u32),
            latency: table.read("latency_above", Node::duration)?,
            in_flight: table
                .read("in_flight_above", |node| node.integer(0..=u32::MAX.into()))?
                .map(|count| count as u32),
            chance: chance.filter(|&share| share < 1.0).map(|share| (share * 2f64.powi(32)) as u32),
            has_pass: table.read("has_pass", Node::flag)?,
        })
    }

    fn host(&mut self, node: &Node) -> Result<String, Error> {
        let given = node.word(255)?.trim();
        let mut host = given.to_ascii_lowercase();
        if host.parse::<std::net::Ipv6Addr>().is_ok() {
            host = format!("[{host}]");
        }
        if let Some((name, _)) = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()) {
            host = name.into();
            self.warn(
                &node.place,
                format!("the port in {} is ignored: it matches on every port", quote(given)),
            );
        }
        let host = host.strip_suffix('.').unwrap_or(&host);
        let name = host.strip_prefix("*.").unwrap_or(host);
        let problem = match name {
            "*" if host == "*" => return Ok(host.into()),
            _ if !name.is_ascii() => "write an international name as clients send it, in its xn-- form",
            _ if name.contains('/') => "write the name alone, without scheme or path",
            _ if name.is_empty() || name.starts_with('.') || name.contains('*') => {
                "write a wildcard as `*.example.org`"
            }
            _ if name.contains([' ', ',']) => "give each name quotes of its own",
            _ => return Ok(host.trim_start_matches('*').into()),
        };
        Err(node.place.error(format!("{} is not a host name", quote(given))).help(problem))
    }

    fn path(&mut self, node: &Node, siblings: &[Node]) -> Result<String, Error> {
        let path = node.word(MAX_PATTERN)?;
        let shown = quote(path);
        let starred = format!("{path}*");
        let has_starred =
            || siblings.iter().take(1_000).any(|other| other.text().is_ok_and(|other| other == starred));
        if !path.starts_with(['/', '*']) {
            self.warn(&node.place, format!("{shown} can never match: a path starts with `/`"));
        } else if path.contains('?') {
            self.warn(
                &node.place,
                format!("{shown} can never match: the query is no part of the path; use `query`"),
            );
        } else if path.ends_with('$') || path.contains("/.*/") {
            let advice =
                format!("in {shown} only `*` is special; for a regular expression, use `path_regex`");
            self.warn(&node.place, advice);
        } else if path.len() > 1 && path.ends_with('/') && !path.contains('*') && !has_starred() {
            let advice =
                format!("{shown} matches only that very path; for all below it, write {}", quote(&starred));
            self.warn(&node.place, advice);
        }
        Ok(path.into())
    }

    fn method(&mut self, node: &Node) -> Result<String, Error> {
        let given = node.word(64)?;
        if !is_token(given) {
            let error = node.place.error(format!("{} is not a method", quote(given)));
            return Err(error.help("give each method quotes of its own"));
        }
        let method = given.to_ascii_lowercase();
        // There are many rare methods, so only a near miss of a usual one is doubted.
        let is_near = |usual: &&str| strsim::damerau_levenshtein(usual, &method) == 1;
        if let Some(usual) = USUAL_METHODS.into_iter().find(is_near) {
            self.warn(
                &node.place,
                format!("{} may be a slip for {}", quote(given), usual.to_ascii_uppercase()),
            );
        }
        Ok(method)
    }

    fn agents(&mut self, node: &Node) -> Result<Agents, Error> {
        let mut found = Agents::default();
        for item in node.items() {
            let name = item.word(255)?;
            match name.strip_prefix('@') {
                Some(group) if found.groups.iter().any(|known| known == group) => {}
                Some(group) if agents::group_names().any(|known| known == group) => {
                    found.groups.push(group.into())
                }
                // The address of a bot's operator, such as `@example.org`, is a name and no group.
                Some(group) if !group.contains('.') => {
                    let known: Vec<_> = agents::group_names().map(|name| format!("@{name}")).collect();
                    let error = item.place.error(format!("unknown agent group {}", quote(name)));
                    return Err(error.help(suggest(name, known.iter().map(String::as_str))));
                }
                _ => found.names.push(name.into()),
            }
            if let Some(sign) = name.chars().find(|sign| "*|".contains(*sign)) {
                self.warn(
                    &item.place,
                    format!("the `{sign}` in {} is taken literally: names match as substrings", quote(name)),
                );
            }
        }
        Ok(found)
    }

    pub(super) fn addresses(&mut self, node: &Node) -> Result<Addresses, Error> {
        let (mut listed, mut sets) = (Vec::<AddressRange>::new(), Vec::new());
        for item in node.items() {
            let text = item.text()?.trim();
            match text.strip_prefix('@') {
                Some(name) => sets.push(self.use_set(name, &item.place)?),
                None => listed.push(text.parse().map_err(|problem: String| match self.set(text) {
                    Some(_) => item.place.error(problem).help(format!("for the set, write `@{text}`")),
                    None => item.place.error(problem),
                })?),
            }
        }
        sets.sort_unstable();
        sets.dedup();
        Ok(Addresses { listed: listed.into_iter().collect(), sets })
    }

    fn set(&self, name: &str) -> Option<Source> {
        let from_mirror = || self.defined_sets.get("githubcopilot").filter(|_| name == "githubhooks");
        let defined = self.defined_sets.get(name).cloned();
        defined.or_else(|| from_mirror().map(Source::hooks_beside)).or_else(|| Source::builtin(name))
    }

    fn use_set(&mut self, name: &str, place: &Place) -> Result<String, Error> {
        if self.model.sets.contains_key(name) {
            return Ok(name.into());
        }
        let Some(source) = self.set(name) else {
            let known = self
                .defined_sets
                .keys()
                .map(String::as_str)
                .chain(Source::builtin_names().map(|name| -> &str { name }));
            let known: Vec<_> = known.map(|name| format!("@{name}")).collect();
            let given = format!("@{name}");
            let help = format!(
                "{} (or define it under [ranges.NAME])",
                suggest(&given, known.iter().map(String::as_str))
            );
            return Err(place.error(format!("unknown address set {}", quote(&given))).help(help));
        };
        if name == "deepseek" && !self.defined_sets.contains_key(name) {
            let why = "`@deepseek` is empty, because DeepSeek publishes no addresses; define it under [ranges.deepseek]";
            self.model.warnings.push(place.warning(why));
        }
        self.model.files.extend(source.file.clone());
        self.model.sets.insert(name.into(), (source, place.clone()));
        Ok(name.into())
    }

    fn regex(&mut self, node: &Node) -> Result<Dfa, Error> {
        let dfa = regex::compile(&filled(node, node.each(|item| item.word(8 * MAX_PATTERN))?)?)
            .map_err(|(problem, help)| node.place.error(problem).help(help))?;
        self.regex_bytes += size_of_val(&dfa.rows[..]);
        match self.regex_bytes > MAX_REGEX_BYTES {
            true => {
                Err(node.place.error("the policy's regular expressions together pass the limit of 32 MiB"))
            }
            false => Ok(dfa),
        }
    }
}

fn filled<T>(node: &Node, items: Vec<T>) -> Result<Vec<T>, Error> {
    if items.is_empty() {
        Err(node.place.error("this is empty").help("remove the key, or fill it"))
    } else {
        Ok(items)
    }
}

pub(super) fn is_token(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c))
}

pub(super) fn header_name(name: &str, place: &Place) -> Result<String, Error> {
    match is_token(name) && name.len() <= 255 {
        true => Ok(name.to_ascii_lowercase()),
        false => Err(place.error(format!("{} is not a header name", quote(name)))),
    }
}

fn pattern(node: &Node) -> Result<String, Error> {
    Ok(if node.text()?.is_empty() { "" } else { node.word(MAX_PATTERN)? }.to_ascii_lowercase())
}

fn parameter(node: &Node) -> Result<(String, String), Error> {
    let text = node.word(MAX_PATTERN)?.trim_start_matches('?').to_ascii_lowercase();
    let (name, value) = text.split_once('=').unwrap_or((&text, "*"));
    match name.is_empty() || text.contains('&') {
        true => Err(node.place.error("expected one parameter, as `name` or `name=pattern`")),
        false => Ok((name.into(), value.into())),
    }
}
