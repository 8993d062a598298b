//! A server's `clients`.

use input::{Hint, Problems, Value, quote};
use netmap::{Region, Rule};

use super::PlanNames;
use crate::classes;

/// The most rules in one server's `clients`. A longer list belongs in a class, which can read it from a file.
const MAX_RULES: usize = 10_000;

type ReadRule = fn(&Value, &mut Problems) -> Option<Rule<String>>;

const KEYS: [(&str, ReadRule); 6] = [
    ("networks", |value, problems| classes::network(value, problems).map(Rule::Network)),
    ("classes", |value, problems| value.text(problems).map(|class| Rule::Class(class.into()))),
    ("asns", |value, problems| classes::asn(value, problems).map(Rule::Asn)),
    ("regions", |value, problems| region(value, problems).map(Rule::Region)),
    ("countries", |value, problems| classes::country(value, problems).map(Rule::Country)),
    ("continents", |value, problems| classes::continent(value, problems).map(Rule::Continent)),
];

/// `subject` is as in "server `a`".
pub fn read(value: Value, subject: &str, plan_names: PlanNames<'_>, problems: &mut Problems) -> Vec<Rule<String>> {
    if !value.is_table() {
        return value.wrong("a table, as in { countries = [\"DE\"] }", problems).unwrap_or_default();
    }
    let Some(mut table) = value.into_table(problems) else { return Vec::new() };
    let errors = problems.errors();
    let mut rules = Vec::new();
    for (key, read_rule) in KEYS {
        for value in table.list(key) {
            let Some(rule) = read_rule(&value, problems) else { continue };
            if rules.len() == MAX_RULES {
                let advice = "put them in a class, and name that in `classes`";
                problems.error(&value.place, format!("{subject} has over {MAX_RULES} `clients`; {advice}"));
                break;
            } else if plan_names.can_match(&rule) {
                rules.push(rule);
            } else if let Rule::Class(class) = &rule {
                let hint = Hint::nearest(class, plan_names.class_ids.keys().map(String::as_str));
                let hint = hint.unwrap_or_else(|| Hint::Advice("add a [class.NAME] table for it".into()));
                problems.error(&value.place, format!("{subject} is for unknown class {}; {hint}", quote(class)));
            } else {
                let fault =
                    format!("has `{key}` in its `clients`, but no `geo` database gives them; add one that does");
                problems.error(&value.place, format!("{subject} {fault}"));
                break;
            }
        }
    }
    let place = table.place.clone();
    table.finish("`clients`", problems);
    if rules.is_empty() && problems.errors() == errors {
        let advice = "name some, or remove the key to make it the server for everyone else";
        problems.error(&place, format!("the `clients` of {subject} name no client; {advice}"));
    }
    rules
}

fn region(value: &Value, problems: &mut Problems) -> Option<Region> {
    value.parsed("a country's and a region's ISO 3166-2 code, such as \"US-CA\"", problems, |text| {
        let (country, subdivision) = text.split_once('-')?;
        let is_a_code =
            (1..=3).contains(&subdivision.len()) && subdivision.bytes().all(|it| it.is_ascii_alphanumeric());
        let padded = std::array::from_fn(|at| subdivision.as_bytes().get(at).map_or(0, u8::to_ascii_uppercase));
        is_a_code.then_some(Region { country: classes::country_code(country)?, subdivision: padded })
    })
}
