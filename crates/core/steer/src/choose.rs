//! Prefer, Score and Draw: the steps that are taken for each query.

use netmap::Profile;

use crate::lineup::Group;
use crate::score::UNKNOWN_PENALTY_MS;
use crate::{Lane, LatencySource, Lineup, MAX_ANSWERS, MAX_SITES, Score, Service, SiteId, Terrain};

/// Absorbs rounding, so that a score exactly at the tolerance is within it.
const ROUNDING_MS: f64 = 1e-6;

/// Watches a choice being made.
pub trait Trace {
    /// Whether a score is wanted even where it has no rival.
    const WANTS_ALL: bool;
    fn preferred(&mut self, _site: SiteId) {}
    fn scored(&mut self, _site: Option<SiteId>, _score: Score, _kept: bool) {}
}

/// Compiles away.
pub struct NoTrace;

impl Trace for NoTrace {
    const WANTS_ALL: bool = false;
}

/// One thread's dice and working space. Its lists are made at their largest, so choosing never allocates.
pub struct Chooser {
    rng: fastrand::Rng,
    round_trips: Vec<Option<(f64, LatencySource)>>,
    /// The groups that Score kept.
    kept: Vec<u32>,
    /// The start and length of each drawn server's stretch of the summed weights, in order.
    drawn: Vec<(u64, u64)>,
    chosen: Vec<u32>,
}

impl Chooser {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            round_trips: Vec::with_capacity(MAX_SITES + 1),
            kept: Vec::with_capacity(MAX_SITES + 1),
            drawn: Vec::with_capacity(2 * MAX_ANSWERS),
            chosen: Vec::with_capacity(MAX_ANSWERS),
        }
    }

    /// The positions of the servers to give this client, in the order drawn.
    #[inline]
    pub fn choose<T: Trace>(
        &mut self,
        terrain: &Terrain,
        (service, lineup): (&Service, &Lineup),
        lane: Lane,
        client: &Profile,
        trace: &mut T,
    ) -> &[u32] {
        let groups = prefer(terrain, lineup.groups(lane), client, trace);
        self.kept.clear();
        if groups.len() == 1 && !T::WANTS_ALL {
            self.kept.push(0);
        } else {
            self.score(terrain, service, groups, client, trace);
        }
        self.draw(service, groups);
        &self.chosen
    }

    fn score(
        &mut self,
        terrain: &Terrain,
        service: &Service,
        groups: &[Group],
        client: &Profile,
        trace: &mut impl Trace,
    ) {
        self.round_trips.clear();
        self.round_trips.extend(groups.iter().map(|group| terrain.round_trip(client, group.site)));
        let worst = self.round_trips.iter().flatten().map(|known| known.0).fold(0.0, f64::max);
        let unknown = (worst + UNKNOWN_PENALTY_MS, LatencySource::Unknown);
        let scores = groups.iter().zip(&self.round_trips).map(|(group, round_trip)| {
            (group.site, terrain.score(service.factors, group.site, round_trip.unwrap_or(unknown)))
        });
        let best = scores.clone().map(|(_, score)| score.total).fold(f64::INFINITY, f64::min);
        for (at, (site, score)) in scores.enumerate() {
            let kept = score.total <= best + service.factors.tolerance + ROUNDING_MS;
            trace.scored(site, score, kept);
            if kept {
                self.kept.push(at as u32);
            }
        }
    }

    /// Draws without replacement: the kept servers' weights are laid end to end, and drawn stretches are stepped over.
    #[inline]
    fn draw(&mut self, service: &Service, groups: &[Group]) {
        self.chosen.clear();
        self.drawn.clear();
        let kept = self.kept.iter().map(|&at| &groups[at as usize]);
        let mut left: u64 = kept.clone().map(|group| group.weight).sum();
        // Servers that share an address use up draws without adding to the answer, hence the second bound.
        while left > 0 && self.chosen.len() < service.answers && self.drawn.len() < 2 * MAX_ANSWERS {
            let mut point = self.rng.u64(..left);
            for &(start, len) in &self.drawn {
                point += if point >= start { len } else { 0 };
            }
            let Some((start, at)) = member_at(kept.clone(), point) else { return };
            let server = &service.servers[at as usize];
            if self.chosen.iter().all(|&other| service.servers[other as usize].target != server.target) {
                self.chosen.push(at);
            }
            self.drawn.insert(self.drawn.partition_point(|earlier| earlier.0 < start), (start, server.weight.into()));
            left -= u64::from(server.weight);
        }
    }
}

#[inline]
fn prefer<'a>(terrain: &Terrain, groups: &'a [Group], client: &Profile, trace: &mut impl Trace) -> &'a [Group] {
    for &site in client.class.map_or(&[][..], |class| &terrain.classes[class as usize].prefer) {
        if let Ok(at) = groups.binary_search_by_key(&Some(site), |group| group.site) {
            trace.preferred(site);
            return &groups[at..=at];
        }
    }
    groups
}

/// The server whose stretch holds `point`, after the start of that stretch.
#[inline]
fn member_at<'a>(groups: impl Iterator<Item = &'a Group>, point: u64) -> Option<(u64, u32)> {
    let mut base = 0;
    for group in groups {
        if point < base + group.weight {
            let (start, server) = group.members[group.members.partition_point(|member| base + member.0 <= point) - 1];
            return Some((base + start, server));
        }
        base += group.weight;
    }
    None
}
