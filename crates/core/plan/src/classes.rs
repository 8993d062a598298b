//! `[class.NAME]`, and the `geo` databases that some classes need.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use input::{Files, Problems, Table, Value, quote, quote_path};
use ipnet::IpNet;
use netmap::{ClassId, Code, Facts, Geography, Matcher};
use steer::{Class, Probing};

use crate::names;
use crate::sites::Sites;

const MAX_CLASSES: usize = 100_000;
const MAX_LATENCY: Duration = Duration::from_secs(3600);
const CONTINENTS: [&str; 7] = ["AF", "AN", "AS", "EU", "NA", "OC", "SA"];
/// ISO 3166-1, and XK, which the databases use for Kosovo.
const COUNTRIES: &str = "AD AE AF AG AI AL AM AO AQ AR AS AT AU AW AX AZ BA BB BD BE BF BG BH BI BJ BL BM BN BO BQ BR BS \
    BT BV BW BY BZ CA CC CD CF CG CH CI CK CL CM CN CO CR CU CV CW CX CY CZ DE DJ DK DM DO DZ EC EE EG EH ER ES ET FI FJ \
    FK FM FO FR GA GB GD GE GF GG GH GI GL GM GN GP GQ GR GS GT GU GW GY HK HM HN HR HT HU ID IE IL IM IN IO IQ IR IS IT \
    JE JM JO JP KE KG KH KI KM KN KP KR KW KY KZ LA LB LC LI LK LR LS LT LU LV LY MA MC MD ME MF MG MH MK ML MM MN MO MP \
    MQ MR MS MT MU MV MW MX MY MZ NA NC NE NF NG NI NL NO NP NR NU NZ OM PA PE PF PG PH PK PL PM PN PR PS PT PW PY QA RE \
    RO RS RU RW SA SB SC SD SE SG SH SI SJ SK SL SM SN SO SR SS ST SV SX SY SZ TC TD TF TG TH TJ TK TL TM TN TO TR TT TV \
    TW TZ UA UG UM US UY UZ VA VC VE VG VI VN VU WF WS XK YE YT ZA ZM ZW";

/// All the `geo` databases as one, or nothing if one cannot be read.
pub fn geography(root: &mut Table, files: &dyn Files, problems: &mut Problems) -> Option<Geography> {
    let (mut geography, errors) = (Geography::default(), problems.errors());
    for value in root.list("geo") {
        let Some(path) = value.path(problems) else { continue };
        let added = files.read(&path, Geography::MAX_BYTES).map_err(|error| error.to_string()).and_then(|database| {
            geography.add(&database).map_err(|why| format!("{why}; it must be an unpacked .mmdb file"))
        });
        if let Err(why) = added {
            problems.error(&value.place, format!("cannot read {}: {why}", quote_path(&path)));
        }
    }
    (problems.errors() == errors).then_some(geography)
}

pub fn read(
    root: &mut Table,
    sites: &Sites,
    geography: Option<&Geography>,
    methods: &[&str],
    problems: &mut Problems,
) -> (Vec<Class>, HashMap<Matcher, ClassId>) {
    let mut reader = Reader { classes: Vec::new(), matchers: HashMap::new(), sites, geography, methods };
    for entry in names::entries(root, "class", MAX_CLASSES, problems) {
        let name = names::label(&entry, "class", problems);
        if let Some(table) = entry.into_table(problems) {
            reader.class(name, table, problems);
        }
    }
    (reader.classes, reader.matchers)
}

struct Reader<'a> {
    classes: Vec<Class>,
    matchers: HashMap<Matcher, ClassId>,
    sites: &'a Sites,
    geography: Option<&'a Geography>,
    methods: &'a [&'a str],
}

type ReadMatcher = fn(&Value, &mut Problems) -> Option<Matcher>;
type IsKnown = fn(&Facts) -> bool;

/// Each key that names members, how to read one, and what the databases must know for it ever to match.
const MEMBERS: [(&str, ReadMatcher, IsKnown); 4] = [
    ("networks", |value, problems| network(value, problems).map(Matcher::Network), |_| true),
    ("asns", asn, |facts| facts.asn.is_some()),
    ("countries", country, |facts| facts.country.is_some()),
    ("continents", continent, |facts| facts.continent.is_some()),
];

impl Reader<'_> {
    fn class(&mut self, name: String, mut table: Table, problems: &mut Problems) {
        let subject = format!("class {}", quote(&name));
        self.members(&subject, &mut table, problems);

        let mut prefer = Vec::new();
        for value in table.list("prefer") {
            let site = value
                .text(problems)
                .and_then(|site| self.sites.find(site, &format!("{subject} prefers"), &value.place, problems));
            prefer.extend(site.filter(|site| !prefer.contains(site)));
        }
        let mut latency = Vec::new();
        for value in table.entries("latency", problems) {
            let site = self.sites.find(&value.key, &format!("{subject} has a latency to"), &value.place, problems);
            latency.extend(site.zip(value.duration(Duration::ZERO..=MAX_LATENCY, problems).map(milliseconds)));
        }
        latency.sort_by_key(|(site, _)| *site);

        for value in table.list("represent") {
            if network(&value, problems).is_some() {
                problems.warn(&value.place, "`represent` has no effect in this version, which has no resolver");
            }
        }
        let policies =
            [("always", Probing::Always), ("never", Probing::Never), ("after_failure", Probing::AfterFailure)];
        let probing = table.take("probe").and_then(|value| value.choice(&policies, problems)).unwrap_or_default();
        let methods: Vec<_> = self.methods.iter().map(|method| (*method, *method)).collect();
        let method = table.take("method").and_then(|value| value.choice(&methods, problems)).map(String::from);
        table.refuse(&["subscribers"], problems);
        table.finish(&subject, problems);
        self.classes.push(Class { name, prefer, latency, probing, method });
    }

    fn members(&mut self, subject: &str, table: &mut Table, problems: &mut Problems) {
        let (id, mut empty) = (self.classes.len() as ClassId, true);
        for (key, read, is_known) in MEMBERS {
            let values = table.list(key);
            empty &= values.is_empty();
            if let Some(first) =
                values.first().filter(|_| self.geography.is_some_and(|geography| !geography.knows(is_known)))
            {
                problems.error(
                    &first.place,
                    format!("{subject} has `{key}`, but no `geo` database gives them; add one that does"),
                );
            }
            for value in values {
                let Some(matcher) = read(&value, problems) else { continue };
                let holder = *self.matchers.entry(matcher).or_insert(id);
                if holder != id {
                    let member = value
                        .as_text()
                        .map_or_else(|| value.as_integer().unwrap_or_default().to_string(), String::from);
                    let other = quote(&self.classes[holder as usize].name);
                    problems.error(
                        &value.place,
                        format!("{} is in both {subject} and class {other}; keep it in one", quote(member)),
                    );
                }
            }
        }
        if empty {
            problems
                .warn(&table.place, format!("{subject} has no clients; add networks, asns, countries or continents"));
        }
    }
}

pub fn milliseconds(duration: Duration) -> f64 {
    duration.as_nanos() as f64 / 1e6
}

/// A prefix, or one address.
pub fn network(value: &Value, problems: &mut Problems) -> Option<IpNet> {
    let parse = |text: &str| {
        // The address is read alone first, since the standard library refuses the leading zeros that some read as octal.
        let address: IpAddr = text.split('/').next()?.parse().ok()?;
        if text.contains('/') { text.parse().ok() } else { Some(IpNet::from(address)) }
    };
    let network: IpNet = value.parsed("a prefix such as \"10.1.0.0/16\" or \"2001:db8::/32\"", problems, parse)?;
    if network != network.trunc() {
        return value.wrong(&format!("the start of its prefix; did you mean `{}`?", network.trunc()), problems);
    }
    Some(network)
}

fn asn(value: &Value, problems: &mut Problems) -> Option<Matcher> {
    let from_text = || value.as_text()?.trim().to_uppercase().trim_start_matches("AS").parse().ok();
    let number = value.as_integer().or_else(from_text).and_then(|number| u32::try_from(number).ok());
    number.map(Matcher::Asn).or_else(|| value.wrong("an AS number such as 64500", problems))
}

fn country(value: &Value, problems: &mut Problems) -> Option<Matcher> {
    let hint = match value.as_text().unwrap_or_default().trim().to_uppercase().as_str() {
        "UK" => "; did you mean `GB`?",
        "EU" => "; for Europe, use `continents`",
        _ => "",
    };
    let wanted = format!("a two-letter ISO 3166 code such as \"DE\"{hint}");
    value.parsed(&wanted, problems, |text| code(text, COUNTRIES.split(' '))).map(Matcher::Country)
}

fn continent(value: &Value, problems: &mut Problems) -> Option<Matcher> {
    value
        .parsed(&format!("one of {}", CONTINENTS.join(", ")), problems, |text| code(text, CONTINENTS))
        .map(Matcher::Continent)
}

fn code<'a>(text: &str, known: impl IntoIterator<Item = &'a str>) -> Option<Code> {
    known.into_iter().find(|code| code.eq_ignore_ascii_case(text))?.as_bytes().try_into().ok()
}
