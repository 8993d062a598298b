//! The pages. They read through the API's functions, and a form's `_action` is the id of one of its operations.

mod access;
mod accounts;
mod audiences;
mod billing;
mod chart;
mod delivery;
mod door;
mod download;
mod editor;
mod explain;
mod fields;
mod format;
mod forms;
mod layout;
mod map;
mod nodes;
mod overview;
mod page_check;
mod parts;
mod plan;
mod services;
mod traffic;
mod view;

use std::sync::Arc;

pub use door::{cookie, first_link};
use forms::Forms;
use hyper::{Method, StatusCode};
use layout::Page;
use serde_json::Value;
use view::View;

use crate::App;
use crate::api::{self, input};
use crate::caller::Caller;
use crate::problem::{Problem, Result};
use crate::server::Request;
use crate::server::reply::{self, Response};

type Show = fn(&mut View) -> Result<Page>;

const PAGES: [(&str, Show); 28] = [
    ("/", overview::page),
    ("/events", overview::events),
    ("/services", services::list),
    ("/services/{service}", services::one),
    ("/nodes", nodes::page),
    ("/map", map::page),
    ("/delivery", delivery::list),
    ("/delivery/{host}", delivery::one),
    ("/published", delivery::files),
    ("/page-check", page_check::page),
    ("/traffic", traffic::page),
    ("/queries", traffic::log),
    ("/resolver", traffic::resolver),
    ("/ranking", audiences::ranking),
    ("/ranking/{domain}", audiences::domain),
    ("/census", audiences::census),
    ("/plan", plan::list),
    ("/plan/{kind}", editor::page),
    ("/plan/{kind}/{name}", editor::page),
    ("/revisions", plan::revisions),
    ("/revisions/{number}", plan::revision),
    ("/accounts", accounts::list),
    ("/accounts/{account}", accounts::one),
    ("/billing", billing::page),
    ("/invoices/{number}", billing::invoice),
    ("/access", access::page),
    ("/audit", access::audit),
    ("/download/{operation}", |_| Err(Problem::missing("file"))),
];
/// The page shows what these return, in place of loading anew.
const WITH_RESULT: [&str; 3] = ["check_page", "invite", "create_token"];

pub fn respond(app: &Arc<App>, caller: Option<Caller>, request: &Request) -> Result<Response> {
    let (head, secret) = (&request.head, door::secret(app, &request.head)?);
    let forms = Forms::new(&secret, request);
    if let Err(problem) = forms.check(request) {
        return Ok(door::with_cookie(app, door::refusal(app, &problem), &secret));
    }
    let Some(caller) = caller.filter(|_| !door::has(head.uri.path())) else {
        return door::respond(app, request, (&secret, forms));
    };
    let found = PAGES.iter().find_map(|(pattern, show)| Some((*show, input::path_parts(pattern, head.uri.path())?)));
    let (show, parts) = found.unwrap_or((|_| Err(Problem::missing("page")), Default::default()));
    let mut view = View::new(caller, request, parts, forms);
    let page = match act(&mut view, &head.method) {
        Ok(Some(response)) => return Ok(response),
        Ok(None) => {
            view.caller.history_fault = Some(Arc::default());
            show(&mut view)
        }
        Err(problem) => Err(problem),
    };
    let status = page.as_ref().map_or_else(Problem::code, |_| view.forms.status);
    let page = page.unwrap_or_else(|problem| Page::of_problem(&view, &problem));
    if let Some(to) = &page.redirect {
        return Ok(reply::redirect(to));
    }
    // A role that the node lacks is a state of the page, not a failure.
    let status =
        if status == StatusCode::SERVICE_UNAVAILABLE && head.method != Method::POST { StatusCode::OK } else { status };
    Ok(layout::html(status, layout::frame(&view, page)))
}

/// Does what a form asks for, or a download. Gives a response unless the page is to be shown.
fn act(view: &mut View, method: &Method) -> Result<Option<Response>> {
    if let Some(id) = view.parts.get("operation") {
        return download::respond(view, id).map(Some);
    }
    let Some(action) =
        view.forms.typed.get("_action").filter(|action| method == Method::POST && *action != editor::ACTION)
    else {
        return Ok(None);
    };
    let (operation, texts) =
        (api::by_id(action)?, view.parts.clone().into_iter().chain(view.forms.typed.clone()).collect());
    match input::typed(&operation.input, &texts, "").and_then(|input| operation.call(&view.caller, input.into())) {
        Err(problem) => view.forms.fail(&problem),
        Ok(result) if WITH_RESULT.contains(&operation.id) => view.result = Some((operation.id, result)),
        Ok(result) => {
            let then = view.forms.typed.get("_then").and_then(|then| destination(then, &result));
            let done = [("done", operation.id)];
            return Ok(Some(reply::redirect(&then.map_or_else(|| view.here(&done), |path| view.link(&path, &done)))));
        }
    }
    Ok(None)
}

/// A path of the console's own. A last segment in braces is that field of the result.
fn destination(then: &str, result: &Value) -> Option<String> {
    let path = then
        .strip_suffix('}')
        .and_then(|rest| rest.split_once('{'))
        .map_or(then.into(), |(start, field)| format!("{start}{}", result[field]));
    PAGES.iter().any(|(pattern, _)| input::path_parts(pattern, &path).is_some()).then_some(path)
}
