//! The editor's form for each kind of entry, and the way between an entry's settings and that form's texts.
//!
//! Whatever has no field, or does not fit its field, stays as TOML in the form's last box or its row's `more`.

use plan::revision::Kind;
use plan::settings::{self, Settings};
use serde_json::Value;

use crate::api::input::Texts;

pub const OTHER: &str = "other";
pub const MORE: &str = "more";
pub const NAME: &str = "name";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Input {
    Text,
    /// Or text, such as "30s".
    Number,
    Words,
    Numbers,
    Flag,
    /// The first is the default.
    Choice(&'static [&'static str]),
    Site,
}

/// Its key, with dots for those within tables; its label; what it takes; and an example, or its default.
pub struct Setting(pub &'static str, pub &'static str, pub Input, pub &'static str);

/// A table of tables, or a list of them.
pub struct Group {
    pub key: &'static str,
    pub title: &'static str,
    /// The label and an example of what names a row, unless it is a list.
    pub name: Option<[&'static str; 2]>,
    pub columns: &'static [Setting],
    pub more_example: &'static str,
}

#[rustfmt::skip]
pub fn of(kind: Kind) -> (&'static [Setting], &'static [Group]) {
    use Input::{Choice, Flag, Number, Numbers, Site, Text, Words};
    match kind {
        Kind::Zone => (&[], &[]),
        Kind::Site => (&[
            Setting("location", "Latitude, longitude", Numbers, "e.g. 50.11, 8.68"),
            Setting("cost", "Cost, in milliseconds", Number, "0"),
            Setting("capacity", "Capacity", Number, "none"),
        ], &[]),
        Kind::Class => (&[
            Setting("networks", "Networks", Words, "e.g. 10.1.0.0/16, 2001:db8::/32"),
            Setting("prefer", "Preferred sites, in order", Words, "none"),
            Setting("countries", "Countries", Words, "e.g. DE, FR"),
            Setting("continents", "Continents", Words, "e.g. EU"),
            Setting("asns", "AS numbers", Numbers, "e.g. 64500"),
            Setting("represent", "Client subnet that the resolver sends", Words, "that of its first network"),
        ], &[]),
        Kind::Service => (&[
            Setting("ttl", "TTL", Number, "30s"),
            Setting("answers", "Addresses in an answer", Number, "1"),
            Setting("score.tolerance", "Also use servers this near the best", Text, "10ms"),
            Setting("all_down", "If all servers are down", Choice(&["answer", "empty"]), ""),
            Setting("sticky", "A client keeps its server", Flag, ""),
        ], &[
            Group { key: "server", title: "Servers", name: Some(["Name", "fra-a"]), more_example: "e.g. capacity = 100", columns: &[
                Setting("address", "Address", Text, "192.0.2.1"),
                Setting("cname", "Or CNAME", Text, ""),
                Setting("site", "Site", Site, ""),
                Setting("weight", "Weight", Number, "1"),
                Setting("tier", "Tier", Number, "1"),
            ] },
            Group { key: "check", title: "Checks", name: None, more_example: "fall = 3, rise = 2", columns: &[
                Setting("kind", "Kind", Choice(&["none", "http", "https", "tcp", "ftp", "stream", "dns"]), ""),
                Setting("port", "Port", Number, "usual"),
                Setting("path", "Path", Text, "/"),
                Setting("expect", "Expected text", Text, ""),
                Setting("every", "Every", Text, "5s"),
            ] },
        ]),
        Kind::Origin => (&[
            Setting("url", "Origin URL", Text, "https://origin.example.com"),
            Setting("backup", "Backup URL", Text, "none"),
            Setting("aliases", "Other hosts", Words, "none"),
            Setting("host", "Host sent to the origin", Text, "this one's name"),
            Setting("default_ttl", "Default lifetime", Text, "none"),
            Setting("query", "Query strings", Choice(&["keep", "ignore", "sort"]), ""),
            Setting("acme", "Order a certificate", Flag, ""),
        ], &[
            Group { key: "path", title: "Rules for paths", name: Some(["Path", "/images/"]), more_example: "e.g. cache = false", columns: &[
                Setting("default_ttl", "Default lifetime", Text, "as above"),
                Setting("revalidate", "Revalidate every", Text, "never"),
            ] },
            Group { key: "live", title: "Live events", name: Some(["Name", "final"]), more_example: "window = \"10m\"", columns: &[
                Setting("token", "Encoder's token", Text, "none: pulled"),
                Setting("start", "Start", Text, "2027-05-01T18:00:00Z"),
                Setting("end", "End", Text, "never"),
            ] },
        ]),
    }
}

pub fn field(key: &str) -> String {
    format!("f.{key}")
}

pub fn cell(group: &Group, row: usize, key: &str) -> String {
    format!("r.{}.{row}.{key}", group.key)
}

/// How many rows of a group the texts have, filled or not.
pub fn rows(group: &Group, texts: &Texts) -> usize {
    (0..).take_while(|row| texts.contains_key(&cell(group, *row, MORE))).count()
}

impl Input {
    fn text(self, value: &Value) -> Option<String> {
        let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        let text = value
            .as_array()
            .map_or_else(|| plain(value), |items| items.iter().map(plain).collect::<Vec<_>>().join(", "));
        // It fits only if it comes back as it is.
        (!text.contains(['\n', '\r']) && self.value(&text).as_ref() == Some(value)).then_some(text)
    }

    fn value(self, text: &str) -> Option<Value> {
        let number = |text: &str| text.parse::<serde_json::Number>().map_or_else(|_| text.into(), Value::from);
        let (text, words) = (text.trim(), text.split([',', ' ', '\t']).filter(|word| !word.is_empty()));
        match self {
            _ if text.is_empty() => None,
            Self::Text | Self::Choice(_) | Self::Site => Some(text.into()),
            Self::Number => Some(number(text)),
            Self::Words => Some(words.collect()),
            Self::Numbers => Some(words.map(number).collect()),
            Self::Flag => Some(true.into()),
        }
    }
}

/// Takes a setting out, as its field's text, if it fits.
fn take(settings: &mut Settings, key: &str, input: Input) -> Option<String> {
    let Some((outer, inner)) = key.split_once('.') else {
        return input.text(settings.get(key)?).inspect(|_| _ = settings.remove(key));
    };
    let text = take(settings.get_mut(outer)?.as_object_mut()?, inner, input)?;
    settings.retain(|key, value| key != outer || value.as_object().is_none_or(|table| !table.is_empty()));
    Some(text)
}

fn put(settings: &mut Settings, key: &str, value: Value) -> Result<(), &'static str> {
    const TWICE: &str = "this is also among the other settings; keep one of the two";
    let Some((outer, inner)) = key.split_once('.') else {
        return settings.insert(key.into(), value).map_or(Ok(()), |_| Err(TWICE));
    };
    put(settings.entry(outer).or_insert(Settings::new().into()).as_object_mut().ok_or(TWICE)?, inner, value)
}

pub fn to_texts(kind: Kind, mut settings: Settings) -> Texts {
    let (fields, groups) = of(kind);
    let mut texts = Texts::new();
    texts.extend(
        fields.iter().filter_map(|Setting(key, _, input, _)| Some((field(key), take(&mut settings, key, *input)?))),
    );
    for group in groups {
        let table = |(name, value): (&str, &Value)| {
            Some((name.to_owned(), value.as_object().filter(|it| group.name.is_some() || !it.is_empty())?.clone()))
        };
        let rows: Option<Vec<_>> = match settings.get(group.key) {
            Some(Value::Object(named)) if group.name.is_some() => {
                named.iter().map(|(name, value)| table((name, value))).collect()
            }
            Some(Value::Array(listed)) if group.name.is_none() => {
                listed.iter().map(|value| table(("", value))).collect()
            }
            lone => lone.filter(|_| group.name.is_none()).and_then(|value| Some(vec![table(("", value))?])),
        };
        for (row, (name, mut own)) in rows.inspect(|_| _ = settings.remove(group.key)).into_iter().flatten().enumerate()
        {
            texts.extend(
                group.columns.iter().filter_map(|Setting(key, _, input, _)| {
                    Some((cell(group, row, key), take(&mut own, key, *input)?))
                }),
            );
            texts.extend([(cell(group, row, NAME), name), (cell(group, row, MORE), settings::pairs(&own))]);
        }
    }
    texts.insert(OTHER.into(), settings::lines(&settings).into_iter().map(|(_, line)| line + "\n").collect());
    texts
}

/// The error is a field, and why.
pub fn to_settings(kind: Kind, texts: &Texts) -> Result<Settings, (String, String)> {
    let (fields, groups) = of(kind);
    let text = |name: &str| texts.get(name).map_or("", String::as_str);
    let fill = |settings: &mut Settings, fields: &[Setting], name: &dyn Fn(&str) -> String| {
        let mut given =
            fields.iter().filter_map(|Setting(key, _, input, _)| Some((*key, input.value(text(&name(key)))?)));
        given.try_for_each(|(key, value)| put(settings, key, value).map_err(|why| (name(key), why.to_owned())))
    };
    let mut settings = settings::parse(text(OTHER)).map_err(|why| (OTHER.into(), why))?;
    fill(&mut settings, fields, &field)?;
    for group in groups {
        let mut named = Settings::new();
        let mut listed = Vec::new();
        for row in 0..rows(group, texts) {
            let [name, more] = [NAME, MORE].map(|key| cell(group, row, key));
            let parsed = settings::parse(&format!("{MORE} = {{ {} }}", text(&more))).map_err(|why| (more, why))?;
            let mut own = parsed.get(MORE).and_then(Value::as_object).cloned().unwrap_or_default();
            fill(&mut own, group.columns, &|key| cell(group, row, key))?;
            match text(&name).trim() {
                "" if own.is_empty() => {}
                "" if group.name.is_some() => return Err((name, "this is needed".into())),
                "" => listed.push(Value::from(own)),
                given if named.insert(given.into(), own.into()).is_some() => {
                    return Err((name, "another row has this too".into()));
                }
                _ => {}
            }
        }
        let value = match listed.len() {
            0 if named.is_empty() => continue,
            0 => named.into(),
            1 => listed.remove(0),
            _ => listed.into(),
        };
        put(&mut settings, group.key, value).map_err(|why| (field(group.key), why.into()))?;
    }
    Ok(settings)
}

/// The field that has the setting at `path`.
pub fn field_at(kind: Kind, texts: &Texts, path: &[String]) -> String {
    let (fields, groups) = of(kind);
    let dotted = path.join(".");
    let is_filled = |name: &String| texts.get(name).is_some_and(|text| !text.trim().is_empty());
    let Some(group) = groups.iter().find(|group| path.first().is_some_and(|key| key == group.key)) else {
        return fields.iter().find(|it| it.0 == dotted).map(|it| field(it.0)).filter(is_filled).unwrap_or(OTHER.into());
    };
    let is_the_row = |row: &usize| match group.name {
        Some(_) => texts.get(&cell(group, *row, NAME)).map(|name| name.trim()) == path.get(1).map(String::as_str),
        None => path.len() > 1 && group.columns.iter().any(|it| is_filled(&cell(group, *row, it.0))),
    };
    let Some(row) = (0..rows(group, texts)).find(is_the_row) else { return field(group.key) };
    if group.name.is_none() && !is_filled(&cell(group, row, "kind")) {
        return cell(group, row, "kind");
    }
    let key = path.get(1 + usize::from(group.name.is_some())).map_or(NAME, String::as_str);
    Some(cell(group, row, key)).filter(is_filled).unwrap_or(cell(group, row, MORE))
}

#[test]
fn every_setting_comes_back_from_the_form_as_it_was() {
    let service = r#"ttl = "30"
        sticky = { idle = "1h" }
        score = { tolerance = "5ms", cost = 2.5 }
        check = [{ kind = "snmp", oid = "1.3", port = 161 }, { kind = "http", expect = " a\nb" }]
        server."a b.c" = { address = "::1", weight = 2, capacity = 1e3 }"#;
    let origin = "aliases = 'one'\nacme = false\nquery = { only = ['a'] }\npath.'/a/' = {}\nlive.x.window = '1m'";
    for (kind, text) in
        [(Kind::Service, service), (Kind::Origin, origin), (Kind::Class, "prefer = ['a b']\nasns = [1, 2]")]
    {
        let settings = settings::parse(text).unwrap();
        assert_eq!(to_settings(kind, &to_texts(kind, settings.clone())), Ok(settings));
    }
}
