//! What the engine finds out about a request once, before it reads any rule.

use core::cell::{Cell, OnceCell};

use super::headers::UsualHeaders;
use crate::base::address::Address;
use crate::base::context::Context;
use crate::base::{ascii, simd};
use crate::challenge::{Binding, Examiner, Offer, Secrets, Standing, Visit};
use crate::client::Client;
use crate::http::request::{self, Request};
use crate::http::target;
use crate::image::limit::{Limit, per};
use crate::image::path_mask;
use crate::image::policy::Policy;
use crate::image::records::{Action, Host, Rule, U32, condition, rule, setting};
use crate::limits::charge::{Charge, Subject};
use crate::matching::agents::AgentLists;
use crate::matching::path::Path;

/// A request that names more of the policy's hosts is taken to name every host, and none for certain.
const MAX_HOSTS: usize = 4;

pub(crate) struct Facts<'a, 'p, 'r, R> {
    pub(super) policy: &'p Policy<'p>,
    pub(super) request: &'r R,
    pub(crate) context: &'a Context,
    secrets: &'p Secrets,
    pub(super) path: &'a Path<'a>,
    /// The union of [`path_mask`] over its readings.
    pub(super) path_mask: u32,
    pub(super) agent_lists: &'a AgentLists,
    /// A list in `Ids`.
    pub(super) address_lists: U32,
    pub(super) websocket: bool,
    /// Conditions that this request cannot meet.
    pub(super) unmet: u16,
    pub(crate) client: Client,
    /// What stands for the client in a limit: its address, or its IPv6 network.
    pub(crate) counted_as: Address,
    /// The target's host if it has one, or else the first `Host`.
    pub(crate) host: &'r [u8],
    pub(crate) host_entry: Option<(&'p Host, bool)>,
    /// Whether the request names another host besides, or one with several readings.
    pub(super) hosts_differ: bool,
    host_entries: OnceCell<Option<heapless::Vec<Option<&'p Host>, MAX_HOSTS>>>,
    user_agent: &'r [u8],
    /// The cookies' standing, and the bits that were looked for.
    standing: Cell<Option<(Standing, u8)>>,
}

impl<'a, 'p, 'r, R: Request> Facts<'a, 'p, 'r, R> {
    #[inline(always)]
    pub(crate) fn gather(
        policy: &'p Policy<'p>,
        secrets: &'p Secrets,
        request: &'r R,
        context: &'a Context,
        path: &'a Path<'a>,
        agent_lists: &'a mut AgentLists,
        expect: impl FnOnce(&Limit, Address),
    ) -> Self {
        let headers = UsualHeaders::read(policy, request);
        let client = policy.resolve_client(request, context.peer, headers.forwarding);
        let counted_as = client.address.network(32, policy.settings.ipv6_prefix);
        // The bucket and the address's interval are seldom in the cache, so they are fetched while the
        // agent is searched.
        if simd::HAS_PREFETCH {
            policy.expect_address(client.address);
            if let Some(limit) = policy.usual_limit {
                expect(limit, counted_as);
            }
        }

        let (user_agent, more_agents) = headers.user_agent.unwrap_or_default();
        agent_lists.search(policy, user_agent);
        if more_agents {
            search_further_agents(policy, request, agent_lists);
        }
        let address_lists = policy.address_lists(client.address);

        let (host_line, more_hosts) = headers.host.unwrap_or_default();
        let (host, hosts_differ) = match target_host(request) {
            None if !more_hosts => (target::host_of(host_line), false),
            of_target => several_hosts(request, of_target.unwrap_or(target::host_of(host_line))),
        };

        let websocket =
            request.is_extended_connect() || (headers.upgrade.is_some() && asks_for_websocket(request));
        let unless = |met: bool, condition: u16| if met { 0 } else { condition };
        let unmet = unless(!agent_lists.is_empty(), condition::AGENTS)
            | unless(address_lists != 0, condition::ADDRESSES)
            | unless(websocket, condition::WEBSOCKET);
        let path_mask = match policy.has(setting::READS_PATHS) {
            true => path.iter().fold(0, |mask, reading| mask | path_mask(reading)),
            false => u32::MAX,
        };
        Self {
            policy,
            request,
            context,
            secrets,
            path,
            path_mask,
            agent_lists,
            address_lists,
            websocket,
            unmet,
            client,
            counted_as,
            host,
            host_entry: policy.find_host(host),
            hosts_differ: hosts_differ || (!policy.hosts.is_empty() && target::may_be_misread(host)),
            user_agent,
            host_entries: OnceCell::new(),
            standing: Cell::new(None),
        }
    }

    /// The entry of every host that the request names, unless there are too many. Origins differ in
    /// which one they believe.
    #[cold]
    pub(super) fn host_entries(&self) -> Option<&[Option<&'p Host>]> {
        let look_up = || {
            let lines = request::values(self.request, b"host").map(target::host_of);
            let mut entries = heapless::Vec::new();
            for name in target_host(self.request).into_iter().chain(lines).flat_map(target::host_readings) {
                let entry = self.policy.find_host(name).map(|(host, _)| host);
                if !entries.contains(&entry) {
                    entries.push(entry).ok()?;
                }
            }
            Some(entries)
        };
        self.host_entries.get_or_init(look_up).as_deref()
    }

    pub(crate) fn charge(&self, rule: &Rule, limit: &'p Limit) -> Charge<'p, 'r> {
        Charge {
            limit,
            subject: self.subject(limit),
            decisive: !rule.has(rule::OBSERVE) && rule.action() != Action::Challenge,
            local: rule.action() == Action::Tarpit,
        }
    }

    fn subject(&self, limit: &Limit) -> Subject<'r> {
        let client = || Subject::Address(self.counted_as.ip());
        match limit.per {
            per::CLIENT => client(),
            per::NETWORK => Subject::Address(self.client.address.network(24, 48).ip()),
            per::ALL => Subject::All,
            _ => request::values(self.request, self.policy.text(limit.header))
                .find(|value| !value.is_empty())
                .map_or_else(client, Subject::Header),
        }
    }

    /// Whether the client holds a pass of at least `bits`.
    pub(crate) fn has_pass(&self, bits: u8) -> bool {
        self.standing(bits).pass_bits >= Some(bits)
    }

    #[inline(never)]
    fn standing(&self, bits: u8) -> Standing {
        match self.standing.get() {
            // An earlier search settles it if it found enough, or if it read every cookie.
            Some((known, wanted)) if known.pass_bits >= Some(bits) || known.pass_bits < Some(wanted) => known,
            _ => {
                let standing = match self.request.header(b"cookie") {
                    None => Standing::default(),
                    Some((line, false)) => self.examiner().standing(&mut core::iter::once(line), bits),
                    Some(_) => self.examiner().standing(&mut request::values(self.request, b"cookie"), bits),
                };
                self.standing.set(Some((standing, bits)));
                standing
            }
        }
    }

    #[inline(never)]
    pub(crate) fn offer(&self, bits: u8) -> Offer {
        let says = |name: &[u8], item: &[u8]| {
            let mut items = request::values(self.request, name).flat_map(|line| ascii::items(line, b','));
            items.any(|found| ascii::equals(found, item))
        };
        let visit = Visit {
            safe_method: matches!(self.request.method(), b"GET" | b"HEAD"),
            reloaded: says(b"cache-control", b"max-age=0") || says(b"cache-control", b"no-cache"),
            https: self.context.tls
                || (self.client.peer_is_trusted() && says(b"x-forwarded-proto", b"https")),
            ipv6: self.client.ip().is_ipv6(),
        };
        self.examiner().offer(bits, self.standing(bits), visit)
    }

    fn examiner(&self) -> Examiner<'_> {
        let settings = self.policy.settings;
        let network = match (settings.bind_v4, settings.bind_v6) {
            (0, 0) => Address(0),
            (v4_prefix, v6_prefix) => self.client.address.network(v4_prefix, v6_prefix),
        };
        Examiner {
            secrets: self.secrets,
            binding: Binding { host: self.host, network, user_agent: self.user_agent },
            unix_time: self.context.unix_time,
            lifetime_secs: settings.pass_lifetime_secs.get().into(),
            no_js: self.policy.has(setting::NO_JS),
        }
    }
}

#[cold]
fn search_further_agents(policy: &Policy<'_>, request: &impl Request, lists: &mut AgentLists) {
    request::values(request, b"user-agent").skip(1).for_each(|line| lists.search(policy, line));
}

/// The host that comes `first`, and whether a `Host` line names another.
#[inline(never)]
fn several_hosts<'r>(request: &impl Request, first: &'r [u8]) -> (&'r [u8], bool) {
    (first, request::values(request, b"host").any(|line| !target::host_of(line).eq_ignore_ascii_case(first)))
}

#[inline(never)]
fn asks_for_websocket(request: &impl Request) -> bool {
    let mut protocols = request::values(request, b"upgrade").flat_map(|line| ascii::items(line, b','));
    // RFC 9110 §7.8: a protocol may carry a version after a slash.
    protocols.any(|protocol| ascii::equals(ascii::split_once(protocol, b'/').0, b"websocket"))
}

#[inline(always)]
fn target_host(request: &impl Request) -> Option<&[u8]> {
    let authority = request.authority().or_else(|| target::split_authority(request.target()).0)?;
    Some(target::host_of(target::without_user(authority)))
}
