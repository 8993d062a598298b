//! Pin, Shed, Prefer, Score and Draw: the steps that are taken for each query.
//!
//! There is one function for them. It leaves behind what became of each group of servers, and explanations, replays and
//! the shedder read that, so none of them can disagree with an answer.

use crate::draw::Draw;
use crate::latency::{self, Asker, Known};
use crate::lineup::Group;
use crate::measured::Pin;
use crate::{
    Client, Lane, Limit, Lineup, MAX_SERVERS, Measured, Network, PinRecord, Pins, Score, Seconds, Service, SiteId,
    StepName, Terrain, View,
};

/// Absorbs rounding, so that a score exactly at the tolerance is within it.
const ROUNDING_MS: f64 = 1e-6;
/// What a client loses by each step down its class's `prefer`, when networks are shed: those that prefer go last.
const PREFERENCE_MS: f64 = 10_000.0;
/// Networks that would lose the same by moving are spread over this much, so that they can be shed a few at a time.
const SPREAD_MS: f64 = 4.0;

#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub terrain: &'a Terrain,
    pub measured: &'a Measured,
    pub service: &'a Service,
    pub view: &'a View,
    pub lineup: &'a Lineup,
    pub lane: Lane,
    pub client: Client,
}

pub struct Choice<'a> {
    /// Positions in the service, in the order drawn.
    pub servers: &'a [u32],
    pub scope: u8,
    /// A pin that is new, or has been used.
    pub pin: Option<PinRecord>,
}

/// What became of one group.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub score: Score,
    /// The score, with the class's preference and any price of shedding.
    standing: f64,
    pub lost_at: Option<StepName>,
}

/// One thread's dice and working space. Its lists are made at their largest, so choosing never allocates.
pub struct Chooser {
    draw: Draw,
    known: Vec<Known>,
    /// For each group that was judged. With `ALL`, that is each of the lane's.
    pub(crate) entries: Vec<Entry>,
    pub(crate) network: Option<Network>,
    pub(crate) preferred: Option<SiteId>,
    /// The server, and until when.
    pub(crate) pinned: Option<(u32, Seconds)>,
}

impl Chooser {
    pub fn new(seed: u64) -> Self {
        let known = Vec::with_capacity(MAX_SERVERS);
        let entries = Vec::with_capacity(MAX_SERVERS);
        Self { draw: Draw::new(seed), known, entries, network: None, preferred: None, pinned: None }
    }

    /// With `ALL`, every group is judged, even where the answer is plain sooner; and no runner-up is tried.
    #[inline]
    pub fn choose<const ALL: bool>(&mut self, question: &Question<'_>) -> Choice<'_> {
        let Question { terrain, measured, service, lineup, lane, .. } = *question;
        let mut groups = lineup.groups(lane);
        let shedding =
            lineup.has_limits && groups.iter().flat_map(Group::limits).any(|limit| measured.price(limit) > 0.0);
        let (asker, mut scope) = question.asker(ALL, shedding);
        self.network = asker.addresses.map(|(client, _)| Network::of(client));
        self.draw.chosen.clear();
        let pin = self.pin(question, groups);

        let prefer = asker.profile.class.map_or(&[][..], |class| &terrain.classes[class as usize].prefer);
        if !ALL && !shedding && lane != Lane::Delegation {
            groups =
                prefer.iter().map(|site| at_site(groups, *site)).find(|groups| !groups.is_empty()).unwrap_or(groups);
        }
        self.entries.clear();
        // One group needs no judging, but its scope still depends on what has been measured.
        let is_judged = groups.len() > 1 || asker.addresses.is_some();
        if ALL || is_judged && self.draw.chosen.len() < service.answers {
            let narrowest = self.price(question, asker, groups, prefer);
            self.judge(question, groups, prefer);
            let is_open = self.preferred.is_none() && lineup.is_contested(lane) && service.factors.latency > 0.0;
            scope = scope.max(if is_open { narrowest } else { 0 });
            if !ALL && is_open && terrain.measuring.explore > 0.0 && self.try_runner_up(question) {
                scope = scope.max(self.network.map_or(0, Network::prefix_len));
            }
        }
        self.draw(question, groups);

        let pin =
            self.network.zip(service.sticky).zip(self.draw.chosen.first()).and_then(|((network, sticky), first)| {
                let key = Pins::key(service, lane, network);
                let now = measured.now();
                let new =
                    || Some(Pin::new(&service.servers[*first as usize], now, measured.pins.get(key, sticky, now)));
                Some(pin.map_or_else(new, |pin| pin.renewed(sticky, now))?.record(key, sticky))
            });
        // A choice that went by the resolver's address may have a scope of the other family.
        let scope = question.subnet().map_or(0, |subnet| scope.min(if subnet.is_ipv4() { 32 } else { 128 }));
        Choice { servers: &self.draw.chosen, scope, pin }
    }

    /// After a choice with `ALL`: each server that may be drawn first, its chance, and its score.
    pub fn chances(&self, question: &Question<'_>) -> impl Iterator<Item = (u32, f64, Score)> {
        let service = question.service;
        let first = self.draw.chosen.first().copied();
        let judged = question.lineup.groups(question.lane).iter().zip(&self.entries);
        let weight: u64 =
            judged.clone().filter(|(_, entry)| entry.lost_at.is_none()).map(|(group, _)| group.weight).sum();
        let servers = judged.flat_map(|(group, entry)| group.members.iter().map(move |member| (member.1, entry)));
        servers.filter_map(move |(at, entry)| match service.sticky {
            Some(_) => (Some(at) == first).then_some((at, 1.0, entry.score)),
            None => entry
                .lost_at
                .is_none()
                .then(|| (at, f64::from(service.servers[at as usize].weight) / weight as f64, entry.score)),
        })
    }

    /// After a choice with `ALL`: each limit that the client would come to if it shed nothing, and the highest price at
    /// which the client stays. That is infinite for one that is pinned, or has nowhere else to go.
    pub fn margins(&self, question: &Question<'_>, mut take: impl FnMut(Limit, f64)) {
        let (groups, Some(network)) = (question.lineup.groups(question.lane), self.network) else { return };
        let from = |at: usize| groups[at..].iter().zip(self.entries[at..].iter().map(|entry| entry.standing));
        let Some((leader, least)) = from(0).min_by(|a, b| a.1.total_cmp(&b.1)) else { return };
        for (at, group) in groups.iter().enumerate() {
            let is_first = |limit: &Limit| at == 0 || !groups[at - 1].limits().any(|earlier| earlier == *limit);
            for limit in group.limits().filter(is_first) {
                // A limit's groups lie side by side, and the leader is the best on its side of any limit.
                let has_limit = |(group, _): &(&Group, f64)| group.limits().any(|other| other == limit);
                let lesser = |best: f64, (_, standing): (&Group, f64)| best.min(standing);
                let lead = match has_limit(&(leader, least)) {
                    true => from(0).filter(|rival| !has_limit(rival)).fold(f64::INFINITY, lesser) - least,
                    false => least - from(at).take_while(has_limit).fold(f64::INFINITY, lesser),
                };
                let margin = lead + question.service.factors.tolerance + surcharge(question.measured, limit, network);
                match self.pinned {
                    Some((server, _)) if question.service.servers[server as usize].limits.contains(&Some(limit)) => {
                        take(limit, f64::INFINITY)
                    }
                    None if margin >= 0.0 => take(limit, margin + SPREAD_MS * network.lot(limit.digest)),
                    _ => {}
                }
            }
        }
    }

    /// Takes the network's pinned server, if that is still in the running.
    #[inline]
    fn pin(&mut self, &Question { measured, service, lane, .. }: &Question<'_>, groups: &[Group]) -> Option<Pin> {
        self.pinned = None;
        let sticky = service.sticky?;
        let pin = measured.pins.get(Pins::key(service, lane, self.network?), sticky, measured.now())?;
        let server = groups
            .iter()
            .flat_map(|group| &group.members)
            .map(|member| member.1)
            .find(|at| pin.is_to(&service.servers[*at as usize]))?;
        self.draw.chosen.push(server);
        self.pinned = Some((server, pin.end(sticky)));
        Some(pin)
    }

    /// Gives each group its entry, and returns how narrow the latencies make the scope.
    #[inline]
    fn price(&mut self, question: &Question<'_>, asker: Asker<'_>, groups: &[Group], prefer: &[SiteId]) -> u8 {
        let Question { terrain, measured, service, lineup, .. } = *question;
        let scope = latency::gather((terrain, measured), asker, groups.iter().map(|group| group.site), &mut self.known);
        latency::compare(&self.known, |round_trip| {
            let group = &groups[self.entries.len()];
            let score = group.score.with_latency(round_trip, service.factors.latency);
            let mut standing = score.total;
            if let Some(network) = self.network.filter(|_| lineup.has_limits) {
                standing += PREFERENCE_MS * prefer.iter().take_while(|site| group.site != Some(**site)).count() as f64;
                standing += group.limits().map(|limit| surcharge(measured, limit, network)).sum::<f64>();
            }
            self.entries.push(Entry { score, standing, lost_at: None });
        });
        scope
    }

    /// Shed, Prefer and Score. Each leaves at least the best.
    #[inline]
    fn judge(
        &mut self,
        &Question { measured, service, lineup, .. }: &Question<'_>,
        groups: &[Group],
        prefer: &[SiteId],
    ) {
        let bar = |entries: &[Entry], figure: fn(&Entry) -> f64| {
            let best = entries.iter().filter(|entry| entry.lost_at.is_none()).map(figure).fold(f64::INFINITY, f64::min);
            best + service.factors.tolerance + ROUNDING_MS / 2.0
        };
        if lineup.has_limits {
            let bar = bar(&self.entries, |entry| entry.standing);
            let sheds = |group: &Group| group.limits().any(|limit| measured.price(limit) > 0.0);
            drop_at(StepName::Shed, groups, &mut self.entries, |group, entry| entry.standing > bar && sheds(group));
        }
        let is_left = |site: &SiteId| {
            groups.iter().zip(&self.entries).any(|(group, entry)| group.site == Some(*site) && entry.lost_at.is_none())
        };
        self.preferred = prefer.iter().copied().find(is_left);
        if self.preferred.is_some() {
            drop_at(StepName::Prefer, groups, &mut self.entries, |group, _| group.site != self.preferred);
        }
        let bar = bar(&self.entries, |entry| entry.score.total);
        drop_at(StepName::Score, groups, &mut self.entries, |_, entry| entry.score.total > bar);
    }

    /// Passive figures describe only the site that was chosen, so now and then the best site that lacks one is,
    /// if a good figure could make it win.
    fn try_runner_up(&mut self, &Question { terrain, service, lane, .. }: &Question<'_>) -> bool {
        if service.sticky.is_some() || lane == Lane::Delegation || self.draw.rng.f64() >= terrain.measuring.explore {
            return false;
        }
        let winner = self.entries.iter().find(|entry| entry.lost_at.is_none()).map_or(0.0, |entry| entry.score.total);
        let could_win =
            |entry: &Entry| entry.lost_at == Some(StepName::Score) && entry.score.total - entry.score.latency < winner;
        let untried =
            (0..self.entries.len()).filter(|at| could_win(&self.entries[*at]) && self.known[*at].worth_trying);
        let Some(best) = untried.min_by(|a, b| self.entries[*a].score.total.total_cmp(&self.entries[*b].score.total))
        else {
            return false;
        };
        self.keep_only(best);
        true
    }

    #[inline]
    fn draw(&mut self, &Question { service, lane, .. }: &Question<'_>, groups: &[Group]) {
        let mut from = |entries: &[Entry], next: Option<usize>| {
            let is_kept =
                |at: usize| next.map_or(entries.get(at).is_none_or(|entry| entry.lost_at.is_none()), |next| at == next);
            let kept = groups.iter().enumerate().filter(|(at, _)| is_kept(*at)).map(|(_, group)| group);
            match self.network.filter(|_| service.sticky.is_some()) {
                Some(network) => self.draw.by_network(service, kept, network),
                None => self.draw.at_random(service, kept),
            }
            self.draw.chosen.len() < service.answers
        };
        // A resolver needs somewhere to turn, so a short set of name servers is filled with the next best.
        let mut wants_more = from(&self.entries, None);
        let mut last = None;
        while wants_more && lane == Lane::Delegation {
            let order = |(at, entry): (usize, &Entry)| {
                Some((std::cmp::Reverse(entry.lost_at?), entry.score.total.to_bits(), at))
            };
            let Some(next) = self.entries.iter().enumerate().filter_map(order).filter(|next| Some(*next) > last).min()
            else {
                break;
            };
            wants_more = from(&self.entries, Some(next.2));
            last = Some(next);
        }
    }

    fn keep_only(&mut self, kept: usize) {
        self.entries
            .iter_mut()
            .enumerate()
            .for_each(|(at, entry)| entry.lost_at = (at != kept).then_some(StepName::Score));
    }
}

impl Question<'_> {
    /// A delegation is cached for all of a resolver's clients (RFC 7871, section 7.4), so it goes by the resolver alone.
    #[inline]
    fn subnet(&self) -> Option<std::net::IpAddr> {
        self.client.subnet.filter(|subnet| subnet.source_len > 0 && self.lane != Lane::Delegation)?.address
    }

    /// Who the choice is for, and the scope so far. Most services need only the view, which is the quicker.
    #[inline]
    pub(crate) fn asker(&self, all: bool, shedding: bool) -> (Asker<'_>, u8) {
        let Self { terrain, measured, service, view, lineup, lane, client: Client { source, .. } } = *self;
        let subnet = self.subnet();
        let contested = lineup.is_contested(lane);
        let (profile, scope) = view.locate(terrain, contested, source, subnet);
        let by_network = service.sticky.is_some() || shedding;
        let by_figures = contested
            && service.factors.latency > 0.0
            && (measured.latencies.networks() > 0 || terrain.goes_by_address);
        if !(all || by_network || by_figures) {
            return (Asker { profile, addresses: None }, scope);
        }
        let (own, address, extent) = terrain.identify(source, subnet);
        let scope = match (by_network, subnet == Some(address)) {
            (true, true) => extent.max(Network::of(address).prefix_len()),
            // A private subnet that no class names. Its scope must not reach a public one.
            (_, false) if by_network || by_figures => scope.max(extent),
            _ => scope,
        };
        (Asker { profile: own, addresses: Some((address, source)) }, scope)
    }
}

/// What a limit adds to its servers for this network.
#[inline]
fn surcharge(measured: &Measured, limit: Limit, network: Network) -> f64 {
    let price = measured.price(limit);
    if price > 0.0 { price - SPREAD_MS * network.lot(limit.digest) } else { 0.0 }
}

#[inline]
fn drop_at(step: StepName, groups: &[Group], entries: &mut [Entry], loses: impl Fn(&Group, &Entry) -> bool) {
    for (group, entry) in groups.iter().zip(entries).filter(|(_, entry)| entry.lost_at.is_none()) {
        entry.lost_at = loses(group, entry).then_some(step);
    }
}

#[inline]
fn at_site(groups: &[Group], site: SiteId) -> &[Group] {
    let groups = &groups[groups.partition_point(|group| group.site < Some(site))..];
    &groups[..groups.partition_point(|group| group.site == Some(site))]
}
