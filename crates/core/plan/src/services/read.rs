//! The keys of one service's table.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use input::{Diagnosis, Files, Hint, Place, ProblemKind, Problems, Severity, Table, Value, parse_duration, quote};
use steer::{AllDown, Factors, Lane, MAX_ANSWERS, Sticky};
use wire::Name;
use zone::{Gives, MAX_NAME_SERVERS};

use super::ServiceDraft;
use crate::classes::milliseconds;
use crate::pools::{self, Pools};
use crate::servers::{self, MAX_WRITTEN, PlanNames};
use crate::service::ServerDefaults;
use crate::{Member, MemberTarget, Pool, Service, checks, measure, names};

const MAX_POOLS: usize = 64;
const MAX_FACTOR: f64 = 1e6;
const MAX_TTL: u32 = i32::MAX as u32;
pub const KEYS: [&str; 12] = [
    "ttl",
    "answers",
    "min_up",
    "all_down",
    "check",
    "score",
    "sticky",
    "via",
    "server",
    "pools",
    "prefer",
    "slow_start",
];

/// What a service's table may refer to.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub plan_names: PlanNames<'a>,
    pub pools: &'a Pools,
}

pub fn service(
    name: Name,
    mut table: Table,
    context: Context<'_>,
    files: &dyn Files,
    problems: &mut Problems,
) -> ServiceDraft {
    let place = table.place.clone();
    let answers = table.take("answers");
    let errors = problems.errors();
    let written = servers::read_all(&mut table, context.plan_names, files, problems);
    let pools = named_pools(&mut table, &name, context.pools, problems);
    if written.is_empty() && pools.is_empty() && problems.errors() == errors {
        let example = format!("[service.\"{name}\".server], as in a = {{ address = \"192.0.2.1\" }}");
        problems.error(&place, format!("service `{name}` has no servers; list them under {example}"));
    }
    let steering = steering(name, &mut table, problems);
    let via = table
        .take("via")
        .and_then(|value| value.parsed("the name of a subzone", problems, |text| names::domain(text).ok()));
    let errors = problems.errors();
    let defaults = ServerDefaults {
        checks: checks::read(&mut table, context.plan_names.site_ids, files, problems).into(),
        public_only: table.take("public_only").and_then(|value| value.flag(problems)).unwrap_or(false),
        slow_start: pools::slow_start(&mut table, problems),
    };
    let has_faulty_checks = problems.errors() > errors;
    table.finish(&format!("service `{}`", steering.name), problems);

    let service = Service::empty(steering, pools.clone(), defaults);
    let mut assembly = Assembly { service, plan_names: context.plan_names, pools_by_server: HashMap::new() };
    for written in &written {
        assembly.add(&written.member, None, &written.place, problems);
    }
    for (position, pool) in (0..).zip(&pools) {
        assembly.add_pool(pool, position, &place, problems);
    }
    let mut service = assembly.service;
    let kinds =
        written.iter().map(|written| written.member.target.gives()).chain(pools.iter().map(|pool| pool.gives()));
    set_kind(&mut service, kinds.flatten(), &place, problems);
    service.steering.answers = answer_count(answers, service.gives, problems);
    let lacks_a_load = service.settings.iter().any(|server| server.capacity.is_some() && server.checks.is_empty());
    if lacks_a_load && !has_faulty_checks {
        let fault = "has a server with a `capacity`, but no `check` to give its load; add one";
        problems.error(&place, format!("service `{}` {fault}", service.steering.name));
    }
    ServiceDraft::new(service, via, place)
}

/// Reads the keys that say how servers are chosen.
fn steering(name: Name, table: &mut Table, problems: &mut Problems) -> steer::Service {
    steer::Service {
        digest: wire::digest(0, name.wire()),
        ttl: table.take("ttl").and_then(|value| ttl(&value, problems)).unwrap_or(30),
        answers: 1,
        min_up: table.take("min_up").and_then(|value| value.number(0.0..=1.0, problems)).unwrap_or(0.0),
        all_down: table
            .take("all_down")
            .and_then(|value| value.choice(&[("answer", AllDown::Answer), ("empty", AllDown::Empty)], problems))
            .unwrap_or(AllDown::Answer),
        factors: table.table("score", problems).map(|table| factors(table, problems)).unwrap_or_default(),
        sticky: table.take("sticky").and_then(|value| sticky(value, problems)),
        follows_prefer: table.take("prefer").and_then(|value| value.flag(problems)).unwrap_or(true),
        servers: Vec::new(),
        name,
    }
}

fn named_pools(table: &mut Table, service: &Name, pools: &Pools, problems: &mut Problems) -> Vec<Arc<Pool>> {
    let mut named: Vec<Arc<Pool>> = Vec::new();
    for value in table.list("pools") {
        let Some(name) = value.text(problems) else { continue };
        match pools.get(name) {
            Some(pool) if named.iter().any(|other| other.name == pool.name) => {}
            Some(_) if named.len() == MAX_POOLS => {
                problems.error(&value.place, format!("a service may have {MAX_POOLS} pools; remove some"));
                break;
            }
            Some(pool) => named.push(pool.clone()),
            None => {
                let hint = Hint::nearest(name, pools.keys().map(String::as_str).take_while(|_| problems.has_room()));
                let hint = hint.unwrap_or_else(|| Hint::Advice("add a [pool.NAME] table for it".into()));
                let cause = format!("service `{service}` uses unknown pool {}", quote(name));
                let diagnosis = Diagnosis { kind: ProblemKind::UnknownPool, cause, hint: Some(hint) };
                problems.diagnose(&value.place, Severity::Error, diagnosis);
            }
        }
    }
    named
}

/// A service that is being given its written servers and those of its pools.
struct Assembly<'a> {
    service: Service,
    plan_names: PlanNames<'a>,
    /// For each server's name, the position of its pool, if it has one.
    pools_by_server: HashMap<&'a str, Option<u8>>,
}

impl<'a> Assembly<'a> {
    fn add_pool(&mut self, pool: &'a Pool, position: u8, place: &Place, problems: &mut Problems) {
        if self.service.steering.servers.len() + pool.servers.len() > MAX_WRITTEN {
            let service = &self.service.steering.name;
            let fault = format!("has over {MAX_WRITTEN} servers with those of pool {}; remove some", quote(&pool.name));
            return problems.error(place, format!("service `{service}` {fault}"));
        }
        for member in &pool.servers {
            self.add(member, Some(position), place, problems);
        }
    }

    fn add(&mut self, member: &'a Member, pool: Option<u8>, place: &Place, problems: &mut Problems) {
        let service = &self.service.steering.name;
        let settings = self.service.settings_for(member, pool);
        // Nearly all services have no pool, and TOML sees to it that their own servers' names differ.
        let earlier =
            if self.service.pools.is_empty() { None } else { self.pools_by_server.insert(&member.name, pool) };
        if let Some(earlier) = earlier {
            let both = format!("{} and {}", self.holder(earlier), self.holder(pool));
            let fault = format!("has two servers named {}, in {both}; rename one", quote(&member.name));
            problems.error(place, format!("service `{service}` {fault}"));
        } else if matches!(&member.target, MemberTarget::Alias(name) if name == service) {
            problems
                .error(place, format!("server {} is a CNAME to its own service; name another", quote(&member.name)));
        } else if let Some(private) = member.private_test(&settings.checks).filter(|_| settings.public_only) {
            problems.error(place, private.describe(&member.name));
        } else {
            let site = member.site.as_ref().and_then(|site| self.plan_names.site_ids.get(site)).copied();
            self.service.add_server(member, site, settings);
        }
    }

    fn holder(&self, pool: Option<u8>) -> String {
        pool.map_or("its own table".into(), |pool| {
            format!("pool {}", quote(&self.service.pools[usize::from(pool)].name))
        })
    }
}

/// Sets what the service gives, as far as its own servers and its pools tell. Nested services have their say later.
fn set_kind(service: &mut Service, mut kinds: impl Iterator<Item = Gives>, place: &Place, problems: &mut Problems) {
    let gives = kinds.next();
    if let Some((one, other)) = gives.zip(kinds.find(|kind| Some(*kind) != gives)) {
        let mixture = format!("{} and {}", records_of(one), records_of(other));
        let name = &service.steering.name;
        problems.error(place, format!("service `{name}` and its pools mix {mixture}; use one kind in a service"));
    }
    service.gives = gives.unwrap_or(Gives::Addresses);
    service.lanes = Lane::ALL.map(|lane| has_own_records(service, lane));
}

/// Whether the service has records of a lane that do not come from a nested service, or may come to have some.
pub fn has_own_records(service: &Service, lane: Lane) -> bool {
    let mut own_servers = service.steering.servers.iter().filter(|server| server.nested_service().is_none());
    own_servers.any(|server| server.may_give(lane))
        || service.pools.iter().any(|pool| pool.is_dynamic() && pool.gives() == Some(kind_of(lane)))
}

pub fn kind_of(lane: Lane) -> Gives {
    match lane {
        Lane::V4 | Lane::V6 => Gives::Addresses,
        Lane::Alias => Gives::Alias,
        Lane::Delegation => Gives::NameServers,
    }
}

pub fn records_of(kind: Gives) -> &'static str {
    match kind {
        Gives::Addresses => "addresses",
        Gives::Alias => "CNAMEs",
        Gives::NameServers => "name servers",
    }
}

fn answer_count(value: Option<Value>, gives: Gives, problems: &mut Problems) -> usize {
    let (default, most) = if gives == Gives::NameServers { (2, MAX_NAME_SERVERS) } else { (1, MAX_ANSWERS) };
    let Some(value) = value else { return default };
    let count = value.integer(1..=most as u32, problems).map_or(default, |count| count as usize);
    if gives == Gives::Alias && count > 1 {
        value.wrong::<()>("1, because a name can have only one CNAME", problems);
    }
    count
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
