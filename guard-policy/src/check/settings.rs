//! The tables `[ranges]`, `[client]`, `[table]` and `[challenge]`.

use std::time::Duration;

use guard_core::image::MAX_BITS;

use super::conditions::header_name;
use super::responses::status_with_page;
use super::{Checker, generated};
use crate::error::{Error, quote};
use crate::model::{ChallengeSettings, ClientSettings};
use crate::ranges::Source;
use crate::syntax::table::Table;
use crate::syntax::{Entry, Node, Setting};

/// 1.6 GB of table.
const MAX_CAPACITY: u64 = 100_000_000;
const MAX_CLIENT_HEADERS: usize = 8;

impl Checker<'_> {
    pub(super) fn settings(&mut self, root: Table<'_>) -> Result<(), Error> {
        for entry in root.read("ranges", Node::free_table)?.unwrap_or_default() {
            let source = self.ranges(entry)?;
            self.defined_sets.insert(source.name.clone(), source);
        }
        self.model.observe = root.flag("observe", false)?;
        self.model.client = self.client(root)?;
        self.model.challenge = self.challenge(root)?;
        let capacity =
            root.section("table", &["capacity"])?.read("capacity", |node| node.integer(1..=MAX_CAPACITY))?;
        self.model.table_capacity = capacity.unwrap_or(1_000_000) as u32;
        Ok(())
    }

    fn ranges(&mut self, entry: &Entry) -> Result<Source, Error> {
        let name = entry.key.as_str();
        if !(1..=64).contains(&name.len())
            || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        {
            let error = entry.key_place.error(format!("{} cannot name a set", quote(name)));
            return Err(error.help("use up to 64 letters, digits, `-` and `_`, without `@`"));
        }
        let table = entry.node.table(&format!("[ranges.{name}]"), &[&["cidrs", "file", "url", "refresh"]])?;
        let mut source = match (
            ["cidrs", "file", "url"].iter().any(|key| table.get(key).is_some()),
            Source::builtin(name),
        ) {
            (true, _) => Source::new(name),
            // `refresh` alone changes how often a built-in feed is fetched.
            (false, Some(builtin)) => builtin,
            (false, None) => {
                return Err(entry
                    .key_place
                    .error(format!("the set `{name}` needs `cidrs`, `file` or `url`")));
            }
        };
        let range = |node: &Node| node.text()?.parse().map_err(|problem: String| node.place.error(problem));
        let url = |node: &Node| match node.word(4096)? {
            url if url.starts_with("https://") || url.starts_with("http://") => Ok(url.to_owned()),
            _ => Err(node
                .place
                .error("a feed's URL starts with https:// or http://")
                .help("for a local list, use `file`")),
        };
        source.cidrs = table.read("cidrs", |node| node.each(range))?.unwrap_or(source.cidrs);
        source.urls = table.read("url", |node| node.each(url))?.unwrap_or(source.urls);
        source.file = table.read("file", |node| self.file(node))?;
        source.refresh = table.read("refresh", Node::duration)?.unwrap_or(source.refresh);
        Ok(source)
    }

    fn client(&mut self, root: Table<'_>) -> Result<ClientSettings, Error> {
        let table = root.section("client", &["trusted_proxies", "headers", "pick", "ipv6_prefix"])?;
        let headers = |node: &Node| match node.each(|item| header_name(item.text()?, &item.place))? {
            names if names.len() > MAX_CLIENT_HEADERS => {
                Err(node.place.error(format!("more than the limit of {MAX_CLIENT_HEADERS} headers")))
            }
            names => Ok(names),
        };
        let pick = |node: &Node| node.choice("way to pick", &[("last-untrusted", false), ("first", true)]);
        Ok(ClientSettings {
            trusted: self.addresses(table.get("trusted_proxies").unwrap_or(&Setting::from("@private").0))?,
            headers: headers(
                table.get("headers").unwrap_or(&Setting::from(["x-forwarded-for", "x-real-ip"]).0),
            )?,
            pick_first: table.read("pick", pick)?.unwrap_or(false),
            ipv6_prefix: table.read("ipv6_prefix", |node| node.integer(1..=128))?.unwrap_or(64) as u8,
        })
    }

    fn challenge(&mut self, root: Table<'_>) -> Result<ChallengeSettings, Error> {
        let keys = ["bits", "lifetime", "bind", "status", "no_js", "secret_file", "title", "text", "contact"];
        let table = root.section("challenge", &keys)?;
        let bind = |node: &Node| {
            node.choice("binding", &[("network", (24, 64)), ("address", (32, 128)), ("none", (0, 0))])
        };
        let lifetime = |node: &Node| match node.duration()? {
            lifetime if lifetime < Duration::from_secs(1) => {
                Err(node.place.error("a pass must last a second or more"))
            }
            lifetime => Ok(lifetime.as_secs() as u32),
        };
        let words = |key, max| table.read(key, |node| node.word(max).map(String::from));
        let settings = ChallengeSettings {
            bits: table.read("bits", bits)?.unwrap_or(16),
            status: table.read("status", status_with_page)?.unwrap_or(403),
            lifetime_secs: table.read("lifetime", lifetime)?.unwrap_or(7 * 86_400),
            bind: table.read("bind", bind)?.unwrap_or((24, 64)),
            no_js: table.flag("no_js", false)?,
            secret_file: table.read("secret_file", |node| self.file(node))?,
            title: words("title", 200)?,
            text: words("text", 2_000)?,
            contact: words("contact", 200)?,
            ..ChallengeSettings::default()
        };
        if let Some(node) = table.get("bits").filter(|_| (4..=6).contains(&settings.bits)) {
            let (bits, meant) = (settings.bits, 4 * settings.bits);
            self.warn(
                &node.place,
                format!("{bits} bits cost nothing; a difficulty of {bits} hex digits is {meant} bits"),
            );
        }
        let excess = generated::challenge_page(&settings).excess();
        match ["text", "title", "contact"].into_iter().find_map(|key| table.get(key)) {
            Some(node) if excess > 0 => {
                Err(node.place.error(format!("these words take the page {excess} bytes over its 6 KiB")))
            }
            _ => Ok(settings),
        }
    }
}

pub(super) fn bits(node: &Node) -> Result<u8, Error> {
    node.integer(1..=MAX_BITS.into()).map(|bits| bits as u8)
}
