//! `[class.NAME]`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use input::{Files, Place, Problems, Table, Value, quote};
pub use input::{network, parse_network};
use ipnet::IpNet;
use netmap::{ClassId, Clients, Code, Facts, Geography, Matcher, Subscriber};
use steer::{Class, Probing};

use crate::members::{self, ClassMember, Placed, Roster};
use crate::names;
use crate::sites::Sites;

const MAX_CLASSES: usize = 100_000;
const MAX_LATENCY: Duration = Duration::from_secs(3600);
pub const CONTINENTS: [&str; 7] = ["AF", "AN", "AS", "EU", "NA", "OC", "SA"];
/// ISO 3166-1, and XK, which the databases use for Kosovo.
const COUNTRIES: &str = "AD AE AF AG AI AL AM AO AQ AR AS AT AU AW AX AZ BA BB BD BE BF BG BH BI BJ BL BM BN BO BQ BR BS \
    BT BV BW BY BZ CA CC CD CF CG CH CI CK CL CM CN CO CR CU CV CW CX CY CZ DE DJ DK DM DO DZ EC EE EG EH ER ES ET FI FJ \
    FK FM FO FR GA GB GD GE GF GG GH GI GL GM GN GP GQ GR GS GT GU GW GY HK HM HN HR HT HU ID IE IL IM IN IO IQ IR IS IT \
    JE JM JO JP KE KG KH KI KM KN KP KR KW KY KZ LA LB LC LI LK LR LS LT LU LV LY MA MC MD ME MF MG MH MK ML MM MN MO MP \
    MQ MR MS MT MU MV MW MX MY MZ NA NC NE NF NG NI NL NO NP NR NU NZ OM PA PE PF PG PH PK PL PM PN PR PS PT PW PY QA RE \
    RO RS RU RW SA SB SC SD SE SG SH SI SJ SK SL SM SN SO SR SS ST SV SX SY SZ TC TD TF TG TH TJ TK TL TM TN TO TR TT TV \
    TW TZ UA UG UM US UY UZ VA VC VE VG VI VN VU WF WS XK YE YT ZA ZM ZW";

/// What only the resolver needs of the classes.
#[derive(Default)]
pub struct Membership {
    /// By class: where it is declared, and its `represent` for IPv4 and for IPv6.
    pub represent: Vec<(Place, [Option<IpNet>; 2])>,
    pub subscribers: Arc<HashMap<Subscriber, ClassId>>,
}

pub struct Classes {
    /// Indexed by [`ClassId`].
    pub list: Vec<Class>,
    pub clients: Arc<Clients>,
    pub membership: Membership,
}

pub fn read(
    root: &mut Table,
    sites: &Sites,
    geography: Option<&Arc<Geography>>,
    files: &dyn Files,
    methods: &[&str],
    problems: &mut Problems,
) -> Classes {
    let mut reader = Reader { list: Vec::new(), rosters: Vec::new(), represent: Vec::new(), sites, geography, methods };
    for entry in names::entries(root, "class", MAX_CLASSES, problems) {
        let name = names::label(&entry, "class", problems);
        if let Some(table) = entry.into_table(problems) {
            reader.class(name, table, problems);
        }
    }
    let members::Tables { clients, subscribers, .. } = members::tables(&reader.rosters, geography, files, problems);
    Classes { list: reader.list, clients, membership: Membership { represent: reader.represent, subscribers } }
}

/// Its three lists are indexed by [`ClassId`].
struct Reader<'a> {
    list: Vec<Class>,
    rosters: Vec<Roster>,
    represent: Vec<(Place, [Option<IpNet>; 2])>,
    sites: &'a Sites,
    geography: Option<&'a Arc<Geography>>,
    methods: &'a [&'a str],
}

type ReadMatcher = fn(&Value, &mut Problems) -> Option<Matcher>;
type IsKnown = fn(&Facts) -> bool;

/// Each key that names members, how to read one, and what the databases must know for it ever to match.
const MEMBERS: [(&str, ReadMatcher, IsKnown); 4] = [
    ("networks", |value, problems| network(value, problems).map(Matcher::Network), |_| true),
    ("asns", |value, problems| asn(value, problems).map(Matcher::Asn), |facts| facts.asn.is_some()),
    ("countries", |value, problems| country(value, problems).map(Matcher::Country), |facts| facts.country.is_some()),
    (
        "continents",
        |value, problems| continent(value, problems).map(Matcher::Continent),
        |facts| facts.continent.is_some(),
    ),
];

impl Reader<'_> {
    fn class(&mut self, name: String, mut table: Table, problems: &mut Problems) {
        let subject = format!("class {}", quote(&name));
        self.rosters.push(self.roster(&subject, &mut table, problems));

        let mut prefer = Vec::new();
        for value in table.list("prefer") {
            let site = value
                .text(problems)
                .and_then(|site| self.sites.find(site, &format!("{subject} prefers"), &value.place, problems));
            if let Some(site) = site
                && !prefer.contains(&site)
            {
                prefer.push(site);
            }
        }
        let mut latency = Vec::new();
        for value in table.entries("latency", problems) {
            let site = self.sites.find(&value.key, &format!("{subject} has a latency to"), &value.place, problems);
            latency.extend(site.zip(value.duration(Duration::ZERO..=MAX_LATENCY, problems).map(milliseconds)));
        }
        latency.sort_by_key(|(site, _)| *site);

        let mut represent = [None; 2];
        for value in table.list("represent") {
            let Some(prefix) = network(&value, problems) else { continue };
            if prefix.prefix_len() > netmap::subnet_bits(prefix.addr()) {
                problems.warn(&value.place, "this is longer than /24 or /56, which many servers refuse; shorten it");
            }
            if represent[usize::from(prefix.addr().is_ipv6())].replace(prefix).is_some() {
                problems
                    .error(&value.place, format!("{subject} has two prefixes of one family in `represent`; keep one"));
            }
        }
        self.represent.push((table.place.clone(), represent));
        let policies =
            [("always", Probing::Always), ("never", Probing::Never), ("after_failure", Probing::AfterFailure)];
        let probing = table.take("probe").and_then(|value| value.choice(&policies, problems)).unwrap_or_default();
        let methods: Vec<_> = self.methods.iter().map(|method| (*method, *method)).collect();
        let method = table.take("method").and_then(|value| value.choice(&methods, problems)).map(String::from);

        table.finish(&subject, problems);
        self.list.push(Class { name, prefer, latency, probing, method });
    }

    fn roster(&self, subject: &str, table: &mut Table, problems: &mut Problems) -> Roster {
        let mut roster = Roster { subject: subject.into(), ..Roster::default() };
        let lists = table.list("list");
        let mut empty = lists.is_empty();
        for value in table.list("select") {
            let cell = value.text(problems).unwrap_or_default().into();
            if lists.is_empty() {
                problems.error(&value.place, "`select` needs a `list` to select from");
            }
            roster.selects.push(Placed { value: cell, place: value.place });
        }
        for value in lists {
            let Some(path) = value.path(problems) else { continue };
            roster.lists.push(Placed { value: path, place: value.place });
        }
        for (key, read, is_known) in MEMBERS {
            let values = table.list(key);
            empty &= values.is_empty();
            if let Some(first) = values.first()
                && self.geography.is_some_and(|geography| !geography.knows(is_known))
            {
                problems.error(
                    &first.place,
                    format!("{subject} has `{key}`, but no `geo` database gives them; add one that does"),
                );
            }
            for value in values {
                let Some(matcher) = read(&value, problems) else { continue };
                roster.named.push(Placed { value: ClassMember::ByAddress(matcher), place: value.place });
            }
        }
        for value in table.list("subscribers") {
            empty = false;
            match value.text(problems).map(ClassMember::subscriber) {
                Some(Ok(member)) => roster.named.push(Placed { value: member, place: value.place }),
                Some(Err(wanted)) => {
                    value.wrong::<()>(&wanted, problems);
                }
                None => {}
            }
        }
        if empty {
            problems.warn(
                &table.place,
                format!("{subject} has no clients; add networks, asns, countries, continents, subscribers or a list"),
            );
        }
        roster
    }
}

pub fn milliseconds(duration: Duration) -> f64 {
    duration.as_nanos() as f64 / 1e6
}

pub fn asn(value: &Value, problems: &mut Problems) -> Option<u32> {
    let number =
        value.as_integer().and_then(|number| u32::try_from(number).ok()).or_else(|| parse_asn(value.as_text()?));
    number.or_else(|| value.wrong("an AS number such as 64500", problems))
}

pub fn parse_asn(text: &str) -> Option<u32> {
    text.trim().to_uppercase().trim_start_matches("AS").parse().ok()
}

pub fn country(value: &Value, problems: &mut Problems) -> Option<Code> {
    let hint = match value.as_text().unwrap_or_default().trim().to_uppercase().as_str() {
        "UK" => "; did you mean `GB`?",
        "*" => "; for everyone else, have a server without `clients`",
        "EU" => "; for Europe, use `continents`",
        _ => "",
    };
    let wanted = format!("a two-letter ISO 3166 code such as \"DE\"{hint}");
    value.parsed(&wanted, problems, country_code)
}

pub fn country_code(text: &str) -> Option<Code> {
    code(text, COUNTRIES.split(' '))
}

pub fn continent(value: &Value, problems: &mut Problems) -> Option<Code> {
    value.parsed(&format!("one of {}", CONTINENTS.join(", ")), problems, |text| code(text, CONTINENTS))
}

fn code<'a>(text: &str, known: impl IntoIterator<Item = &'a str>) -> Option<Code> {
    known.into_iter().find(|code| code.eq_ignore_ascii_case(text))?.as_bytes().try_into().ok()
}
