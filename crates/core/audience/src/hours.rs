//! Day and night. Pooled gaps are mostly the night's, so where the rate varies, each time of day gets its own.

use std::f64::consts::TAU;

use crate::Clock;
use crate::estimate::{Summand, Tally};
use crate::habits::geometric;

const HOUR: i64 = 3600;
/// Hours are joined into blocks until those have this many refills on average.
const REFILLS_A_BLOCK: f64 = 8.0;
/// Each of the two tests takes a steady rate for a varying one once in 200 times: as a normal quantile, and as chi-squared
/// with two degrees of freedom.
const RARE_Z: f64 = 2.576;
const RARE_CYCLE: f64 = 10.6;

/// Some hours of the day in a row.
struct Block {
    tally: Tally,
    /// How many of its seconds were watched on any day.
    weight: f64,
}

/// The mean of the rates by time of day, and its variance; or nothing if they do not differ.
pub fn average(tallies: impl Iterator<Item = (i64, Tally)>, clock: Clock) -> Option<Summand> {
    let mut hours = [Tally::default(); 24];
    let mut first = None;
    for (at, tally) in tallies {
        let hour = &mut hours[((at - *first.get_or_insert(at)) / HOUR % 24) as usize];
        *hour = *hour + tally;
    }
    let sum = |hours: &[Tally]| hours.iter().fold(Tally::default(), |sum, hour| sum + *hour);
    let all = sum(&hours);
    let seen = hours.iter().filter(|hour| hour.seconds > 0.0).count();
    let size = [1, 2, 3, 4, 6].into_iter().find(|size| all.refills * *size as f64 >= REFILLS_A_BLOCK * seen as f64)?;
    let mut blocks: Vec<Block> = Vec::new();
    for block in hours.chunks(size).filter(|block| sum(block).seconds > 0.0) {
        // Every hour that was watched at all for its length counts alike, however many days it was.
        let tally = sum(block);
        let weight = block.iter().map(|hour| hour.seconds.min(HOUR as f64)).sum::<f64>();
        match blocks.last_mut() {
            Some(last) if weight < (size as i64 * HOUR / 2) as f64 => {
                last.tally = last.tally + tally;
                last.weight += weight;
            }
            _ => blocks.push(Block { tally, weight }),
        }
    }
    let fit = |tally: Tally| geometric(tally.refills, tally.idle.max(0.0));
    let freedom = blocks.len() as f64 - 1.0;
    let gain = 2.0 * (blocks.iter().map(|block| fit(block.tally)).sum::<f64>() - fit(all));
    if freedom < 1.0
        || gain < 2.0 * crate::statistics::roughly(freedom / 2.0, RARE_Z) && daily_cycle(&hours, all) < RARE_CYCLE
    {
        return None;
    }
    let weights: f64 = blocks.iter().map(|block| block.weight).sum();
    let mut mean = Summand::default();
    for block in &blocks {
        let part = block.tally.summand(clock);
        let share = block.weight / weights;
        mean.rate += share * part.rate;
        mean.variance += share * share * part.variance;
    }
    Some(mean)
}

/// The score statistic for a sine wave of one day, which finds a gentle cycle that the other test would miss.
fn daily_cycle(hours: &[Tally; 24], all: Tally) -> f64 {
    let chance = all.refills / (all.refills + all.idle.max(1.0));
    let expected = |hour: usize| chance * (hours[hour].refills + hours[hour].idle.max(0.0));
    let sum = |of: &dyn Fn(usize) -> f64| (0..24).map(of).sum::<f64>();
    let [x, y] = [f64::cos, f64::sin].map(|wave| {
        let mean = sum(&|hour| expected(hour) * wave(TAU * hour as f64 / 24.0)) / sum(&expected);
        std::array::from_fn::<_, 24, _>(|hour| wave(TAU * hour as f64 / 24.0) - mean)
    });
    let [u, v] = [x, y].map(|wave| sum(&|hour| wave[hour] * (hours[hour].refills - expected(hour))));
    let [xx, xy, yy] =
        [(x, x), (x, y), (y, y)].map(|(a, b)| (1.0 - chance) * sum(&|hour| expected(hour) * a[hour] * b[hour]));
    let spread = xx * yy - xy * xy;
    if spread > 1e-6 { (u * u * yy - 2.0 * u * v * xy + v * v * xx) / spread } else { 0.0 }
}
