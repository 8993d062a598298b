//! A census log, through to its estimates.
#![no_main]

use std::collections::BTreeMap;

use audience::{Observation, Population, Series};
use input::sheet::Sheet;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut all = BTreeMap::<_, Series>::new();
    for (_, [time, name, ttl, remaining]) in Sheet::bare(text).rows() {
        let seconds = |cell: Option<String>| cell?.parse::<i32>().ok()?.try_into().ok();
        let time = time.as_deref().and_then(capture::parse_time);
        let remaining = seconds(remaining);
        // The command leaves out the other rows.
        if let Some((time, ttl)) = time.zip(seconds(ttl).filter(|ttl| *ttl > 0 && remaining <= Some(*ttl))) {
            all.entry(name).or_default().observations.push(Observation { time, ttl, remaining });
        }
    }
    all.values_mut().for_each(Series::tidy);
    Population::of(audience::estimate_all(&Vec::from_iter(all.values())).iter());
});
