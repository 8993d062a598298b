//! `[pool.NAME]`: servers that several services share.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use input::{Files, Problems, Table, quote};
use steer::MAX_ADDRESSES;
use zone::Gives;

use crate::checks::{self, Template};
use crate::discover::{self, Source};
use crate::servers::{self, MAX_TIER, MAX_WEIGHT, PlanNames, PrivateTest, WrittenMember};
use crate::{Member, MemberFault, MemberTarget, Plan, names};

const MAX_POOLS: usize = 100_000;
const SLOW_START: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(86_400);

/// The pools by their names. One that is the same in two plans is shared by them.
pub type Pools = BTreeMap<String, Arc<Pool>>;

#[derive(Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    /// The servers that are written in the plan.
    pub servers: Vec<Member>,
    /// Whether the API may add servers.
    pub register: bool,
    /// The sources that list further servers.
    pub sources: Vec<Source>,
    /// Its checks and sources may reach no private network.
    pub public_only: bool,
    /// This takes the place of a service's own, for the pool's servers.
    pub slow_start: Option<Duration>,
    /// These take the place of a service's own, for the pool's servers.
    pub(crate) checks: Option<Arc<[Template]>>,
    written_names: HashSet<String>,
}

impl Pool {
    /// Whether servers may come and go while the plan is being served.
    pub fn is_dynamic(&self) -> bool {
        self.register || !self.sources.is_empty()
    }

    /// What the pool's servers answer with. It is unknown if they are all nested services.
    pub(crate) fn gives(&self) -> Option<Gives> {
        let of_written = self.servers.iter().find_map(|member| member.target.gives());
        of_written.or(self.is_dynamic().then_some(Gives::Addresses))
    }

    /// Holds a discovered or registered server to the rules that a written one must keep.
    pub fn admit(&self, member: &Member, plan: &Plan) -> Result<(), MemberFault> {
        let plan_names = PlanNames::of(plan);
        match &member.target {
            _ if !names::is_label(&member.name) => Err(MemberFault::Name),
            _ if self.written_names.contains(&member.name) => Err(MemberFault::Written),
            _ if member.weight > MAX_WEIGHT => Err(MemberFault::Weight),
            _ if member.tier > MAX_TIER => Err(MemberFault::Tier),
            _ if member.capacity.is_some() => Err(MemberFault::OnlyWhenWritten),
            MemberTarget::Service(_) => Err(MemberFault::OnlyWhenWritten),
            MemberTarget::Addresses(all) if !(1..=MAX_ADDRESSES).contains(&all.len()) => Err(MemberFault::AddressCount),
            target if target.gives() != self.gives() => Err(MemberFault::OtherKind),
            _ if self.forbidden_test(member).is_some() => Err(MemberFault::NotPublic),
            _ if member.site.as_ref().is_some_and(|site| plan.site(site).is_none()) => Err(MemberFault::UnknownSite),
            _ if !member.checks.iter().all(|own| plan_names.has_sites_of(own)) => Err(MemberFault::UnknownCheckingSite),
            _ if !member.clients.iter().all(|rule| plan_names.can_match(rule)) => Err(MemberFault::UnknownClients),
            _ => Ok(()),
        }
    }

    fn forbidden_test(&self, member: &Member) -> Option<PrivateTest> {
        member.private_test(member.checks.as_ref().or(self.checks.as_ref())?).filter(|_| self.public_only)
    }
}

/// `earlier` are the pools of earlier compiles. Where one is the same, it is given in place of the new one.
pub(crate) fn read(
    root: &mut Table,
    earlier: &[&Pools],
    plan_names: PlanNames<'_>,
    files: &dyn Files,
    problems: &mut Problems,
) -> Pools {
    let mut pools = Pools::new();
    for entry in names::entries(root, "pool", MAX_POOLS, problems) {
        let name = names::label(&entry, "pool", problems);
        let Some(table) = entry.into_table(problems) else { continue };
        let pool = read_pool(name.clone(), table, plan_names, files, problems);
        let same = earlier.iter().filter_map(|pools| pools.get(&name)).find(|earlier| ***earlier == pool);
        pools.insert(name, same.cloned().unwrap_or_else(|| Arc::new(pool)));
    }
    pools
}

fn read_pool(
    name: String,
    mut table: Table,
    plan_names: PlanNames<'_>,
    files: &dyn Files,
    problems: &mut Problems,
) -> Pool {
    let subject = format!("pool {}", quote(&name));
    let errors = problems.errors();
    let written = servers::read_all(&mut table, plan_names, files, problems);
    let public_only = table.take("public_only").and_then(|value| value.flag(problems)).unwrap_or(false);
    let mut pool = Pool {
        servers: Vec::with_capacity(written.len()),
        register: table.take("register").and_then(|value| value.flag(problems)).unwrap_or(false),
        sources: discover::read(&mut table, public_only, plan_names, files, problems),
        public_only,
        slow_start: slow_start(&mut table, problems),
        checks: checks::read_if_present(&mut table, plan_names.site_ids, files, problems),
        written_names: written.iter().map(|written| written.member.name.clone()).collect(),
        name,
    };
    for WrittenMember { member, place } in written {
        if let Some(private) = pool.forbidden_test(&member) {
            problems.error(&place, private.describe(&member.name));
        }
        pool.servers.push(member);
    }
    if let Some(source) = pool.sources.first().filter(|_| pool.gives() != Some(Gives::Addresses)) {
        let way_out = "a source lists addresses and hosts, so give it a pool of its own";
        problems.error(&source.place, format!("{subject} has servers with `cname` or `ns`; {way_out}"));
    }
    let place = table.place.clone();
    let private_address = pool.checks.iter().flat_map(|checks| checks.iter()).find_map(Template::private_address);
    if let Some(address) = private_address.filter(|_| pool.public_only && pool.servers.is_empty()) {
        problems
            .error(&place, format!("a check of {subject} tests {address}, which is not public; use a public address"));
    }
    table.finish(&subject, problems);
    if pool.servers.is_empty() && !pool.is_dynamic() && problems.errors() == errors {
        let ways = format!("list them under [pool.{}.server], or add `discover` or `register = true`", pool.name);
        problems.error(&place, format!("{subject} has no servers; {ways}"));
    }
    pool
}

pub(crate) fn slow_start(table: &mut Table, problems: &mut Problems) -> Option<Duration> {
    table.take("slow_start").and_then(|value| value.duration(SLOW_START, problems))
}
