//! Logs that are records with named fields: the journal's structured forms, and a container's JSON.
//!
//! Each record is turned into the line that syslog would have written, so that one reader serves every log.

use std::fmt::Write;

use serde_json::{Map, Value};

/// The fields that give a time, from the one added last to the one nearest to the event.
const TIME_FIELDS: [&str; 5] =
    ["@timestamp", "timestamp", "time", "__REALTIME_TIMESTAMP", "_SOURCE_REALTIME_TIMESTAMP"];
const PROGRAM_FIELDS: [&str; 4] = ["SYSLOG_IDENTIFIER", "_COMM", "programname", "component"];
const MESSAGE_FIELDS: [&str; 4] = ["MESSAGE", "log", "message", "msg"];

pub enum Line {
    /// It is no part of a record.
    Plain,
    /// It belongs to a record. If it has completed one, this is that record as a line.
    Field(Option<String>),
}

/// Gathers the records that take several lines, which are those of `journalctl -o json-pretty`, `export` and `verbose`.
#[derive(Default)]
pub struct Records {
    open: Option<Record>,
}

#[derive(Default)]
struct Record {
    /// The first line of a record of `-o verbose`, which has its date.
    heading: String,
    times: [Option<String>; TIME_FIELDS.len()],
    program: Option<String>,
    message: Option<String>,
}

impl Records {
    /// `line` has no spaces at its ends.
    pub fn line(&mut self, line: &str) -> Line {
        // `json-seq` and `json-sse` put these before each object.
        let json = line.trim_start_matches('\x1e').trim_start_matches("data: ");
        if json.starts_with('{')
            && let Ok(fields) = serde_json::from_str::<Map<String, Value>>(json)
        {
            let mut record = Record::default();
            fields.iter().for_each(|(name, value)| record.set_json(name, value));
            return Line::Field(record.into_line());
        }
        let heading = line.ends_with(']').then(|| line.split_once(" [s=")).flatten().map(|(date, _cursor)| date);
        if heading.is_some() || line == "{" || line.starts_with("__CURSOR=") {
            let finished = self.finish();
            self.open = Some(Record { heading: heading.unwrap_or_default().into(), ..Record::default() });
            return Line::Field(finished);
        }
        if line == "}" {
            return Line::Field(self.finish());
        }
        let Some(record) = &mut self.open else { return Line::Plain };
        if let Some((name, value)) = json_field(line) {
            record.set_json(name, &value);
        } else if let Some((name, value)) = line.split_once('=').filter(|(name, _)| !name.contains(' ')) {
            record.set(name, value);
        } else {
            return Line::Plain;
        }
        Line::Field(None)
    }

    /// The record that is still open, as a line.
    pub fn finish(&mut self) -> Option<String> {
        self.open.take()?.into_line()
    }
}

/// `"NAME" : value,`
fn json_field(line: &str) -> Option<(&str, Value)> {
    let (name, rest) = line.trim_start().strip_prefix('"')?.split_once('"')?;
    let value = rest.trim_start().strip_prefix(':')?.trim_end_matches(',');
    Some((name, serde_json::from_str(value).ok()?))
}

impl Record {
    fn set_json(&mut self, name: &str, value: &Value) {
        match value {
            Value::String(text) => self.set(name, text),
            Value::Number(number) => self.set(name, &number.to_string()),
            // The journal writes text that has a control character as the numbers of its bytes.
            Value::Array(numbers) => {
                let bytes: Option<Vec<u8>> = numbers.iter().map(|number| number.as_u64()?.try_into().ok()).collect();
                self.set(name, &String::from_utf8_lossy(&bytes.unwrap_or_default()));
            }
            _ => {}
        }
    }

    fn set(&mut self, name: &str, value: &str) {
        if let Some(at) = TIME_FIELDS.iter().position(|field| *field == name) {
            self.times[at] = Some(value.into());
        } else if PROGRAM_FIELDS.contains(&name) {
            self.program.get_or_insert_with(|| value.into());
        } else if MESSAGE_FIELDS.contains(&name) {
            self.message = Some(value.into());
        }
    }

    fn into_line(self) -> Option<String> {
        let message = self.message?;
        let mut line = self.heading;
        // In brackets, a number is known for a Unix time wherever it stands.
        for time in self.times.into_iter().flatten() {
            write!(line, " [{time}]").ok()?;
        }
        write!(line, " {}: {message}", self.program.unwrap_or_default()).ok()?;
        Some(line)
    }
}
