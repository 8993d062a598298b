//! `[site.NAME]`.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use input::{Diagnosis, Files, Hint, Place, ProblemKind, Problems, Severity, Table, Value, quote, quote_path, reuse};
use netmap::{AddressMap, Coordinates};
use steer::{MAX_SITES, Site, SiteId};

use crate::{Check, checks, names, routes};

const MAX_SWITCHES: usize = 64;
const MAX_COST: f64 = 1e9;

#[derive(Default)]
pub struct Sites {
    pub list: Vec<Site>,
    pub equipment: Vec<Equipment>,
    pub ids: HashMap<String, SiteId>,
}

impl Sites {
    /// As [`find`], among these sites.
    pub fn find(&self, name: &str, subject: &str, place: &Place, problems: &mut Problems) -> Option<SiteId> {
        find(&self.ids, name, subject, place, problems)
    }
}

/// Finds a site. `subject` starts the error, as in "server `a` is at".
pub fn find(
    ids: &HashMap<String, SiteId>,
    name: &str,
    subject: &str,
    place: &Place,
    problems: &mut Problems,
) -> Option<SiteId> {
    let id = ids.get(name).copied();
    if id.is_none() {
        let known = ids.keys().map(String::as_str).take_while(|_| problems.has_room());
        let hint = Hint::nearest(name, known).unwrap_or_else(|| Hint::Advice("add a [site.NAME] table for it".into()));
        let cause = format!("{subject} unknown site {}", quote(name));
        let diagnosis = Diagnosis { kind: ProblemKind::UnknownSite, cause, hint: Some(hint) };
        problems.diagnose(place, Severity::Error, diagnosis);
    }
    id
}

/// What is measured of a site, and how much it can take.
#[derive(Default)]
pub struct Equipment {
    /// The link's capacity, in bits a second.
    pub link: Option<f64>,
    pub switches: Vec<Arc<Check>>,
    /// The most that the loads of the site's servers may add up to.
    pub capacity: Option<f64>,
    /// Where other sites' packet trains go.
    pub ping: Option<IpAddr>,
}

impl Equipment {
    pub fn can_fill(&self) -> bool {
        self.capacity.is_some() || self.link.is_some() && !self.switches.is_empty()
    }
}

pub fn read(root: &mut Table, files: &dyn Files, problems: &mut Problems) -> Sites {
    let mut sites = Sites::default();
    let mut borrowers = Vec::new();
    for entry in names::entries(root, "site", MAX_SITES, problems) {
        // A faulty site is kept by name, so that those who refer to it raise no errors of their own.
        let mut site = Site {
            name: names::label(&entry, "site", problems),
            location: None,
            cost: 0.0,
            routes: None,
            borrows: None,
        };
        let mut equipment = Equipment::default();
        if let Some(mut table) = entry.into_table(problems) {
            site.location = table.take("location").and_then(|value| location(value, problems));
            site.cost = table.take("cost").and_then(|value| value.number(0.0..=MAX_COST, problems)).unwrap_or(0.0);
            site.routes = table.take("routes").and_then(|value| read_routes(&value, files, problems));
            if let Some(lender) = table.take("borrow") {
                borrowers.push((sites.list.len(), lender));
            }
            equipment = read_equipment(&mut table, problems);
            table.finish(&format!("site {}", quote(&site.name)), problems);
        }
        sites.ids.insert(site.name.clone(), sites.list.len() as SiteId);
        sites.list.push(site);
        sites.equipment.push(equipment);
    }
    for (at, value) in &borrowers {
        let subject = format!("site {} borrows from", quote(&sites.list[*at].name));
        let lender = value.text(problems).and_then(|name| sites.find(name, &subject, &value.place, problems));
        if borrowers.iter().any(|(other, _)| Some(*other as SiteId) == lender) {
            problems.error(&value.place, format!("{subject} a site that borrows too; name one that has a probe"));
        }
        sites.list[*at].borrows = lender;
    }
    sites
}

fn read_equipment(table: &mut Table, problems: &mut Problems) -> Equipment {
    let link = table.take("link");
    let switches = table.list("switches");
    match (&link, switches.first()) {
        (Some(link), None) => {
            problems.warn(&link.place, "the link's use is not measured, so nothing is shed; add `switches`")
        }
        (None, Some(first)) => problems
            .error(&first.place, "`switches` need the site's `link`, such as \"10 Gbit/s\", to be measured against"),
        _ => {}
    }
    if let Some(extra) = switches.get(MAX_SWITCHES) {
        problems.error(&extra.place, format!("a site may have {MAX_SWITCHES} switches; remove some"));
    }
    let is_one_host = |address: &IpAddr| !address.is_multicast() && !address.is_unspecified();
    Equipment {
        link: link.and_then(|link| link.parsed("a capacity such as \"10 Gbit/s\"", problems, capacity)),
        switches: switches
            .into_iter()
            .filter_map(|value| checks::switch(value.into_table(problems)?, problems))
            .collect(),
        capacity: table.take("capacity").and_then(|value| load_capacity(&value, problems)),
        ping: table.take("ping").and_then(|value| {
            value.parsed("an IP address at the site", problems, |text| text.parse().ok().filter(is_one_host))
        }),
    }
}

pub fn load_capacity(value: &Value, problems: &mut Problems) -> Option<f64> {
    match value.number(0.0..=1e15, problems)? {
        capacity if capacity.is_normal() => Some(capacity),
        _ => value.wrong("above 0; to take a server or site out, drain it", problems),
    }
}

fn read_routes(value: &Value, files: &dyn Files, problems: &mut Problems) -> Option<Arc<AddressMap>> {
    let path = value.path(problems)?;
    let read = reuse(files, path.clone(), problems, |files, _| {
        let file = files.read(&path, routes::MAX_BYTES).map_err(|error| error.to_string())?;
        routes::read(&file).map(Arc::new)
    });
    read.map_err(|why| problems.error(&value.place, format!("cannot read {}: {why}", quote_path(&path)))).ok()
}

fn location(value: Value, problems: &mut Problems) -> Option<Coordinates> {
    let place = value.place.clone();
    let Ok([latitude, longitude]) = <[Value; 2]>::try_from(value.into_list()) else {
        problems.error(&place, "`location` must be [latitude, longitude], such as [50.11, 8.68]");
        return None;
    };
    let mut degrees = |mut value: Value, name: &str, max: f64| {
        value.key = name.into();
        value.number(-max..=max, problems)
    };
    let latitude = degrees(latitude, "latitude", 90.0);
    let longitude = degrees(longitude, "longitude", 180.0);
    Some(Coordinates::new(latitude?, longitude?))
}

/// Reads a rate such as "10 Gbit/s", as bits a second.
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
