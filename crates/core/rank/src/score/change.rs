//! Domains across periods: one's history, those that rise, and those that newly reach a mark.

use std::io;

use super::PeriodScore;
use super::formula::{Scale, sort_key};
use crate::{Day, Period, Place, Ranker, Score};

/// The chance, at most, that a list of rising domains has any whose audience did not grow.
const FALSE_ALARM: f64 = 0.05;

/// A domain's places in two periods.
pub struct Standing {
    pub domain: String,
    pub before: Option<Place>,
    pub now: Place,
}

pub struct Rise {
    pub standing: Standing,
    /// At most how likely such a rise is by chance, for this domain alone.
    pub chance: f64,
}

#[derive(Clone, Copy, Debug)]
pub enum Target {
    Rank(u64),
    Bin(u8),
}

/// A domain whose share may have grown.
struct Candidate {
    domain: String,
    evidence: f64,
}

/// The daily mean of resolver sets in the earlier period and in the later.
#[derive(Clone, Copy)]
struct MeanSets {
    before: f64,
    now: f64,
}

/// Finds the places of a few wanted domains in one period's list, without making that list.
#[derive(Clone, Default)]
struct PlaceSearch<'a> {
    scale: Scale,
    /// The wanted domains that have a score. After the first reading they are sorted, the best first.
    found: Vec<Found<'a>>,
    /// For each of `found`, how many domains are ahead of it but not ahead of the one before. A last entry has the rest.
    just_ahead: Vec<u64>,
}

#[derive(Clone)]
struct Found<'a> {
    /// A list is in the order of this: the score's [`sort_key`], and then the name.
    order: (u64, &'a [u8]),
    /// The domain's position among the wanted.
    position: usize,
    score: Score,
}

impl PlaceSearch<'_> {
    fn end_first_reading(&mut self) {
        self.found.sort_unstable_by_key(|found| found.order);
        self.just_ahead = vec![0; self.found.len() + 1];
    }

    /// Takes one domain of the second reading.
    #[inline]
    fn count(&mut self, domain: &[u8], score: f64) {
        let first_behind = self.found.partition_point(|found| found.order <= (sort_key(score), domain));
        self.just_ahead[first_behind] += 1;
    }

    fn into_places(self, wanted_count: usize) -> Vec<Option<Place>> {
        let mut places = vec![None; wanted_count];
        let mut rank = 1;
        for (Found { position, score, .. }, ahead) in self.found.into_iter().zip(self.just_ahead) {
            rank += ahead;
            places[position] = Some(Place { rank, bin: self.scale.bin(score.score), score });
        }
        places
    }
}

impl Target {
    fn is_met(self, place: &Place) -> bool {
        match self {
            Self::Rank(rank) => place.rank <= rank,
            Self::Bin(bin) => place.bin >= bin,
        }
    }
}

impl Ranker {
    /// The domain's place on each day that has any lookup.
    pub fn history(&mut self, domain: &str, period: Period) -> io::Result<Vec<(Day, Option<Place>)>> {
        let days: Vec<Period> = self.totals(period).map(|totals| Period::single(totals.day)).collect();
        let places = self.places(&[domain], &days)?;
        Ok(days.iter().zip(places).map(|(day, mut places)| (day.first, places.pop().flatten())).collect())
    }

    /// How many domains' share of the sets grew by more than chance explains, and the `top` of them, the surest first.
    pub fn rising(&mut self, periods: [Period; 2], top: usize) -> io::Result<(u64, Vec<Rise>)> {
        let [earlier, later] = periods;
        let total_sets = MeanSets { before: self.mean_sets(earlier), now: self.mean_sets(later) };
        let row_limit = self.row_limit();
        // The more domains are tested, the more evidence each needs (Bonferroni's correction). Their number is known only
        // at the end, so candidates are gathered by the number so far, and sifted again then.
        let needed = |tested: f64| (tested / FALSE_ALARM).ln();
        let mut tested = 0.0;
        let mut candidates = Vec::new();
        self.scores(&periods, |domain, _, scores| {
            let sets_in =
                |period| scores.iter().find(|found| found.period == period).map_or(0.0, |found| found.score.sets);
            tested += f64::from(!scores.is_empty());
            let evidence = evidence(MeanSets { before: sets_in(0), now: sets_in(1) }, total_sets);
            if evidence > 0.0 && evidence > needed(tested) {
                candidates.push(Candidate { domain: String::from_utf8_lossy(domain).into(), evidence });
            }
            row_limit.check(candidates.len())
        })?;
        candidates.retain(|candidate| candidate.evidence > needed(tested));
        candidates.sort_by(|a, b| b.evidence.total_cmp(&a.evidence));
        let count = candidates.len() as u64;
        candidates.truncate(top);

        let names: Vec<&str> = candidates.iter().map(|candidate| candidate.domain.as_str()).collect();
        let mut rises = Vec::new();
        for (standing, candidate) in self.standings(&names, periods)?.into_iter().zip(&candidates) {
            if let Some(standing) = standing {
                rises.push(Rise { standing, chance: (-candidate.evidence).exp() });
            }
        }
        Ok((count, rises))
    }

    /// The domains that meet the target in the later period and did not in the earlier, the best first.
    pub fn reached(&mut self, periods: [Period; 2], target: Target) -> io::Result<Vec<Standing>> {
        let [_, later] = periods;
        let mut names = Vec::<String>::new();
        let row_limit = self.row_limit();
        let top = if let Target::Rank(rank) = target { rank as usize } else { usize::MAX };
        self.list(later, top)?.each(|domain, place| {
            let is_met = target.is_met(&place);
            if is_met {
                names.push(domain.into());
            }
            row_limit.check(names.len())?;
            Ok(is_met)
        })?;
        let names: Vec<&str> = names.iter().map(String::as_str).collect();
        let is_new = |standing: &Standing| !standing.before.as_ref().is_some_and(|place| target.is_met(place));
        Ok(self.standings(&names, periods)?.into_iter().flatten().filter(is_new).collect())
    }

    /// The daily mean of all the resolver sets that were seen.
    fn mean_sets(&self, period: Period) -> f64 {
        let sum: f64 = self.totals(period).map(|totals| totals.whole as f64).sum();
        sum / self.totals(period).count() as f64
    }

    /// The standing of each name. A name that has no place in the later period has none.
    fn standings(&mut self, names: &[&str], periods: [Period; 2]) -> io::Result<Vec<Option<Standing>>> {
        let mut by_period = self.places(names, &periods)?.into_iter();
        let earlier = by_period.next().unwrap_or_default();
        let later = by_period.next().unwrap_or_default();
        let mut standings = Vec::new();
        for ((name, before), now) in names.iter().zip(earlier).zip(later) {
            standings.push(now.map(|now| Standing { domain: (*name).into(), before, now }));
        }
        Ok(standings)
    }

    /// For each period, the place of each name. One reading finds their scores, and a second counts the domains that are
    /// ahead of each.
    fn places(&mut self, names: &[&str], periods: &[Period]) -> io::Result<Vec<Vec<Option<Place>>>> {
        let mut by_name: Vec<(&[u8], usize)> = names.iter().map(|name| name.as_bytes()).zip(0..).collect();
        by_name.sort_unstable();
        let mut searches = vec![PlaceSearch::default(); periods.len()];
        self.scores(periods, |domain, _, scores| {
            let wanted = by_name.binary_search_by_key(&domain, |(name, _)| name).ok().map(|at| by_name[at]);
            for PeriodScore { period, score } in scores {
                let search = &mut searches[*period];
                search.scale.add(score.score);
                if let Some((name, position)) = wanted {
                    search.found.push(Found { order: (sort_key(score.score), name), position, score: score.clone() });
                }
            }
            Ok(())
        })?;
        searches.iter_mut().for_each(PlaceSearch::end_first_reading);
        self.scores(periods, |domain, _, scores| {
            for PeriodScore { period, score } in scores {
                searches[*period].count(domain, score.score);
            }
            Ok(())
        })?;
        Ok(searches.into_iter().map(|search| search.into_places(names.len())).collect())
    }
}

/// The log-likelihood ratio for a share that rose, against one that stayed: half the G statistic. `e` to the minus this
/// is Chernoff's bound on the chance. The counts are daily means, since much the same resolvers ask every day, and
/// more days of them are no more evidence.
#[inline]
fn evidence(domain: MeanSets, total: MeanSets) -> f64 {
    let has_not_risen = domain.now * total.before <= domain.before * total.now;
    if has_not_risen {
        return 0.0;
    }
    let pooled_share = (domain.before + domain.now) / (total.before + total.now);
    let term =
        |seen: f64, expected: f64| if seen > 0.0 && expected > 0.0 { seen * (seen / expected).ln() } else { 0.0 };
    // The sets that asked for the domain give one term, and those that did not give another.
    let of_period =
        |asked: f64, all: f64| term(asked, all * pooled_share) + term(all - asked, all * (1.0 - pooled_share));
    of_period(domain.before, total.before) + of_period(domain.now, total.now)
}
