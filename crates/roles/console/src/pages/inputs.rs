//! The kinds of field in the editor, and the way between a field's text and a setting's value.

use input::quote;
use plan::settings::Settings;
use serde_json::Value;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Input {
    Text,
    /// A number, or else text such as "30s".
    Number,
    Words,
    /// As `Words`, but a single word is stored as text, as people write it.
    WordOrWords,
    Numbers,
    Flag,
    /// A check box for a flag that is true by default. Ticking it stores `false`.
    OptOut,
    /// One of these words, of which the first is the default.
    Choice(&'static [&'static str]),
    Site,
    /// `all`, a number of sites, or their names.
    Sites,
    /// A table of texts, one on each line, with this between a name and its text.
    Pairs(&'static str),
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

impl Input {
    /// The field's text for a value. A value fits a field only if its text reads back as the same value.
    pub fn text(self, value: &Value) -> Option<String> {
        let lines: Vec<String> = match (self, value) {
            (Self::OptOut, _) => vec!["true".into()],
            (Self::Pairs(separator), Value::Object(table)) => {
                table.iter().map(|(name, text)| format!("{name}{separator}{}", plain(text))).collect()
            }
            (_, Value::Array(items)) => vec![items.iter().map(plain).collect::<Vec<_>>().join(", ")],
            _ => vec![plain(value)],
        };
        // A browser changes or drops these.
        if lines.iter().any(|line| line.contains(char::is_control)) {
            return None;
        }
        let text = lines.join("\n");
        let read_back = self.value(&text).ok()??;
        (read_back == *value || is_list_of_one(&read_back, value)).then_some(text)
    }

    /// The value that a field's text stands for, unless the text is blank. The error says what is wrong with it.
    pub fn value(self, text: &str) -> Result<Option<Value>, String> {
        let number = |text: &str| text.parse::<serde_json::Number>().map_or_else(|_| text.into(), Value::from);
        let words: Vec<&str> = text.split([',', ' ', '\t']).filter(|word| !word.is_empty()).collect();
        let text = text.trim();
        Ok(Some(match (self, &words[..]) {
            _ if text.is_empty() => return Ok(None),
            (Self::Text | Self::Choice(_) | Self::Site, _) => text.into(),
            (Self::Number, _) => number(text),
            (Self::WordOrWords, [word]) => (*word).into(),
            (Self::Sites, [word]) if *word == "all" || word.parse::<u32>().is_ok() => number(word),
            (Self::Words | Self::WordOrWords | Self::Sites, _) => words.into(),
            (Self::Numbers, _) => words.into_iter().map(number).collect(),
            (Self::Flag, _) => true.into(),
            (Self::OptOut, _) => false.into(),
            (Self::Pairs(separator), _) => pairs(text, separator)?.into(),
        }))
    }
}

fn pairs(text: &str, separator: &str) -> Result<Settings, String> {
    let mut table = Settings::new();
    for line in text.lines().filter(|line| !line.trim().is_empty()) {
        let Some((name, text)) = line.split_once(separator.trim()) else {
            return Err(format!("{} must be written as `name{separator}value`", quote(line)));
        };
        if table.insert(name.trim().into(), text.trim().into()).is_some() {
            return Err(format!("{} is on two lines; keep one", quote(name.trim())));
        }
    }
    Ok(table)
}

/// Whether one value is a list that holds only the other.
fn is_list_of_one(one: &Value, other: &Value) -> bool {
    let holds_only =
        |list: &Value, item: &Value| list.as_array().is_some_and(|items| items == std::slice::from_ref(item));
    holds_only(one, other) || holds_only(other, one)
}

/// A field does not show whether a single value was written alone or as a list of one. This writes each such value of
/// `new` as `old` has it, so that an edit changes only what its user has changed.
pub fn keep_spelling(new: &mut Value, old: &Value) {
    match (&mut *new, old) {
        (Value::Object(new), Value::Object(old)) => {
            for (key, value) in new {
                keep_spelling(value, old.get(key).unwrap_or(&Value::Null));
            }
        }
        (Value::Array(new), Value::Array(old)) => {
            new.iter_mut().zip(old).for_each(|(new, old)| keep_spelling(new, old))
        }
        (Value::Object(_), Value::Array(old)) if old.len() == 1 => {
            keep_spelling(new, &old[0]);
            *new = vec![new.take()].into();
        }
        (new, _) if is_list_of_one(new, old) => *new = old.clone(),
        _ => {}
    }
}
