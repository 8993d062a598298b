//! Domains across periods: one's history, those that rise, and those that newly reach a mark.

use std::io;

use super::formula::{Scale, order};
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

/// A wanted domain: what it sorts by, its position among the wanted, and its score.
type Found<'a> = ((u64, &'a [u8]), usize, Score);

impl Target {
    fn is_met(self, place: &Place) -> bool {
        match self {
            Self::Rank(rank) => place.rank <= rank,
            Self::Bin(bin) => place.bin >= bin,
        }
    }
}

impl Ranker {
    /// Its place on each day that has any lookup.
    pub fn history(&mut self, domain: &str, period: Period) -> io::Result<Vec<(Day, Option<Place>)>> {
        let days: Vec<Period> = self.totals(period).map(|totals| Period::single(totals.day)).collect();
        let places = self.places(&[domain], &days)?;
        Ok(days.iter().zip(places).map(|(day, mut places)| (day.first, places.pop().flatten())).collect())
    }

    /// Those whose share of the sets grew by more than chance explains, the surest first. Also returns how many there are.
    pub fn rising(&mut self, periods: [Period; 2], top: usize) -> io::Result<(u64, Vec<Rise>)> {
        let mean =
            |period| self.totals(period).map(|all| all.whole as f64).sum::<f64>() / self.totals(period).count() as f64;
        let all = periods.map(mean);
        let limit = self.row_limit();
        let mut tested = 0.0;
        let mut found = Vec::<(f64, String)>::new();
        let needed = |tested: f64| (tested / FALSE_ALARM).ln();
        self.scores(&periods, |domain, _, scores| {
            let sets =
                [0, 1].map(|period| scores.iter().find(|(at, _)| *at == period).map_or(0.0, |(_, score)| score.sets));
            tested += f64::from(!scores.is_empty());
            let evidence = evidence(sets, all);
            if evidence > 0.0 && evidence > needed(tested) {
                found.push((evidence, String::from_utf8_lossy(domain).into()));
            }
            limit(found.len())
        })?;
        found.retain(|(evidence, _)| *evidence > needed(tested));
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        let count = found.len() as u64;
        found.truncate(top);
        let names: Vec<&str> = found.iter().map(|(_, domain)| domain.as_str()).collect();
        let rises = self.standings(&names, periods)?.into_iter().zip(&found);
        Ok((
            count,
            rises
                .filter_map(|(standing, (evidence, _))| Some(Rise { standing: standing?, chance: (-evidence).exp() }))
                .collect(),
        ))
    }

    /// Those that meet the target in the later period and did not in the earlier, the best first.
    pub fn reached(&mut self, periods: [Period; 2], target: Target) -> io::Result<Vec<Standing>> {
        let mut names = Vec::<String>::new();
        let limit = self.row_limit();
        let top = if let Target::Rank(rank) = target { rank as usize } else { usize::MAX };
        self.list(periods[1], top)?.each(|domain, place| {
            names.extend(target.is_met(&place).then(|| domain.into()));
            limit(names.len()).map(|()| target.is_met(&place))
        })?;
        let standings = self.standings(&names.iter().map(String::as_str).collect::<Vec<_>>(), periods)?;
        Ok(standings
            .into_iter()
            .flatten()
            .filter(|one| !one.before.as_ref().is_some_and(|place| target.is_met(place)))
            .collect())
    }

    fn standings(&mut self, names: &[&str], periods: [Period; 2]) -> io::Result<Vec<Option<Standing>>> {
        let mut places = self.places(names, &periods)?.into_iter();
        let [before, now] = [(); 2].map(|()| places.next().unwrap_or_default());
        let standing = |((domain, before), now): ((&&str, _), Option<Place>)| {
            Some(Standing { domain: (*domain).into(), before, now: now? })
        };
        Ok(names.iter().zip(before).zip(now).map(standing).collect())
    }

    /// By period, then by name. One reading finds the scores, and a second counts the domains that are ahead of each.
    fn places(&mut self, names: &[&str], periods: &[Period]) -> io::Result<Vec<Vec<Option<Place>>>> {
        let mut by_name: Vec<(&[u8], usize)> = names.iter().map(|name| name.as_bytes()).zip(0..).collect();
        by_name.sort_unstable();
        let mut found: Vec<(Scale, Vec<Found<'_>>)> = vec![Default::default(); periods.len()];
        self.scores(periods, |domain, _, scores| {
            let wanted = by_name.binary_search_by_key(&domain, |(name, _)| name).ok().map(|at| by_name[at]);
            for (period, score) in scores {
                let (scale, found) = &mut found[*period];
                scale.add(score.score);
                found.extend(wanted.map(|(name, at)| ((order(score.score), name), at, score.clone())));
            }
            Ok(())
        })?;
        found.iter_mut().for_each(|(_, found)| found.sort_unstable_by_key(|(key, ..)| *key));
        let mut just_ahead: Vec<Vec<u64>> = found.iter().map(|(_, found)| vec![0; found.len() + 1]).collect();
        self.scores(periods, |domain, _, scores| {
            for (period, score) in scores {
                just_ahead[*period]
                    [found[*period].1.partition_point(|(key, ..)| *key <= (order(score.score), domain))] += 1;
            }
            Ok(())
        })?;
        let places = found.into_iter().zip(just_ahead).map(|((scale, found), just_ahead)| {
            let mut places = vec![None; names.len()];
            let mut rank = 1;
            for ((_, at, score), ahead) in found.into_iter().zip(just_ahead) {
                rank += ahead;
                places[at] = Some(Place { rank, bin: scale.bin(score.score), score });
            }
            places
        });
        Ok(places.collect())
    }
}

/// The log-likelihood ratio for a share that rose, against one that stayed: half the G statistic. `e` to the minus this
/// is Chernoff's bound on the chance. The counts are daily means, since much the same resolvers ask every day, and
/// more days of them are no more evidence.
#[inline]
fn evidence(own: [f64; 2], all: [f64; 2]) -> f64 {
    if own[1] * all[0] <= own[0] * all[1] {
        return 0.0;
    }
    let pooled = (own[0] + own[1]) / (all[0] + all[1]);
    let term =
        |seen: f64, expected: f64| if seen > 0.0 && expected > 0.0 { seen * (seen / expected).ln() } else { 0.0 };
    own.iter().zip(all).map(|(own, all)| term(*own, all * pooled) + term(all - own, all * (1.0 - pooled))).sum()
}
