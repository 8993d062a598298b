//! A request with a valid token, to its operation.

use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};
use serde_json::{Map, Value};

use super::reply::{self, Response};
use super::{Request, field};
use crate::api::{self, OPERATIONS, ROOT, input};
use crate::caller::Caller;
use crate::problem::{Problem, Result};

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
    let mut given: Map<String, Value> = match body.trim_ascii().is_empty() || method == Method::GET {
        true => Map::new(),
        false => serde_json::from_slice(body).map_err(|error| {
            Problem::new(StatusCode::BAD_REQUEST, format!("the body is not a JSON object: {error}"))
        })?,
    };
    given.extend(input::typed(&operation.input, &texts, "")?.into_iter().filter(|(name, _)| texts.contains_key(name)));
    let result = operation.call(caller, given.into())?;
    let wants_file = result.is_string() || field(head, "accept").is_some_and(|types| types.contains("text/csv"));
    Ok(match wants_file.then(|| api::download(&result)).flatten() {
        Some(file) => reply::new(StatusCode::OK, file.media_type, file.bytes),
        None => reply::new(StatusCode::OK, "application/json", format!("{result}\n")),
    })
}
