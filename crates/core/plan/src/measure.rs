//! `[measure]`: how signals are taken, sent and kept.

use std::ops::RangeInclusive;
use std::time::Duration;

use input::{Problems, Table};
use steer::Measuring;

const SECOND: Duration = Duration::from_secs(1);
pub const LIFETIME: RangeInclusive<Duration> = SECOND..=Duration::from_secs(366 * 86_400);
const MAX_ROWS: u32 = 20_000_000;

/// The packet trains that measure a site's loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Trains {
    pub count: u32,
    /// Of each packet's payload.
    pub size: u32,
    pub every: Duration,
    /// How many other sites send them.
    pub sites: usize,
}

/// A probe's signals go when there are `size` of them, or `every` after the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Batching {
    pub size: usize,
    pub every: Duration,
}

pub fn read(root: &mut Table, problems: &mut Problems) -> (Measuring, Trains, Batching) {
    let mut reader = Reader(root.table("measure", problems), problems);
    let usual = Measuring::default();
    let [refresh, stale] = [("refresh", usual.refresh), ("stale", usual.stale)]
        .map(|(key, usual)| reader.duration(key, LIFETIME, SECOND * usual).as_secs() as u32);
    let [max_networks, max_pins] = [("max_networks", usual.max_networks), ("max_pins", usual.max_pins)]
        .map(|(key, usual)| reader.integer(key, 16..=MAX_ROWS, usual as u32) as usize);
    let passive = reader.value("passive", |value, problems| value.flag(problems)).unwrap_or(false);
    let explore = reader.value("explore", |value, problems| value.number(0.0..=0.5, problems));
    if let Some(table) = &reader.0 {
        if stale <= refresh {
            reader.1.error(
                &table.place,
                "`stale` must be longer than `refresh`, or latencies would lapse before they are renewed",
            );
        } else if explore.is_some_and(|share| share > 0.0) && !passive {
            reader.1.warn(&table.place, "`explore` has no effect without passive = true");
        }
    }
    let explore = if passive { explore.unwrap_or(0.0) } else { 0.0 };

    let trains = reader.inner("loss", |loss| Trains {
        count: loss.integer("count", 1..=1000, 100),
        size: loss.integer("size", 16..=1400, 56),
        every: loss.duration("every", SECOND..=SECOND * 86_400, SECOND * 10),
        sites: loss.integer("sites", 1..=64, 3) as usize,
    });
    let batching = reader.inner("batch", |batch| Batching {
        size: batch.integer("size", 1..=10_000, 256) as usize,
        every: batch.duration("every", Duration::from_millis(1)..=SECOND, Duration::from_millis(100)),
    });
    reader.finish("[measure]");
    (Measuring { refresh, stale, max_networks, max_pins, passive, explore }, trains, batching)
}

/// A table that may be absent, all of whose keys have defaults.
struct Reader<'a>(Option<Table>, &'a mut Problems);

impl Reader<'_> {
    fn value<T>(
        &mut self,
        key: &'static str,
        read: impl FnOnce(&input::Value, &mut Problems) -> Option<T>,
    ) -> Option<T> {
        read(&self.0.as_mut()?.take(key)?, self.1)
    }

    fn integer(&mut self, key: &'static str, range: RangeInclusive<u32>, usual: u32) -> u32 {
        self.value(key, |value, problems| value.integer(range, problems)).unwrap_or(usual)
    }

    fn duration(&mut self, key: &'static str, range: RangeInclusive<Duration>, usual: Duration) -> Duration {
        self.value(key, |value, problems| value.duration(range, problems)).unwrap_or(usual)
    }

    fn inner<T>(&mut self, key: &'static str, read: impl FnOnce(&mut Reader<'_>) -> T) -> T {
        let mut inner = Reader(self.0.as_mut().and_then(|table| table.table(key, self.1)), self.1);
        let result = read(&mut inner);
        inner.finish(&format!("`{key}`"));
        result
    }

    fn finish(self, within: &str) {
        self.0.into_iter().for_each(|table| table.finish(within, self.1));
    }
}
