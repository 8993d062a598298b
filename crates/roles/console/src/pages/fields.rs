//! The way between an entry's settings and the texts of the editor's form.
//!
//! Whatever has no field, or does not fit its field, stays as TOML in the form's last box or its row's `more`.

use plan::revision::Kind;
use plan::settings::{self, Settings};
use serde_json::Value;

use super::entry_layouts::{Group, Setting, layout};
use super::forms::FieldError;
use super::inputs::{Input, keep_spelling};
use crate::api::input::Texts;

pub const OTHER: &str = "other";
pub const MORE: &str = "more";
pub const NAME: &str = "name";
/// Only this many rows of a group are given folds, since those make a row five times as large. The others have those
/// settings in their `more`.
pub const MAX_ROWS_WITH_FOLDS: usize = 100;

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
            for column in group.columns.iter().chain(group.folded().filter(|_| index < MAX_ROWS_WITH_FOLDS)) {
                if let Some(text) = take(&mut row.settings, column.key, column.input) {
                    texts.insert(cell(group, index, column.key), text);
                }
            }
            if group.name.is_some() {
                texts.insert(cell(group, index, NAME), row.name);
            }
            texts.insert(cell(group, index, MORE), settings::pairs(&row.settings));
        }
    }
    texts.insert(OTHER.into(), settings::lines(&settings).into_iter().map(|(_, line)| line + "\n").collect());
    texts
}

fn text_of<'a>(texts: &'a Texts, name: &str) -> &'a str {
    texts.get(name).map_or("", String::as_str)
}

/// The settings that a form's texts stand for. `old` are those that it was filled from, if any.
pub fn to_settings(kind: Kind, texts: &Texts, old: Option<&Settings>) -> Result<Settings, FieldError> {
    let layout = layout(kind);
    let mut settings = settings::parse(text_of(texts, OTHER)).map_err(|why| FieldError::new(OTHER, why))?;
    put_fields(&mut settings, layout.settings, texts, field)?;
    for group in layout.groups {
        if let Some(value) = group_value(group, texts)? {
            put(&mut settings, group.key, value).map_err(|why| FieldError::new(field(group.key), why))?;
        }
    }
    for (key, value) in &mut settings {
        keep_spelling(value, old.and_then(|old| old.get(key)).unwrap_or(&Value::Null));
    }
    Ok(settings)
}

/// Adds those of `fields` that are filled in. `field_name` gives the name of the form's field for a setting's key.
fn put_fields<'a>(
    settings: &mut Settings,
    fields: impl IntoIterator<Item = &'a Setting>,
    texts: &Texts,
    field_name: impl Fn(&str) -> String,
) -> Result<(), FieldError> {
    for setting in fields {
        let name = field_name(setting.key);
        if let Some(value) = setting.input.value(text_of(texts, &name)).map_err(|why| FieldError::new(&name, why))? {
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
        put_fields(&mut table, group.settings(), texts, |key| cell(group, row, key))?;

        let name_field = cell(group, row, NAME);
        // In a group that is a list, `name` may be a column like any other.
        let name = if group.name.is_some() { text_of(texts, &name_field).trim() } else { "" };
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
        None => path.len() > 1 && group.settings().any(|column| is_filled(&cell(group, *row, column.key))),
    };
    let Some(row) = (0..rows(group, texts)).find(is_the_row) else { return field(group.key) };
    if group.name.is_none() && !is_filled(&cell(group, row, "kind")) {
        return cell(group, row, "kind");
    }
    let within_row = &path[if group.name.is_some() { 2 } else { 1 }..];
    if within_row.is_empty() {
        return cell(group, row, NAME);
    }
    // One field may hold a whole table, as that of a check's headers does.
    let mut fields = (1..=within_row.len()).rev().map(|length| cell(group, row, &within_row[..length].join(".")));
    fields.find(is_filled).unwrap_or_else(|| cell(group, row, MORE))
}

#[test]
fn every_setting_comes_back_from_the_form_as_it_was() {
    let service = r#"ttl = "30"
        sticky = { idle = "1h" }
        score = { tolerance = "5ms", cost = 2.5 }
        check = [{ kind = "snmp", oid = "1.3", port = 161 }, { kind = "http", expect = " a\nb" }]
        server."a b.c" = { address = "::1", weight = 2, capacity = 1e3 }"#;
    let origin = "aliases = 'one'\nacme = false\nquery = { only = ['a'] }\npath.'/a/' = {}\nlive.x.window = '1m'";
    let pool = r#"register = true
        slow_start = "2m"
        check = [{ kind = "http", from = "all", headers = { X-A = "1: 2", X-B = "" }, pattern = '^ok\s', fall = 2 }]
        discover = [{ kind = "kubernetes", labels = { "a.io/b" = "c" }, allow_empty = true }, { kind = "dns", name = "a" }]
        server.a = { address = ["::1", "127.0.0.1"], weight = 0, clients = { asns = [1, "AS2"], classes = ["a b"] } }
        server.b = { address = ["::1"], check = { kind = "grpc", service = "x", from = ["all"], rise = 1 } }
        server.c = { host = "a.test", clients = { regions = "US-CA" }, check = [{ kind = "ping", from = 2 }] }
        server.d = { service = "b.test", clients = {}, check = { headers = { X = " padded", Y = "a\u0000" } } }"#;
    let entries = [
        (Kind::Service, service),
        (Kind::Service, "pools = 'web'\nprefer = false\ncheck = { kind = 'tcp', from = ['2', 'fra'], headers = {} }"),
        (Kind::Service, "pools = ['a b', 'c']\nprefer = true"),
        (Kind::Pool, pool),
        (Kind::Origin, origin),
        (Kind::Class, "prefer = ['a b']\nasns = [1, 2]"),
    ];
    for (kind, text) in entries {
        let settings = settings::parse(text).unwrap();
        assert_eq!(to_settings(kind, &to_texts(kind, settings.clone()), Some(&settings)), Ok(settings));
    }
}
