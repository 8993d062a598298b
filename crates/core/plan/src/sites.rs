//! `[site.NAME]`.

use std::collections::HashMap;

use input::{Place, Problems, Table, Value, did_you_mean, quote};
use netmap::Coordinates;
use steer::{MAX_SITES, Site, SiteId};

use crate::names;

const MAX_COST: f64 = 1e9;

pub struct Sites {
    pub list: Vec<Site>,
    ids: HashMap<String, SiteId>,
}

impl Sites {
    /// Finds a site. `subject` starts the error, as in "server `a` is at".
    pub fn find(&self, name: &str, subject: &str, place: &Place, problems: &mut Problems) -> Option<SiteId> {
        let id = self.ids.get(name).copied();
        if id.is_none() {
            let hint = did_you_mean(name, self.ids.keys().map(String::as_str).take_while(|_| problems.has_room()));
            let hint = hint.unwrap_or_else(|| "add a [site.NAME] table for it".into());
            problems.error(place, format!("{subject} unknown site {}; {hint}", quote(name)));
        }
        id
    }
}

pub fn read(root: &mut Table, problems: &mut Problems) -> Sites {
    let list: Vec<Site> =
        names::entries(root, "site", MAX_SITES, problems).into_iter().map(|entry| site(entry, problems)).collect();
    Sites { ids: list.iter().map(|site| site.name.clone()).zip(0..).collect(), list }
}

/// A faulty site is kept by name, so that those who refer to it raise no errors of their own.
fn site(entry: Value, problems: &mut Problems) -> Site {
    let mut site = Site { name: names::label(&entry, "site", problems), location: None, cost: 0.0 };
    let Some(mut table) = entry.into_table(problems) else { return site };
    site.location = table.take("location").and_then(|value| location(value, problems));
    site.cost = table.take("cost").and_then(|value| value.number(0.0..=MAX_COST, problems)).unwrap_or(0.0);
    if let Some(link) = table.take("link")
        && link.parsed("a capacity such as \"10 Gbit/s\"", problems, capacity).is_some()
    {
        problems.warn(&link.place, "`link` has no effect in this version, which does not shed load");
    }
    table.finish(&format!("site {}", quote(&site.name)), problems);
    site
}

fn location(value: Value, problems: &mut Problems) -> Option<Coordinates> {
    let place = value.place.clone();
    let Ok([latitude, longitude]) = <[Value; 2]>::try_from(value.into_list()) else {
        problems.error(&place, "`location` must be [latitude, longitude], such as [50.11, 8.68]");
        return None;
    };
    let degrees = [(latitude, "latitude", 90.0), (longitude, "longitude", 180.0)].map(|(mut value, name, most)| {
        value.key = name.into();
        value.number(-most..=most, problems)
    });
    Some(Coordinates::new(degrees[0]?, degrees[1]?))
}

/// Bits a second.
fn capacity(text: &str) -> Option<f64> {
    let text = text.to_lowercase();
    let amount = text.strip_suffix("bit/s").or(text.strip_suffix("bps"))?;
    let scales = [('k', 1e3), ('m', 1e6), ('g', 1e9), ('t', 1e12)];
    let (number, scale) = scales
        .iter()
        .find_map(|(prefix, scale)| Some((amount.strip_suffix(*prefix)?, *scale)))
        .unwrap_or((amount, 1.0));
    number.trim().parse::<f64>().ok().map(|number| number * scale).filter(|bits| bits.is_finite() && *bits > 0.0)
}
