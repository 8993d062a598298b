//! The order of the names, and what has decided it.

use input::count;
use serde::Serialize;

use crate::figures::{duration_text, rounded};
use crate::results::NameResult;
use crate::{Estimate, Rate};

/// The notes explain this many names. JSON has the cause for all.
const MAX_EXPLAINED: usize = 3;

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RankBy {
    /// The weighted mean wait for a refill, which favours names that are asked for at every resolver.
    #[default]
    Wait,
    /// The sum of the rates at all resolvers.
    Population,
}

/// One name's estimate at one resolver, with that resolver's weight.
pub struct Weighted<'a> {
    pub resolver: &'a str,
    pub estimate: Estimate,
    pub weight: f64,
}

/// The few resolvers that make up most of a name's mean wait.
#[derive(Serialize)]
pub struct Decider {
    /// The resolver that adds the most to the wait.
    pub resolver: String,
    /// How many others that never refilled the name are counted with it.
    pub others: usize,
    pub never_refilled: bool,
    /// Their part of the mean wait, from 0.5 to 1.
    pub share: f64,
}

/// Finds the resolvers that never refilled the name, or else the slowest one, if they make over half of its mean wait
/// and there are others besides.
pub fn decider(all: &[Weighted<'_>]) -> Option<Decider> {
    let part = |weighted: &Weighted<'_>| weighted.estimate.rate.wait().map_or(0.0, |wait| wait * weighted.weight);
    let is_silent = |weighted: &&Weighted<'_>| matches!(weighted.estimate.rate, Rate::AtMost(_));
    let counted: Vec<&Weighted<'_>> = all.iter().filter(|weighted| part(weighted) > 0.0).collect();
    let slowest = counted.iter().copied().max_by(|a, b| part(a).total_cmp(&part(b)))?;
    let never_refilled = is_silent(&slowest);
    let deciding = if never_refilled { counted.iter().copied().filter(is_silent).collect() } else { vec![slowest] };
    let share = deciding.iter().copied().map(part).sum::<f64>() / counted.iter().copied().map(part).sum::<f64>();
    (share > 0.5 && deciding.len() < counted.len()).then(|| Decider {
        resolver: slowest.resolver.into(),
        others: deciding.len() - 1,
        never_refilled,
        share: rounded(share),
    })
}

/// Puts the names in order, and gives each its places.
pub fn rank(names: &mut [NameResult], by: RankBy) {
    names.sort_by(|a, b| b.figures.size().total_cmp(&a.figures.size()));
    for (name, place) in names.iter_mut().zip(1..) {
        name.rank_by_population = name.figures.is_known().then_some(place);
    }
    let wait = |name: &NameResult| name.mean_wait_seconds.unwrap_or(f64::INFINITY);
    names.sort_by(|a, b| wait(a).total_cmp(&wait(b)).then_with(|| a.name.cmp(&b.name)));
    for (name, place) in names.iter_mut().zip(1..) {
        name.rank_by_wait = name.mean_wait_seconds.map(|_| place);
        name.rank = match by {
            RankBy::Wait => name.rank_by_wait,
            RankBy::Population => name.rank_by_population,
        };
    }
    names.sort_by_key(|name| name.rank.unwrap_or(usize::MAX));
}

/// A sentence for each of the largest names that a few resolvers have put below its place by population.
pub fn explanations(names: &[NameResult]) -> Vec<String> {
    let mut held_down: Vec<&NameResult> =
        names.iter().filter(|name| name.rank > name.rank_by_population && name.wait_decided_by.is_some()).collect();
    held_down.sort_by_key(|name| name.rank_by_population);
    let mut sentences: Vec<String> = held_down.iter().take(MAX_EXPLAINED).filter_map(|name| explain(name)).collect();
    if held_down.len() > MAX_EXPLAINED {
        sentences.push(format!("The like holds for {}.", count(held_down.len() - MAX_EXPLAINED, "more name")));
    }
    sentences
}

fn explain(name: &NameResult) -> Option<String> {
    let Decider { resolver, others, never_refilled, share } = name.wait_decided_by.as_ref()?;
    let who =
        if *others > 0 { format!("{resolver} and {}", count(*others, "other resolver")) } else { resolver.clone() };
    Some(format!(
        "{} has rank {} by its mean wait, but rank {} by its population: {who} {}, which makes {:.0}% of its mean wait of {}.",
        name.name,
        name.rank?,
        name.rank_by_population?,
        if *never_refilled { "never refilled it" } else { "was slow to refill it" },
        100.0 * share,
        duration_text(name.mean_wait_seconds?),
    ))
}
