//! A list that a page shows, as a file.

use hyper::{Method, StatusCode, header};

use super::view::View;
use crate::api::{self, input};
use crate::problem::{Problem, Result};
use crate::server::reply::{self, Response};

pub fn respond(view: &View, id: &str) -> Result<Response> {
    let operation =
        Some(api::by_id(id)?).filter(|operation| operation.method == Method::GET).ok_or(Problem::missing("file"))?;
    let result = operation.call(&view.caller, input::typed(&operation.input, &view.query, "")?.into())?;
    let file = api::download(&result).ok_or(Problem::missing("file"))?;
    let name = format!("attachment; filename=\"{}.{}\"", operation.id.trim_start_matches("list_"), file.extension);
    Ok(reply::with(reply::new(StatusCode::OK, file.media_type, file.bytes), header::CONTENT_DISPOSITION, &name))
}
