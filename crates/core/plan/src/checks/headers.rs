//! A check's `headers`. A value may be a password, so nothing here ever shows one.

use std::fmt;

use input::{Problems, Table, Value, quote};

const MAX_HEADERS: usize = 32;
const MAX_NAME_BYTES: usize = 128;
const MAX_VALUE_BYTES: usize = 4096;
/// These say where a request ends or what becomes of its connection, so only the check itself may set them.
const RESERVED: [&str; 9] = [
    "connection",
    "content-length",
    "expect",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// One field of a request.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Header {
    /// A token of RFC 9110, in lower case.
    pub name: String,
    /// It has no control character other than a tab.
    pub value: String,
}

impl fmt::Debug for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: (secret)", self.name)
    }
}

/// What a `headers` table says.
#[derive(Default)]
pub struct WrittenHeaders {
    /// They are sorted by name, so that checks which list them in another order are equal.
    pub fields: Vec<Header>,
    /// A `Host` among them, which means the same as the key `host`.
    pub host: Option<Value>,
}

pub fn read(check: &mut Table, problems: &mut Problems) -> WrittenHeaders {
    let mut headers = WrittenHeaders::default();
    let entries = check.values_in("headers").to_vec();
    if let Some(written) = check.take("headers").filter(|written| !written.is_table()) {
        problems.error(&written.place, "`headers` must be a table of names and values, as in { X-Check = \"1\" }");
    }
    if let Some(extra) = entries.get(MAX_HEADERS) {
        problems.error(&extra.place, format!("a check may have {MAX_HEADERS} `headers`; remove some"));
    }
    for entry in entries.into_iter().take(MAX_HEADERS) {
        let Some(header) = header(&entry, problems) else { continue };
        let is_host = header.name == "host";
        if headers.fields.iter().any(|earlier| earlier.name == header.name) || (is_host && headers.host.is_some()) {
            problems.error(&entry.place, format!("header {} is set twice; keep one of the two", quote(&header.name)));
        } else if is_host {
            headers.host = Some(entry);
        } else {
            headers.fields.push(header);
        }
    }
    headers.fields.sort_by(|one, other| one.name.cmp(&other.name));
    headers
}

fn header(entry: &Value, problems: &mut Problems) -> Option<Header> {
    let name = entry.key.to_ascii_lowercase();
    let is_token_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    let is_value = |text: &&str| text.len() <= MAX_VALUE_BYTES && text.chars().all(|c| c == '\t' || !c.is_control());
    let fault = if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.bytes().all(is_token_byte) {
        // The name is not repeated, since it may be a whole header line that was written in its place.
        format!("a header's name must be 1 to {MAX_NAME_BYTES} letters, digits and hyphens, with no colon or space")
    } else if RESERVED.contains(&name.as_str()) {
        format!("header {} would change how the request is sent; remove it", quote(&*entry.key))
    } else if let Some(value) = entry.as_text().filter(is_value) {
        return Some(Header { name, value: value.trim_matches([' ', '\t']).into() });
    } else {
        let wanted = format!("text in quotes, on one line, of {MAX_VALUE_BYTES} bytes at most");
        format!("the value of header {} must be {wanted}", quote(&*entry.key))
    };
    problems.error(&entry.place, fault);
    None
}
