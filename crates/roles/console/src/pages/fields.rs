//! The editor's form for each kind of entry, and the way between an entry's settings and that form's texts.
//!
//! Whatever has no field, or does not fit its field, stays as TOML in the form's last box or its row's `more`.

use plan::revision::Kind;
use plan::settings::{self, Settings};
use serde_json::Value;

use self::Input::{Choice, Flag, Number, Numbers, Site, Text, Words};
use super::forms::FieldError;
use crate::api::input::Texts;

pub const OTHER: &str = "other";
pub const MORE: &str = "more";
pub const NAME: &str = "name";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Input {
    Text,
    /// A number, or else text such as "30s".
    Number,
    Words,
    Numbers,
    Flag,
    /// One of these words, of which the first is the default.
    Choice(&'static [&'static str]),
    Site,
}

/// A setting that has a field of its own.
pub struct Setting {
    /// A dot leads into a table, as in `score.tolerance`.
    pub key: &'static str,
    pub label: &'static str,
    pub input: Input,
    /// An example or the default, which the field shows while it is empty.
    pub example: &'static str,
}

const fn setting(key: &'static str, label: &'static str, input: Input, example: &'static str) -> Setting {
    Setting { key, label, input, example }
}

/// The field that names each row of a [`Group`].
pub struct RowName {
    pub label: &'static str,
    pub example: &'static str,
}

/// A table of tables, or a list of them.
pub struct Group {
    pub key: &'static str,
    pub title: &'static str,
    /// A group that is a list has no names for its rows.
    pub name: Option<RowName>,
    pub columns: &'static [Setting],
    pub more_example: &'static str,
}

/// The fields of the form for one kind of entry.
pub struct Layout {
    pub settings: &'static [Setting],
    pub groups: &'static [Group],
}

pub fn layout(kind: Kind) -> &'static Layout {
    match kind {
        Kind::Zone | Kind::Pool => &ZONE,
        Kind::Site => &SITE,
        Kind::Class => &CLASS,
        Kind::Service => &SERVICE,
        Kind::Origin => &ORIGIN,
    }
}

const ZONE: Layout = Layout { settings: &[], groups: &[] };

const SITE: Layout = Layout {
    settings: &[
        setting("location", "Latitude, longitude", Numbers, "e.g. 50.11, 8.68"),
        setting("cost", "Cost, in milliseconds", Number, "0"),
        setting("capacity", "Capacity", Number, "none"),
    ],
    groups: &[],
};

const CLASS: Layout = Layout {
    settings: &[
        setting("networks", "Networks", Words, "e.g. 10.1.0.0/16, 2001:db8::/32"),
        setting("prefer", "Preferred sites, in order", Words, "none"),
        setting("countries", "Countries", Words, "e.g. DE, FR"),
        setting("continents", "Continents", Words, "e.g. EU"),
        setting("asns", "AS numbers", Numbers, "e.g. 64500"),
        setting("represent", "Client subnet that the resolver sends", Words, "that of its first network"),
    ],
    groups: &[],
};

const SERVICE: Layout = Layout {
    settings: &[
        setting("ttl", "TTL", Number, "30s"),
        setting("answers", "Addresses in an answer", Number, "1"),
        setting("score.tolerance", "Also use servers this near the best", Text, "10ms"),
        setting("all_down", "If all servers are down", Choice(&["answer", "empty"]), ""),
        setting("sticky", "A client keeps its server", Flag, ""),
    ],
    groups: &[
        Group {
            key: "server",
            title: "Servers",
            name: Some(RowName { label: "Name", example: "fra-a" }),
            more_example: "e.g. capacity = 100",
            columns: &[
                setting("address", "Address", Text, "192.0.2.1"),
                setting("cname", "Or CNAME", Text, ""),
                setting("site", "Site", Site, ""),
                setting("weight", "Weight", Number, "1"),
                setting("tier", "Tier", Number, "1"),
            ],
        },
        Group {
            key: "check",
            title: "Checks",
            name: None,
            more_example: "fall = 3, rise = 2",
            columns: &[
                setting("kind", "Kind", Choice(&["none", "http", "https", "tcp", "ftp", "stream", "dns"]), ""),
                setting("port", "Port", Number, "usual"),
                setting("path", "Path", Text, "/"),
                setting("expect", "Expected text", Text, ""),
                setting("every", "Every", Text, "5s"),
            ],
        },
    ],
};

const ORIGIN: Layout = Layout {
    settings: &[
        setting("url", "Origin URL", Text, "https://origin.example.com"),
        setting("backup", "Backup URL", Text, "none"),
        setting("aliases", "Other hosts", Words, "none"),
        setting("host", "Host sent to the origin", Text, "this one's name"),
        setting("default_ttl", "Default lifetime", Text, "none"),
        setting("query", "Query strings", Choice(&["keep", "ignore", "sort"]), ""),
        setting("acme", "Order a certificate", Flag, ""),
    ],
    groups: &[
        Group {
            key: "path",
            title: "Rules for paths",
            name: Some(RowName { label: "Path", example: "/images/" }),
            more_example: "e.g. cache = false",
            columns: &[
                setting("default_ttl", "Default lifetime", Text, "as above"),
                setting("revalidate", "Revalidate every", Text, "never"),
            ],
        },
        Group {
            key: "live",
            title: "Live events",
            name: Some(RowName { label: "Name", example: "final" }),
            more_example: "window = \"10m\"",
            columns: &[
                setting("token", "Encoder's token", Text, "none: pulled"),
                setting("start", "Start", Text, "2027-05-01T18:00:00Z"),
                setting("end", "End", Text, "never"),
            ],
        },
    ],
};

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
        // A value fits a field only if its text reads back as the same value.
        (!text.contains(['\n', '\r']) && self.value(&text).as_ref() == Some(value)).then_some(text)
    }

    fn value(self, text: &str) -> Option<Value> {
        let number = |text: &str| text.parse::<serde_json::Number>().map_or_else(|_| text.into(), Value::from);
        let words = text.split([',', ' ', '\t']).filter(|word| !word.is_empty());
        let text = text.trim();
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
        let text = input.text(settings.get(key)?)?;
        settings.remove(key);
        return Some(text);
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

/// One table of a group.
struct Row {
    /// It is empty in a group that is a list.
    name: String,
    settings: Settings,
}

/// A group's value as rows, if all of it fits into rows.
fn as_rows(group: &Group, value: &Value) -> Option<Vec<Row>> {
    if group.name.is_some() {
        let row =
            |(name, table): (&String, &Value)| Some(Row { name: name.clone(), settings: table.as_object()?.clone() });
        return value.as_object()?.iter().map(row).collect();
    }
    let tables = match value {
        Value::Array(tables) => tables.as_slice(),
        single => std::slice::from_ref(single),
    };
    // An empty table would look like a spare row, and so would be lost when the form is sent.
    let row = |table: &Value| {
        let settings = table.as_object().filter(|settings| !settings.is_empty())?.clone();
        Some(Row { name: String::new(), settings })
    };
    tables.iter().map(row).collect()
}

/// The texts with which the form shows an entry's settings.
pub fn to_texts(kind: Kind, mut settings: Settings) -> Texts {
    let layout = layout(kind);
    let mut texts = Texts::new();
    for setting in layout.settings {
        if let Some(text) = take(&mut settings, setting.key, setting.input) {
            texts.insert(field(setting.key), text);
        }
    }
    for group in layout.groups {
        let Some(rows) = settings.get(group.key).and_then(|value| as_rows(group, value)) else { continue };
        settings.remove(group.key);
        for (index, mut row) in rows.into_iter().enumerate() {
            for column in group.columns {
                if let Some(text) = take(&mut row.settings, column.key, column.input) {
                    texts.insert(cell(group, index, column.key), text);
                }
            }
            texts.insert(cell(group, index, NAME), row.name);
            texts.insert(cell(group, index, MORE), settings::pairs(&row.settings));
        }
    }
    texts.insert(OTHER.into(), settings::lines(&settings).into_iter().map(|(_, line)| line + "\n").collect());
    texts
}

fn text_of<'a>(texts: &'a Texts, name: &str) -> &'a str {
    texts.get(name).map_or("", String::as_str)
}

/// The settings that a form's texts stand for.
pub fn to_settings(kind: Kind, texts: &Texts) -> Result<Settings, FieldError> {
    let layout = layout(kind);
    let mut settings = settings::parse(text_of(texts, OTHER)).map_err(|why| FieldError::new(OTHER, why))?;
    put_fields(&mut settings, layout.settings, texts, field)?;
    for group in layout.groups {
        if let Some(value) = group_value(group, texts)? {
            put(&mut settings, group.key, value).map_err(|why| FieldError::new(field(group.key), why))?;
        }
    }
    Ok(settings)
}

/// Adds those of `fields` that are filled in. `field_name` gives the name of the form's field for a setting's key.
fn put_fields(
    settings: &mut Settings,
    fields: &[Setting],
    texts: &Texts,
    field_name: impl Fn(&str) -> String,
) -> Result<(), FieldError> {
    for setting in fields {
        let name = field_name(setting.key);
        if let Some(value) = setting.input.value(text_of(texts, &name)) {
            put(settings, setting.key, value).map_err(|why| FieldError::new(name, why))?;
        }
    }
    Ok(())
}

/// The value that a group's rows stand for, unless all of them are blank.
fn group_value(group: &Group, texts: &Texts) -> Result<Option<Value>, FieldError> {
    let mut named = Settings::new();
    let mut listed = Vec::new();
    for row in 0..rows(group, texts) {
        let more_field = cell(group, row, MORE);
        let inline_table = format!("{MORE} = {{ {} }}", text_of(texts, &more_field));
        let parsed = settings::parse(&inline_table).map_err(|why| FieldError::new(more_field, why))?;
        let mut table = parsed.get(MORE).and_then(Value::as_object).cloned().unwrap_or_default();
        put_fields(&mut table, group.columns, texts, |key| cell(group, row, key))?;

        let name_field = cell(group, row, NAME);
        let name = text_of(texts, &name_field).trim();
        if !name.is_empty() {
            if named.insert(name.into(), table.into()).is_some() {
                return Err(FieldError::new(name_field, "another row has this too"));
            }
        } else if !table.is_empty() {
            if group.name.is_some() {
                return Err(FieldError::new(name_field, "this is needed"));
            }
            listed.push(Value::from(table));
        }
    }
    Ok(match listed.len() {
        0 if named.is_empty() => None,
        0 => Some(named.into()),
        1 => Some(listed.remove(0)),
        _ => Some(listed.into()),
    })
}

/// The field that has the setting at `path`, so that the compiler's fault can be shown there.
pub fn field_at(kind: Kind, texts: &Texts, path: &[String]) -> String {
    let layout = layout(kind);
    let is_filled = |name: &String| !text_of(texts, name).trim().is_empty();
    let Some(group) = layout.groups.iter().find(|group| path.first().is_some_and(|key| key == group.key)) else {
        let dotted = path.join(".");
        let setting = layout.settings.iter().find(|setting| setting.key == dotted);
        return setting.map(|setting| field(setting.key)).filter(is_filled).unwrap_or(OTHER.into());
    };
    // A path into a list does not say which row it is in, so the first row that is filled in is marked.
    let is_the_row = |row: &usize| match group.name {
        Some(_) => texts.get(&cell(group, *row, NAME)).map(|name| name.trim()) == path.get(1).map(String::as_str),
        None => path.len() > 1 && group.columns.iter().any(|column| is_filled(&cell(group, *row, column.key))),
    };
    let Some(row) = (0..rows(group, texts)).find(is_the_row) else { return field(group.key) };
    if group.name.is_none() && !is_filled(&cell(group, row, "kind")) {
        return cell(group, row, "kind");
    }
    let key_position = if group.name.is_some() { 2 } else { 1 };
    let name = cell(group, row, path.get(key_position).map_or(NAME, String::as_str));
    if is_filled(&name) { name } else { cell(group, row, MORE) }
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
