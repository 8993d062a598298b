//! A request with a valid token, to its operation.

use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};
use serde_json::{Map, Value};

use super::reply::{self, Response};
use super::{Request, field};
use crate::api::{self, OPERATIONS, ROOT, input};
use crate::caller::Caller;
use crate::problem::{Problem, Result};

/// A value of two bytes takes 32 once it is parsed. A plan of 100,000 services has about half as many.
const MAX_BODY_VALUES: usize = 4_000_000;

pub fn bearer(head: &Parts) -> Option<&str> {
    let (scheme, token) = field(head, "authorization")?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

pub fn respond(caller: &Caller, Request { head, body, .. }: &Request) -> Result<Response> {
    let path = &head.uri.path()[ROOT.len()..];
    let fitting: Vec<_> =
        OPERATIONS.iter().filter_map(|operation| Some((operation, input::path_parts(operation.path, path)?))).collect();
    let method = if head.method == Method::HEAD { &Method::GET } else { &head.method };
    let Some((operation, parts)) = fitting.iter().find(|(operation, _)| operation.method == method) else {
        let allowed = fitting.iter().map(|(operation, _)| operation.method.as_str()).collect::<Vec<_>>().join(", ");
        let refusal =
            reply::problem(&Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}")));
        return if fitting.is_empty() {
            Err(Problem::missing("route"))
        } else {
            Ok(reply::with(refusal, header::ALLOW, &allowed))
        };
    };

    let mut texts = input::texts(head.uri.query().unwrap_or_default().as_bytes());
    if let Some(unknown) =
        texts.keys().find(|name| operation.input["properties"][name].is_null() || method != Method::GET)
    {
        return Err(Problem::field(unknown, "this route has no such parameter in its query"));
    }
    texts.extend(parts.clone());
    if value_count(body) > MAX_BODY_VALUES {
        let why = format!("the body is past the limit of {MAX_BODY_VALUES} values");
        return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, why));
    }
    let mut given: Map<String, Value> = if body.trim_ascii().is_empty() || method == Method::GET {
        Map::new()
    } else {
        serde_json::from_slice(body)
            .map_err(|error| Problem::new(StatusCode::BAD_REQUEST, format!("the body is not a JSON object: {error}")))?
    };
    given.extend(input::typed(&operation.input, &texts, "")?.into_iter().filter(|(name, _)| texts.contains_key(name)));
    if field(head, "accept").is_some_and(|types| types.contains("text/csv")) {
        let file = api::download(operation, caller, given)?;
        return Ok(reply::new(StatusCode::OK, file.media_type, file.bytes));
    }
    Ok(match operation.call(caller, given.into())? {
        Value::String(text) => reply::new(StatusCode::OK, "text/plain; charset=utf-8", text),
        result => reply::new(StatusCode::OK, "application/json", format!("{result}\n")),
    })
}

/// An upper bound on the values in a JSON text: its commas and brackets, outside strings.
fn value_count(json: &[u8]) -> usize {
    let mut is_in_string = false;
    let mut is_escaped = false;
    let mut count = 0;
    for &byte in json {
        if byte == b'"' && !is_escaped {
            is_in_string = !is_in_string;
        }
        is_escaped = byte == b'\\' && !is_escaped;
        if !is_in_string && matches!(byte, b',' | b'[' | b'{') {
            count += 1;
        }
    }
    count
}
