//! The lineups of all a service's cohorts, and the Match step that picks one of them for a client.

use netmap::{Availability, CohortId, Fit};
use smallvec::SmallVec;

use crate::{ByLane, Client, Cohorts, Condition, Lane, Lineup, Measured, Question, Service, Standing, Topology, View};

/// Which of a service's servers are in the running, for each cohort. It is made anew when health or a signal changes.
pub struct ServiceLineup {
    by_cohort: SmallVec<[Lineup; 1]>,
    /// The cohort of the servers without `clients`, if other servers have some.
    anyone: Option<CohortId>,
    /// In each lane that the service has records of, the best standing of any server that is in the running. That is
    /// the standing of a server that nests this service.
    lanes: ByLane<Option<Standing>>,
}

/// One client's query for a service, before the Match step.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub topology: &'a Topology,
    pub measured: &'a Measured,
    pub service: &'a Service,
    pub cohorts: &'a Cohorts,
    pub lane: Lane,
    pub client: Client,
}

impl ServiceLineup {
    /// `conditions` has an entry for each of the service's servers.
    pub fn new(topology: &Topology, service: &Service, cohorts: &Cohorts, conditions: &[Condition]) -> Self {
        let by_cohort: SmallVec<[Lineup; 1]> =
            cohorts.each().map(|servers| Lineup::new(topology, service, servers, conditions)).collect();
        let lanes = Lane::ALL.map(|lane| {
            let standing_of = |position: u32| conditions[position as usize].lanes[lane as usize];
            let mut standings = by_cohort.iter().flat_map(|lineup| lineup.running_in(lane)).filter_map(standing_of);
            // No standing is better than `Up`, so a large pool whose first server is up need not be searched.
            let best = standings.next().and_then(|first| match first {
                Standing::Up => Some(first),
                _ => standings.chain([first]).min(),
            });
            best.or_else(|| by_cohort.iter().any(|lineup| lineup.has_lost_lane(lane)).then_some(Standing::Drained))
        });
        Self { by_cohort, anyone: cohorts.rules.as_ref().and_then(|rules| rules.anyone()), lanes }
    }

    /// Takes the Match step, and gives what the other steps need.
    #[inline]
    pub fn question<'a>(&'a self, request: Request<'a>) -> Question<'a> {
        let Request { topology, measured, service, cohorts, lane, client } = request;
        let fit = match &cohorts.rules {
            None => Fit { cohort: Some(0), scope: 0 },
            Some(rules) => rules.fit(&topology.clients, client.source, client.subnet_for(lane), |cohort| {
                self.availability(cohort, lane)
            }),
        };
        let (lineup, view) = match fit.cohort.map(|cohort| cohort as usize) {
            Some(cohort) => (&self.by_cohort[cohort], &cohorts.list[cohort].views[lane as usize]),
            None => (Lineup::empty(), View::of_no_client()),
        };
        Question { topology, measured, service, cohorts, fit, view, lineup, lane, client }
    }

    #[inline]
    pub(crate) fn availability(&self, cohort: CohortId, lane: Lane) -> Availability {
        self.by_cohort[cohort as usize].availability(lane)
    }

    /// The standings of a server that nests this service. Where the service has nothing to give for now, the server
    /// counts as drained, so that not even `all_down` brings it back.
    pub fn standings_when_nested(&self) -> ByLane<Option<Standing>> {
        self.lanes
    }

    /// Whether no server is eligible, for any client.
    pub fn is_all_down(&self) -> bool {
        self.by_cohort.iter().all(|lineup| lineup.all_down)
    }

    pub fn has_any(&self, lane: Lane) -> bool {
        self.by_cohort.iter().any(|lineup| lineup.has_any(lane))
    }

    /// The positions of the servers that some client may be given, in order. A cohort of last resort does not count while
    /// the servers for anyone can take its clients.
    pub fn running(&self) -> impl Iterator<Item = usize> + use<> {
        in_order(Lane::ALL.into_iter().flat_map(|lane| {
            let has_fallback =
                self.anyone.is_some_and(|anyone| self.availability(anyone, lane) == Availability::Usable);
            let is_asked = move |lineup: &&Lineup| !has_fallback || lineup.availability(lane) == Availability::Usable;
            self.by_cohort.iter().filter(is_asked).flat_map(move |lineup| lineup.running_in(lane))
        }))
    }

    /// The servers in the running for a client of which nothing is known. They are those without `clients`, or if none
    /// of those can answer, those of every cohort that can.
    pub fn running_for_anyone(&self, lane: Lane) -> impl Iterator<Item = usize> + use<> {
        let own = self.anyone.map(|cohort| &self.by_cohort[cohort as usize]);
        let mut lineups: Vec<&Lineup> = Vec::new();
        for wanted in [Availability::Usable, Availability::LastResort] {
            let is_as_wanted = |lineup: &&Lineup| lineup.availability(lane) == wanted;
            lineups = match own.filter(is_as_wanted) {
                Some(own) => vec![own],
                None => self.by_cohort.iter().filter(is_as_wanted).collect(),
            };
            if !lineups.is_empty() {
                break;
            }
        }
        in_order(lineups.into_iter().flat_map(|lineup| lineup.running_in(lane)))
    }
}

fn in_order<I: Iterator<Item = u32>>(positions: I) -> std::vec::IntoIter<usize> {
    let mut positions: Vec<usize> = positions.map(|position| position as usize).collect();
    positions.sort_unstable();
    positions.dedup();
    positions.into_iter()
}
