//! Each service's lineup: which of its servers are in the running, and with what scores.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::SystemTime;

use input::printable;
use plan::{Check, Newcomer, Plan, ServerDiff, Service};
use steer::{Condition, Lane, ServerId, ServiceLineup, Standing, Target};
use wire::Name;

use super::servers::{Assessment, ServerFacts, ServerRef, servers_of};
use super::services::{ServiceChange, ServiceId, Services};
use super::slow_start::SlowStarts;
use super::sticky_servers::StickyServers;
use crate::answering::answer_counts::{CountPages, ServiceCounts};
use crate::answering::snapshot::{Nested, ServedService, ServiceTable};

/// In a service with fewer servers, it is as quick to judge them all as to find those that a check bears on.
const MIN_SERVERS_TO_SEARCH: usize = 32;

/// What a lineup is made from, beside its service.
#[derive(Clone, Copy)]
pub struct LineupInputs<'a> {
    pub plan: &'a Plan,
    pub services: &'a Services,
    pub facts: &'a ServerFacts,
    pub now: SystemTime,
}

pub struct Lineups {
    /// Indexed by [`ServiceId`].
    by_id: Vec<Option<Arc<ServedService>>>,
    /// The same, as workers find them.
    table: ServiceTable,
    /// The services whose lineup may be out of date.
    stale: BTreeSet<ServiceId>,
    /// Large services in which only the servers that are checked at these targets may have another standing.
    stale_targets: BTreeMap<ServiceId, HashSet<Target>>,
    /// The services that have had a new lineup since [`Self::take_changed`] was last called.
    changed: BTreeSet<ServiceId>,
    /// For each name, the services that nest it. Each new lineup of a nested service makes theirs stale.
    nested_in: HashMap<Name, BTreeSet<ServiceId>>,
    down_log: DownLog,
    pub counts: CountPages,
    pub sticky: StickyServers,
    pub slow_starts: SlowStarts,
}

impl Lineups {
    pub fn new(workers: usize) -> Self {
        Self {
            by_id: Vec::new(),
            table: ServiceTable::default(),
            stale: BTreeSet::new(),
            stale_targets: BTreeMap::new(),
            changed: BTreeSet::new(),
            nested_in: HashMap::new(),
            down_log: DownLog::default(),
            counts: CountPages::new(workers),
            sticky: StickyServers::default(),
            slow_starts: SlowStarts::default(),
        }
    }

    pub fn table(&self) -> &ServiceTable {
        &self.table
    }

    /// The ID must be that of a service which is being served.
    pub fn of(&self, id: ServiceId) -> &Arc<ServedService> {
        self.by_id[id.index()].as_ref().expect("every service that is served has a lineup")
    }

    pub fn take_changed(&mut self) -> BTreeSet<ServiceId> {
        std::mem::take(&mut self.changed)
    }

    pub fn mark_stale(&mut self, services: impl IntoIterator<Item = ServiceId>) {
        self.stale.extend(services);
    }

    /// As [`Self::mark_stale`], for services that have a check whose state has changed.
    pub fn mark_stale_by(&mut self, check: &Check, services: impl IntoIterator<Item = ServiceId>) {
        for id in services {
            let served = self.of(id);
            if served.conditions.len() >= MIN_SERVERS_TO_SEARCH && served.nested.is_empty() {
                self.stale_targets.entry(id).or_default().insert(check.target.clone());
            } else {
                self.stale.insert(id);
            }
        }
    }

    /// Says whether any lineup has changed.
    pub fn rebuild_stale(&mut self, inputs: LineupInputs<'_>) -> bool {
        let mut has_changed = false;
        for (id, targets) in std::mem::take(&mut self.stale_targets) {
            if !self.stale.contains(&id) {
                let judged = self.judge_targets(id, &targets, inputs);
                has_changed |= self.install_if_new(id, judged, inputs);
            }
        }
        // Each round leaves stale only the services that nest those of the round before, and no nesting is a loop.
        while !self.stale.is_empty() {
            for id in std::mem::take(&mut self.stale) {
                let service = self.of(id).service.clone();
                let judged = self.judge(id, &service, inputs);
                has_changed |= self.install_if_new(id, judged, inputs);
            }
        }
        has_changed
    }

    fn install_if_new(&mut self, id: ServiceId, judged: JudgedService, inputs: LineupInputs<'_>) -> bool {
        let old = self.of(id).clone();
        let is_new = judged.conditions != old.conditions || judged.nested != old.nested;
        if is_new {
            self.install(id, old.service.clone(), judged, old.counts.clone(), inputs.plan);
            self.update_table(id, inputs.services);
        }
        is_new
    }

    /// Workers' table has the change only after [`Self::update_table`] or [`Self::rebuild_table`]. The services that
    /// nest this one have it after [`Self::rebuild_stale`].
    pub fn apply(&mut self, change: &ServiceChange, inputs: LineupInputs<'_>) {
        let id = change.id;
        self.slow_starts.follow(change);
        if let ServiceChange { new: Some(service), diff: Some(diff), .. } = change {
            return self.apply_diff(id, service, diff, inputs);
        }
        self.stale.remove(&id);
        self.stale_targets.remove(&id);
        let old = self.by_id.get(id.index()).cloned().flatten();
        self.note_nesting(change);
        let Some(service) = &change.new else {
            self.down_log.keep_only(id, &[]);
            self.changed.remove(&id);
            if let Some(old) = old {
                self.counts.release(&old.counts);
                self.sticky.remove(&old);
                self.by_id[id.index()] = None;
            }
            return;
        };
        let servers = &service.steering.servers;
        self.down_log.keep_only(id, servers);
        let counts = match old {
            Some(old) => self.counts.carry_over(&old.counts, &old.service.steering.servers, servers),
            None => self.counts.for_new_service(servers),
        };
        let judged = self.judge(id, service, inputs);
        self.install(id, service.clone(), judged, counts, inputs.plan);
    }

    /// Only the servers that differ are judged. None of them is a nested service, since those are written and have no host.
    fn apply_diff(&mut self, id: ServiceId, service: &Arc<Service>, diff: &ServerDiff, inputs: LineupInputs<'_>) {
        let old = self.of(id).clone();
        for position in diff.departures() {
            self.down_log.forget(id, old.service.steering.servers[position].id);
        }
        let counts = self.counts.follow(&old.counts, diff);
        let mut has_lost_a_server = false;
        let conditions = diff.carry(old.conditions.iter().copied(), |Newcomer { position, .. }| {
            let judged_server = self.judge_server(id, ServerRef { service, position }, None, inputs);
            has_lost_a_server |= judged_server.has_gone_down;
            judged_server.condition
        });
        let judged = JudgedService { conditions: conditions.into(), nested: old.nested.clone(), has_lost_a_server };
        self.install(id, service.clone(), judged, counts, inputs.plan);
    }

    fn note_nesting(&mut self, ServiceChange { id, old, new, .. }: &ServiceChange) {
        for name in old.iter().flat_map(|old| old.nested_services()) {
            let Some(outer) = self.nested_in.get_mut(name) else { continue };
            outer.remove(id);
            if outer.is_empty() {
                self.nested_in.remove(name);
            }
        }
        for name in new.iter().flat_map(|new| new.nested_services()) {
            self.nested_in.entry(name.clone()).or_default().insert(*id);
        }
    }

    pub fn update_table(&mut self, id: ServiceId, services: &Services) {
        self.table.set(services.position(id), self.of(id).clone());
    }

    /// For a new plan, in which any service may have another position.
    pub fn rebuild_table(&mut self, services: &Services) {
        let in_order: Vec<_> = services.order().iter().map(|id| self.of(*id)).collect();
        self.table = ServiceTable::new(&in_order);
    }

    fn judge(&mut self, id: ServiceId, service: &Service, inputs: LineupInputs<'_>) -> JudgedService {
        let mut has_lost_a_server = false;
        let mut conditions = Vec::with_capacity(service.steering.servers.len());
        let mut nested = Vec::new();
        for server in servers_of(service) {
            // While a new plan's changes are being applied, a nested service may have no lineup yet.
            let inner = server.server().nested_service().and_then(|name| inputs.services.find(name));
            let inner = inner.and_then(|id| self.by_id.get(id.index())?.clone());
            let judged_server = self.judge_server(id, server, inner.as_deref(), inputs);
            has_lost_a_server |= judged_server.has_gone_down;
            conditions.push(judged_server.condition);
            nested.extend(inner.map(|service| Nested { server: server.position, service }));
        }
        JudgedService { conditions: conditions.into(), nested: nested.into(), has_lost_a_server }
    }

    /// Judges only the servers that are checked at one of `targets`. The service must nest no other.
    fn judge_targets(&mut self, id: ServiceId, targets: &HashSet<Target>, inputs: LineupInputs<'_>) -> JudgedService {
        let old = self.of(id).clone();
        let mut judged =
            JudgedService { conditions: old.conditions.clone(), nested: Box::default(), has_lost_a_server: false };
        for server in servers_of(&old.service) {
            if server.watches().iter().any(|watch| targets.contains(&watch.check.target)) {
                let judged_server = self.judge_server(id, server, None, inputs);
                judged.has_lost_a_server |= judged_server.has_gone_down;
                judged.conditions[server.position] = judged_server.condition;
            }
        }
        judged
    }

    /// `nested` is the service that the server stands for, if it is a nested one.
    fn judge_server(
        &mut self,
        id: ServiceId,
        server: ServerRef<'_>,
        nested: Option<&ServedService>,
        LineupInputs { plan, facts, now, .. }: LineupInputs<'_>,
    ) -> JudgedServer {
        let assessment = facts.assess(plan, server, nested);
        let has_gone_down = self.down_log.note(id, server, &assessment);
        let mut condition = facts.condition(plan, server, nested, assessment.standing, now);
        let weight_share = self.slow_starts.weight_share(id, server, assessment.standing, facts.time);
        condition.weight_share = facts.assumed.weight_share(server).unwrap_or(weight_share);
        condition.shifted_share = facts.shifts.share(&server.service.steering, server.position, facts.time);
        JudgedServer { condition, has_gone_down }
    }

    fn install(
        &mut self,
        id: ServiceId,
        service: Arc<Service>,
        judged: JudgedService,
        counts: ServiceCounts,
        plan: &Plan,
    ) {
        let JudgedService { conditions, nested, has_lost_a_server } = judged;
        let lineup = ServiceLineup::new(&plan.topology, &service.steering, &service.cohorts, &conditions);
        let served = Arc::new(ServedService { service, lineup, conditions, counts, nested });
        let name = &served.service.steering.name;
        if has_lost_a_server && let Some(lane) = emptied_lane(&served) {
            tracing::warn!("{name} answers {} queries with no record", lane.rtype());
        }
        self.stale.extend(self.nested_in.get(name).into_iter().flatten());
        self.sticky.add(&served);
        if self.by_id.len() <= id.index() {
            self.by_id.resize(id.index() + 1, None);
        }
        if let Some(old) = self.by_id[id.index()].replace(served) {
            self.sticky.remove(&old);
        }
        self.changed.insert(id);
    }
}

/// What is known of each of a service's servers.
struct JudgedService {
    conditions: Box<[Condition]>,
    nested: Box<[Nested]>,
    /// Some server has just gone down.
    has_lost_a_server: bool,
}

struct JudgedServer {
    condition: Condition,
    has_gone_down: bool,
}

/// The servers that were last logged as down.
#[derive(Default)]
struct DownLog {
    down: BTreeSet<(ServiceId, ServerId)>,
    /// The servers that are up without some of their addresses.
    partly_down: BTreeSet<(ServiceId, ServerId)>,
}

impl DownLog {
    /// Logs a server that has gone down or come back, and says whether it has gone down.
    fn note(&mut self, id: ServiceId, server: ServerRef<'_>, assessment: &Assessment) -> bool {
        let Assessment { standing, ref cause, is_partly_down } = *assessment;
        let service = &server.service.steering.name;
        let name = &server.server().name;
        let key = (id, server.server().id);
        if standing == Standing::Down && self.down.insert(key) {
            tracing::warn!("server `{name}` of {service} is down: {}", printable(cause));
            return true;
        }
        let has_lost_an_address = is_partly_down && self.partly_down.insert(key);
        let has_all_back = !is_partly_down && self.partly_down.remove(&key);
        if standing == Standing::Up && (self.down.remove(&key) || has_lost_an_address || has_all_back) {
            match cause.as_str() {
                "" => tracing::info!("server `{name}` of {service} is up"),
                _ if is_partly_down => tracing::warn!("server `{name}` of {service} is {}", printable(cause)),
                _ => tracing::info!("server `{name}` of {service} no longer counts as down, since it is not checked"),
            }
        }
        false
    }

    fn forget(&mut self, id: ServiceId, server: ServerId) {
        self.down.remove(&(id, server));
        self.partly_down.remove(&(id, server));
    }

    /// A server that leaves its service while it is down, and returns, is logged as down again.
    fn keep_only(&mut self, id: ServiceId, servers: &[steer::Server]) {
        let logged = [&self.down, &self.partly_down]
            .into_iter()
            .flat_map(|logged| logged.range((id, ServerId::FIRST)..).take_while(|(service, _)| *service == id));
        let mut gone: HashSet<ServerId> = logged.map(|(_, server)| *server).collect();
        for server in servers {
            gone.remove(&server.id);
        }
        for server in gone {
            self.forget(id, server);
        }
    }
}

/// A record type that the service has servers for, but gives none of.
pub fn emptied_lane(served: &ServedService) -> Option<Lane> {
    let has_servers = |lane: Lane| served.conditions.iter().any(|condition| condition.lanes[lane as usize].is_some());
    Lane::ALL.into_iter().find(|lane| !served.lineup.has_any(*lane) && has_servers(*lane))
}
