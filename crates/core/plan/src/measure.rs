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
    /// The bytes in each packet's payload.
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

pub struct Settings {
    pub measuring: Measuring,
    pub trains: Trains,
    pub batching: Batching,
}

pub fn read(root: &mut Table, problems: &mut Problems) -> Settings {
    let mut reader = Reader { table: root.table("measure", problems), problems };
    let default = Measuring::default();
    let refresh = reader.duration("refresh", LIFETIME, SECOND * default.refresh).as_secs() as u32;
    let stale = reader.duration("stale", LIFETIME, SECOND * default.stale).as_secs() as u32;
    let max_networks = reader.integer("max_networks", 16..=MAX_ROWS, default.max_networks as u32) as usize;
    let max_pins = reader.integer("max_pins", 16..=MAX_ROWS, default.max_pins as u32) as usize;
    let passive = reader.value("passive", |value, problems| value.flag(problems)).unwrap_or(false);
    let explore = reader.value("explore", |value, problems| value.number(0.0..=0.5, problems));
    if let Some(table) = &reader.table {
        if stale <= refresh {
            reader.problems.error(
                &table.place,
                "`stale` must be longer than `refresh`, or latencies would lapse before they are renewed",
            );
        } else if explore.is_some_and(|share| share > 0.0) && !passive {
            reader.problems.warn(&table.place, "`explore` has no effect without passive = true");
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
    let measuring = Measuring { refresh, stale, max_networks, max_pins, passive, explore };
    Settings { measuring, trains, batching }
}

/// A table that may be absent, all of whose keys have defaults.
struct Reader<'a> {
    table: Option<Table>,
    problems: &'a mut Problems,
}

impl Reader<'_> {
    fn value<T>(
        &mut self,
        key: &'static str,
        read: impl FnOnce(&input::Value, &mut Problems) -> Option<T>,
    ) -> Option<T> {
        read(&self.table.as_mut()?.take(key)?, self.problems)
    }

    fn integer(&mut self, key: &'static str, range: RangeInclusive<u32>, default: u32) -> u32 {
        self.value(key, |value, problems| value.integer(range, problems)).unwrap_or(default)
    }

    fn duration(&mut self, key: &'static str, range: RangeInclusive<Duration>, default: Duration) -> Duration {
        self.value(key, |value, problems| value.duration(range, problems)).unwrap_or(default)
    }

    fn inner<T>(&mut self, key: &'static str, read: impl FnOnce(&mut Reader<'_>) -> T) -> T {
        let table = self.table.as_mut().and_then(|table| table.table(key, self.problems));
        let mut inner = Reader { table, problems: self.problems };
        let result = read(&mut inner);
        inner.finish(&format!("`{key}`"));
        result
    }

    fn finish(self, within: &str) {
        if let Some(table) = self.table {
            table.finish(within, self.problems);
        }
    }
}
