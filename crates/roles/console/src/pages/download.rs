//! A list that a page shows, as a file.

use hyper::{Method, StatusCode, header};

use super::view::View;
use crate::api::{self, input};
use crate::problem::{Problem, Result};
use crate::server::reply::{self, Response};

pub fn respond(view: &View, id: &str) -> Result<Response> {
    let operation = api::by_id(id)?;
    if operation.method != Method::GET {
        return Err(Problem::missing("file"));
    }
    let mut input = input::typed(&operation.input, &view.query, "")?;
    // The file is of the whole list, whichever page of it is open.
    input.retain(|name, _| !["limit", "offset"].contains(&name.as_str()));
    let file = api::download(operation, &view.caller, input)?;
    let name = format!("attachment; filename=\"{}.{}\"", operation.id.trim_start_matches("list_"), file.extension);
    Ok(reply::with(reply::new(StatusCode::OK, file.media_type, file.bytes), header::CONTENT_DISPOSITION, &name))
}
