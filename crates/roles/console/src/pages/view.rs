//! What a page is made from, and its links.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::forms::Forms;
use crate::api::input::{self, Texts};
use crate::caller::Caller;
use crate::problem::Result;
use crate::server::Request;

/// The parameters of the time range, which follow the user from page to page.
pub const TIMES: [&str; 3] = ["range", "from", "to"];
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub struct View {
    pub caller: Caller,
    pub path: String,
    /// What the path's pattern names.
    pub parts: Texts,
    pub query: Texts,
    pub forms: Forms,
    /// The operation that a form has just called, and what it returned.
    pub result: Option<CallResult>,
}

/// What an operation has returned.
pub struct CallResult {
    pub operation: &'static str,
    pub value: Value,
}

/// A path whose last segment is a name.
pub fn path(start: &str, name: &str) -> String {
    // A browser would resolve a segment of dots. As a domain name, `..` is none.
    format!("{start}/{}", utf8_percent_encode(if name == "." { ". " } else { name }, ESCAPED))
}

impl View {
    pub fn new(caller: Caller, request: &Request, parts: Texts, forms: Forms) -> Self {
        let uri = &request.head.uri;
        let mut query = input::texts(uri.query().unwrap_or_default().as_bytes());
        query.retain(|_, text| !text.is_empty());
        Self { caller, path: uri.path().into(), parts, query, forms, result: None }
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.parts.get(name).or(self.query.get(name)).map(String::as_str)
    }

    /// Calls an operation with what the URL has for it, and `more`. An empty one of those takes that key away.
    pub fn call<In: DeserializeOwned + JsonSchema, Out>(
        &self,
        operation: fn(&Caller, In) -> Result<Out>,
        more: &[(&str, &str)],
    ) -> Result<Out> {
        let mut texts = self.query.clone();
        texts.extend(self.parts.clone());
        texts.extend(more.iter().map(|(name, text)| (name.to_string(), text.to_string())));
        let json = input::typed(&input::schema::<In>(), &texts, "")?;
        operation(&self.caller, input::read(json.into())?)
    }

    /// The result of `operation`, if a form has just called it.
    pub fn result_of<T: DeserializeOwned>(&self, operation: &str) -> Option<T> {
        let result = self.result.as_ref().filter(|result| result.operation == operation)?;
        T::deserialize(&result.value).ok()
    }

    /// A link to another page, for the same time range.
    pub fn link(&self, path: &str, more: &[(&str, &str)]) -> String {
        self.url(path, |name| TIMES.contains(&name), more)
    }

    /// A link to this page, with `changes` to its parameters.
    pub fn here(&self, changes: &[(&str, &str)]) -> String {
        self.url(&format!("/{}", self.path.trim_start_matches(['/', '\\'])), |name| name != "done", changes)
    }

    /// A link to a list that the page shows, as a file.
    pub fn download(&self, operation: &str, more: &[(&str, &str)]) -> String {
        self.url(&format!("/download/{operation}"), |name| !["limit", "offset"].contains(&name), more)
    }

    fn url(&self, path: &str, is_kept: impl Fn(&str) -> bool, changes: &[(&str, &str)]) -> String {
        let kept = self.query.iter().map(|(name, text)| (&**name, &**text));
        let kept = kept.filter(|(name, _)| is_kept(name) && changes.iter().all(|(changed, _)| changed != name));
        let pairs = kept.chain(changes.iter().copied().filter(|(_, text)| !text.is_empty()));
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
        if query.is_empty() { path.into() } else { format!("{path}?{query}") }
    }
}
