//! `[service."NAME"]` and its servers.

mod reuse;

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use input::{Digest, Files, Place, Problems, Table, Value, parse_duration, quote};
pub use reuse::{KnownServices, ServiceReader};
use steer::{AllDown, Factors, Lane, MAX_ANSWERS, MAX_SERVERS, Server, ServerId, Sticky, Target, View, Views};
use wire::Name;
use zone::{Catalog, Gives, Holding, MAX_NAME_SERVERS};

use crate::checks::{self, Template, Watch};
use crate::classes::milliseconds;
use crate::sites::{Sites, load_capacity};
use crate::tenure::Tenures;
use crate::{Service, measure, names};

const MAX_SERVICES: usize = 100_000;

pub const MAX_WEIGHT: u32 = 1_000_000_000;
pub const MAX_TIER: u32 = 1_000_000;
const MAX_FACTOR: f64 = 1e6;
/// The alias into a subzone never changes, so it can be cached for longer than what it leads to.
const VIA_TTL: u32 = 300;
const MAX_TTL: u32 = i32::MAX as u32;
const KEYS: [&str; 9] = ["ttl", "answers", "min_up", "all_down", "check", "score", "sticky", "via", "server"];

/// A service as it has been read, before it is placed in a zone and given its limits and views.
///
/// It may start from a service of an earlier plan. So each later step first looks whether what it would set is there
/// already, and an untouched service stays shared with that plan.
pub struct ServiceDraft {
    service: Arc<Service>,
    settings: Arc<CompileOnlySettings>,
    /// The subzone into which the service is aliased.
    pub via: Option<Name>,
    pub place: Place,
    /// The digest of the TOML table that the service was read from. A later compile finds the service by it, and need
    /// not parse that table. It is absent if the service must always be read afresh, as when its table has a problem.
    digest: Option<Digest>,
    /// Whether `service` was taken from an earlier compile and has not been edited since. That compile may have failed,
    /// so no plan need have it.
    is_reused: bool,
}

/// What a service's table says that only the compile needs, and so is not in the [`Service`].
#[derive(Default)]
struct CompileOnlySettings {
    /// Each server's own capacity, in the order of the servers.
    capacities: Vec<Option<f64>>,
    templates: Vec<Template>,
    public_only: bool,
    /// The digest of the name under which the service is written.
    name_digest: u64,
}

impl Deref for ServiceDraft {
    type Target = Service;

    fn deref(&self) -> &Service {
        &self.service
    }
}

/// What [`ServiceDraft::split`] makes of a service.
pub struct ViaParts {
    pub alias: ServiceDraft,
    pub moved: ServiceDraft,
}

impl CompileOnlySettings {
    fn watches(&self, target: &Target) -> Vec<Watch> {
        self.templates.iter().map(|check| check.watch(target, self.public_only)).collect()
    }
}

impl ServiceDraft {
    fn new(steering: steer::Service, settings: CompileOnlySettings, via: Option<Name>, place: Place) -> Self {
        let service = Service {
            lanes: Lane::ALL.map(|lane| steering.servers.iter().any(|server| server.target.lane() == lane)),
            views: Default::default(),
            watches: steering.servers.iter().map(|server| settings.watches(&server.target)).collect(),
            steering,
        };
        Self { service: service.into(), settings: settings.into(), via, place, digest: None, is_reused: false }
    }

    /// The service, for a change. It is copied if an earlier plan has it.
    pub fn edit(&mut self) -> &mut Service {
        self.is_reused = false;
        Arc::make_mut(&mut self.service)
    }

    /// The capacity of the server at this position, if it has one of its own.
    pub fn capacity(&self, server: usize) -> Option<f64> {
        self.settings.capacities.get(server).copied().flatten()
    }

    /// Sets what depends on the rest of the plan.
    pub fn complete(&mut self, catalog: &Catalog, views: &mut Views<'_>, tenures: &Tenures) {
        let servers = &self.steering.servers;
        let has_several_sites = servers.windows(2).any(|pair| pair[0].site != pair[1].site);
        let views = Lane::ALL.map(|lane| {
            if has_several_sites && self.lanes[lane as usize] {
                views.of(&self.steering, lane)
            } else {
                View::default()
            }
        });
        if self.views != views {
            self.edit().views = views;
        }
        if self.gives() == Gives::NameServers {
            let watches = self.watches_at_glue(catalog);
            if self.watches != watches {
                self.edit().watches = watches;
            }
        }
        let digest = tenures.service_digest(&self.steering.name, self.settings.name_digest);
        if self.steering.digest != digest {
            self.edit().steering.digest = digest;
        }
    }

    pub fn warn_of_dead_names(&self, catalog: &Catalog, problems: &mut Problems) {
        for server in &self.steering.servers {
            let (Target::Alias(target) | Target::NameServer(target)) = &server.target else { continue };
            let fault = match catalog.holding(target.wire()) {
                Holding::Delegated
                    if self.gives() == Gives::NameServers && catalog.address_of(target.wire()).is_none() =>
                {
                    "has no glue; add an A or AAAA record for it"
                }
                _ if wire::name::suffixes(target.wire()).count() <= 2 => "has one label; it must be a whole name",
                Holding::Absent => "is not in its zone; add it, or correct the name",
                _ => continue,
            };
            problems.warn(&self.place, format!("server {} leads to `{target}`, which {fault}", quote(&server.name)));
        }
    }

    pub fn gives(&self) -> Gives {
        gives(&self.steering.servers)
    }

    fn watches_at_glue(&self, catalog: &Catalog) -> Vec<Vec<Watch>> {
        self.steering.servers.iter().map(|server| self.settings.watches(&checked_at(server, catalog))).collect()
    }

    /// Splits a service that has `via` in two: the alias that stands at its name, and the service itself under its name
    /// in the subzone.
    pub fn split(mut self, subzone: &Name, problems: &mut Problems) -> Option<ViaParts> {
        let name = self.steering.name.clone();
        let parent = wire::name::parent(subzone.wire()).unwrap_or(wire::name::ROOT);
        let is_beside = name.wire() != parent
            && wire::name::is_within(name.wire(), parent)
            && !wire::name::is_within(name.wire(), subzone.wire());
        let moved = is_beside.then(|| [&name.wire()[..name.wire().len() - parent.len()], subzone.wire()].concat());
        let Some(moved) = moved.filter(|name| name.len() <= wire::name::MAX_LEN && self.gives() != Gives::NameServers)
        else {
            let parent = Name::from_wire(parent);
            problems.error(&self.place, format!("service `{name}` cannot go via `{subzone}`; it must give addresses or CNAMEs, and lie below `{parent}` but outside the subzone"));
            return None;
        };
        self.edit().steering.name = Name::from_wire(&moved);
        self.digest = None;
        let server = Server {
            name: "via".into(),
            id: ServerId::of("via"),
            target: Target::Alias(self.steering.name.clone()),
            site: None,
            weight: 1,
            tier: 1,
            limits: [None; 2],
        };
        let steering = steer::Service {
            name,
            ttl: self.steering.ttl.max(VIA_TTL),
            answers: 1,
            sticky: None,
            servers: vec![server],
            ..self.steering
        };
        let settings = CompileOnlySettings { name_digest: self.settings.name_digest, ..CompileOnlySettings::default() };
        let alias = Self::new(steering, settings, None, self.place.clone());
        Some(ViaParts { alias, moved: self })
    }
}

/// A name server is checked at the address that the zones give it, where they do.
pub fn checked_at(server: &Server, catalog: &Catalog) -> Target {
    let glue = if let Target::NameServer(host) = &server.target { catalog.address_of(host.wire()) } else { None };
    glue.map_or_else(|| server.target.clone(), Target::Address)
}

fn gives(servers: &[Server]) -> Gives {
    match servers.first().map(|server| server.target.lane()) {
        Some(Lane::Alias) => Gives::Alias,
        Some(Lane::Delegation) => Gives::NameServers,
        _ => Gives::Addresses,
    }
}

fn service(name: Name, mut table: Table, sites: &Sites, files: &dyn Files, problems: &mut Problems) -> ServiceDraft {
    let subject = format!("service `{name}`");
    let place = table.place.clone();
    let answers = table.take("answers");
    let (servers, capacities) = servers(&mut table, &name, sites, problems);
    let gives_name_servers = gives(&servers) == Gives::NameServers;
    let default_answers = if gives_name_servers { 2 } else { 1 };
    let max_answers = if gives_name_servers { MAX_NAME_SERVERS } else { MAX_ANSWERS };
    let steering = steer::Service {
        digest: wire::digest(0, name.wire()),
        ttl: table.take("ttl").and_then(|value| ttl(&value, problems)).unwrap_or(30),
        answers: answers
            .as_ref()
            .and_then(|value| value.integer(1..=max_answers as u32, problems))
            .unwrap_or(default_answers) as usize,
        min_up: table.take("min_up").and_then(|value| value.number(0.0..=1.0, problems)).unwrap_or(0.0),
        all_down: table
            .take("all_down")
            .and_then(|value| value.choice(&[("answer", AllDown::Answer), ("empty", AllDown::Empty)], problems))
            .unwrap_or(AllDown::Answer),
        factors: table.table("score", problems).map(|table| factors(table, problems)).unwrap_or_default(),
        sticky: table.take("sticky").and_then(|value| sticky(value, problems)),
        servers,
        name,
    };
    let via = table
        .take("via")
        .and_then(|value| value.parsed("the name of a subzone", problems, |text| names::domain(text).ok()));
    let errors = problems.errors();
    let templates = checks::read(&mut table, files, problems);
    if templates.is_empty() && problems.errors() == errors && capacities.iter().any(Option::is_some) {
        problems.error(
            &place,
            format!("{subject} has a server with a `capacity`, but no `check` to give its load; add one"),
        );
    }
    let public_only = table.take("public_only").and_then(|value| value.flag(problems)).unwrap_or(false);
    if public_only && !templates.is_empty() {
        for server in &steering.servers {
            if matches!(server.target, Target::Address(address) if !netmap::is_public(address)) {
                let why = "is not public, so it may not be checked; remove the check, or use a public address";
                problems.error(&place, format!("the address of server {} {why}", quote(&server.name)));
            }
        }
    }
    table.finish(&subject, problems);

    let settings = CompileOnlySettings { capacities, templates, public_only, name_digest: steering.digest };
    let draft = ServiceDraft::new(steering, settings, via, place);
    if let Some(answers) = answers
        && draft.gives() == Gives::Alias
        && draft.steering.answers > 1
    {
        answers.wrong::<()>("1, because a name can have only one CNAME", problems);
    }
    draft
}

fn ttl(value: &Value, problems: &mut Problems) -> Option<u32> {
    let from_text = |text: &str| match text.parse() {
        Ok(seconds) => Some(seconds),
        Err(_) => parse_duration(text).filter(|ttl| ttl.subsec_nanos() == 0)?.as_secs().try_into().ok(),
    };
    let seconds = value.as_integer().or_else(|| from_text(value.as_text()?.trim()));
    let ttl = seconds.and_then(|seconds| u32::try_from(seconds).ok()).filter(|ttl| *ttl <= MAX_TTL);
    ttl.or_else(|| value.wrong(&format!("whole seconds up to {MAX_TTL}, such as 30 or \"5m\""), problems))
}

fn factors(mut table: Table, problems: &mut Problems) -> Factors {
    let default = Factors::default();
    let mut factor = |key| table.take(key).and_then(|value| value.number(0.0..=MAX_FACTOR, problems));
    let latency = factor("latency").unwrap_or(default.latency);
    let load = factor("load").unwrap_or(default.load);
    let loss = factor("loss").unwrap_or(default.loss);
    let link = factor("link").unwrap_or(default.link);
    let cost = factor("cost").unwrap_or(default.cost);
    let tolerance = table
        .take("tolerance")
        .and_then(|value| value.duration(Duration::ZERO..=Duration::from_secs(86_400), problems));
    table.finish("`score`", problems);
    Factors { latency, load, loss, link, cost, tolerance: tolerance.map_or(default.tolerance, milliseconds) }
}

fn sticky(value: Value, problems: &mut Problems) -> Option<Sticky> {
    const DEFAULT: Sticky = Sticky { idle: 3600, max: 86_400 };
    if let Some(flag) = value.as_flag() {
        return flag.then_some(DEFAULT);
    }
    let mut table = value.into_table(problems)?;
    let mut seconds = |key| Some(table.take(key)?.duration(measure::LIFETIME, problems)?.as_secs() as u32);
    let idle = seconds("idle");
    let max = seconds("max");
    table.finish("`sticky`", problems);
    Some(Sticky { idle: idle.unwrap_or(DEFAULT.idle), max: max.unwrap_or(DEFAULT.max.max(idle.unwrap_or(0))) })
}

/// Reads a service's servers, and the capacity of each.
fn servers(
    table: &mut Table,
    service: &Name,
    sites: &Sites,
    problems: &mut Problems,
) -> (Vec<Server>, Vec<Option<f64>>) {
    let errors = problems.errors();
    let mut servers = Vec::<Server>::new();
    let mut capacities = Vec::new();
    for entry in names::entries(table, "server", MAX_SERVERS, problems) {
        let place = entry.place.clone();
        let Some((server, capacity)) = server(entry, sites, problems) else { continue };
        let key = |server: &Server| match server.target {
            Target::Address(_) => "address",
            Target::Alias(_) => "cname",
            Target::NameServer(_) => "ns",
        };
        let fault = match servers.first() {
            Some(first) if key(first) != key(&server) => {
                let one = key(first).min(key(&server));
                let other = key(first).max(key(&server));
                format!("and server {} mix `{one}` and `{other}`; use one kind in a service", quote(&first.name))
            }
            _ if matches!(&server.target, Target::Alias(name) if name == service) => {
                "is a CNAME to its own service; name another".into()
            }
            _ => {
                servers.push(server);
                capacities.push(capacity);
                continue;
            }
        };
        problems.error(&place, format!("server {} {fault}", quote(&server.name)));
    }
    if servers.is_empty() && problems.errors() == errors {
        let example = format!("[service.\"{service}\".server], as in a = {{ address = \"192.0.2.1\" }}");
        problems.error(&table.place, format!("service `{service}` has no servers; list them under {example}"));
    }
    (servers, capacities)
}

fn server(entry: Value, sites: &Sites, problems: &mut Problems) -> Option<(Server, Option<f64>)> {
    let name = names::label(&entry, "server", problems);
    let subject = format!("server {}", quote(&name));
    if entry.as_text().is_some() {
        return entry.wrong("a table, as in { address = \"192.0.2.1\" }", problems);
    }
    let mut table = entry.into_table(problems)?;
    let target = match (table.take("address"), table.take("cname"), table.take("ns")) {
        (Some(value), None, None) => address(&value, problems),
        (None, Some(value), None) => host(&value, problems).map(Target::Alias),
        (None, None, Some(value)) => host(&value, problems).map(Target::NameServer),
        _ => {
            problems.error(&table.place, format!("{subject} must have one of `address`, `cname` and `ns`"));
            None
        }
    };
    let site = table.take("site").and_then(|value| {
        let site = value.text(problems)?;
        sites.find(site, &format!("{subject} is at"), &value.place, problems)
    });
    let weight = table.take("weight").and_then(|value| match value.as_integer() {
        Some(0) => value.wrong("at least 1; to hold a server back, give it a higher `tier` or drain it", problems),
        _ => value.integer(1..=MAX_WEIGHT, problems),
    });
    let tier = table.take("tier").and_then(|value| value.integer(0..=MAX_TIER, problems));
    let capacity = table.take("capacity").and_then(|value| load_capacity(&value, problems));
    table.finish(&subject, problems);
    let id = ServerId::of(&name);
    let weight = weight.unwrap_or(1);
    let tier = tier.unwrap_or(1);
    Some((Server { name, id, target: target?, site, weight, tier, limits: [None; 2] }, capacity))
}

fn address(value: &Value, problems: &mut Problems) -> Option<Target> {
    let wanted = "one IP address with no port, such as \"192.0.2.1\" (a host name goes in `cname`)";
    value.parsed(wanted, problems, |text| text.parse().ok()).map(Target::Address)
}

fn host(value: &Value, problems: &mut Problems) -> Option<Name> {
    let text = value.text(problems)?.trim();
    match names::domain(text) {
        _ if text.parse::<IpAddr>().is_ok() => value.wrong("a name (an address goes in `address`)", problems),
        Ok(name) => Some(name),
        Err(why) => value.wrong(&format!("a domain name, but {why}"), problems),
    }
}
