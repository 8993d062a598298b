//! `[origin."NAME".live.EVENT]`: a live stream, pushed by an encoder or pulled from the origin.

use std::sync::Arc;
use std::time::SystemTime;

use cache::{Millis, target};
use input::{Files, Problems, Table, Value, quote, quote_path};

use crate::names::entries;
use crate::origins::millis;

const MAX_EVENTS: usize = 1000;
const DEFAULT_WINDOW: Millis = 120_000;
const DEFAULT_SIZE: u64 = 4 << 30;
const TOKEN_BYTES: std::ops::RangeInclusive<usize> = 12..=255;

pub struct Event {
    pub name: String,
    /// It starts and ends with a slash.
    pub path: String,
    /// What an encoder must show. An event without one is pulled.
    pub token: Option<String>,
    pub start: Option<Millis>,
    pub end: Option<Millis>,
    pub window: Millis,
    /// The most that its files may take on disk.
    pub size: u64,
}

impl std::fmt::Debug for Event {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Event").field("name", &self.name).finish_non_exhaustive()
    }
}

pub fn read(origin: &mut Table, can_pull: bool, files: &dyn Files, problems: &mut Problems) -> Vec<Arc<Event>> {
    let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte));
    let mut events: Vec<Arc<Event>> = Vec::new();
    for entry in entries(origin, "live", MAX_EVENTS, problems) {
        let name = entry.key.to_string();
        let place = entry.place.clone();
        if !(1..=64).contains(&name.len()) || !is_plain(&name) || name.contains(['.', '/']) {
            problems.error(
                &place,
                format!("{} cannot be an event's name; use 1 to 64 letters, digits, `-` or `_`", quote(&name)),
            );
        }
        let Some(mut table) = entry.into_table(problems) else { continue };
        let path = table.take("path").and_then(|value| {
            value.parsed("a folder of plain characters, such as \"/live/final/\"", problems, |text| {
                (is_plain(text) && target::fault(text).is_none()).then(|| format!("{}/", text.trim_end_matches('/')))
            })
        });
        let path = path.unwrap_or_else(|| format!("/live/{name}/"));
        let errors = problems.errors();
        let token = token(&mut table, files, problems);
        if token.is_none() && !can_pull && problems.errors() == errors {
            problems.error(&place, "the event has no source; give it a `token` for an encoder, or the origin a `url`");
        }
        let start = table.take("start").and_then(|value| time(&value, problems));
        let end = table.take("end").and_then(|value| time(&value, problems));
        if start.zip(end).is_some_and(|(start, end)| start >= end) {
            problems.error(&place, "the event's `end` is not after its `start`");
        }
        if let Some(other) = events.iter().find(|other| other.path.starts_with(&path) || path.starts_with(&other.path))
        {
            problems.error(&place, format!("the event's path overlaps that of {}; change one", quote(&other.name)));
        }
        let window = millis(table.take("window"), problems).unwrap_or(DEFAULT_WINDOW);
        let size = table.take("size").and_then(|value| value.size(1 << 20, problems)).unwrap_or(DEFAULT_SIZE);
        table.finish(&format!("event {}", quote(&name)), problems);
        events.push(Arc::new(Event { name, path, token, start, end, window, size }));
    }
    events
}

fn time(value: &Value, problems: &mut Problems) -> Option<Millis> {
    let text = value.as_text().or(value.as_date());
    let time = text.and_then(|text| humantime::parse_rfc3339_weak(text.trim()).ok());
    let since = time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
    since
        .map(|since| since.as_millis() as Millis)
        .or_else(|| value.wrong("a time in UTC, such as \"2027-05-01T18:00:00Z\"", problems))
}

/// Reads `token` or `token_file`. A token is a secret, so no error repeats it.
fn token(table: &mut Table, files: &dyn Files, problems: &mut Problems) -> Option<String> {
    let (text, value) = match [table.take("token"), table.take("token_file")] {
        [None, None] => return None,
        [Some(value), None] => (value.as_text().unwrap_or_default().to_owned(), value),
        [None, Some(value)] => {
            let path = value.path(problems)?;
            let text = files.read_text(&path, 1 << 20);
            let text =
                text.map_err(|why| problems.error(&value.place, format!("cannot read {}: {why}", quote_path(&path))));
            (String::from_utf8_lossy(&text.ok()?).trim().to_owned(), value)
        }
        [Some(_), Some(value)] => {
            problems.error(&value.place, "there is both a `token` and a `token_file`; keep one of the two");
            return None;
        }
    };
    if !TOKEN_BYTES.contains(&text.len()) || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        let (min, max) = TOKEN_BYTES.into_inner();
        problems.error(
            &value.place,
            format!("the token must be text of {min} to {max} visible ASCII characters, without spaces"),
        );
    }
    Some(text)
}
