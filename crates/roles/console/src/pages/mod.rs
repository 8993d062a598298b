//! The pages. They read through the API's functions, and a form's `_action` is the id of one of its operations.

mod access;
mod accounts;
mod audiences;
mod billing;
mod chart;
mod consequences;
mod delivery;
mod download;
mod editor;
mod entry_files;
mod entry_layouts;
mod entry_rows;
mod explain;
mod fields;
mod format;
mod forms;
mod gradual;
mod inputs;
mod layout;
mod line_ends;
mod login;
mod map;
mod nodes;
mod overview;
mod page_check;
mod parts;
mod plan;
mod pools;
mod posting;
mod receipts;
mod records;
mod resuming;
mod server_parts;
mod services;
mod site_views;
mod traffic;
mod view;

use std::sync::Arc;

use forms::{Forms, Submission};
use hyper::{Method, StatusCode};
use layout::Page;
pub use login::{cookie, first_link};
pub use resuming::too_large_to_carry;
use view::View;

use crate::App;
use crate::api::input::{self, Texts};
use crate::caller::Caller;
use crate::problem::{Problem, Result};
use crate::server::Request;
use crate::server::reply::{self, Response};

type MakePage = fn(&mut View) -> Result<Page>;

const PAGES: [(&str, MakePage); 30] = [
    ("/", overview::page),
    ("/events", overview::events),
    ("/services", services::list),
    ("/services/{service}", services::detail),
    ("/pools", pools::list),
    ("/pools/{pool}", pools::detail),
    ("/nodes", nodes::page),
    ("/map", map::page),
    ("/delivery", delivery::list),
    ("/delivery/{host}", delivery::detail),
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
    ("/accounts/{account}", accounts::detail),
    ("/billing", billing::page),
    ("/invoices/{number}", billing::invoice),
    ("/access", access::page),
    ("/audit", access::audit),
    ("/download/{operation}", |_| Err(Problem::missing("file"))),
];

fn find(path: &str) -> Option<(MakePage, Texts)> {
    PAGES.iter().find_map(|(pattern, make_page)| Some((*make_page, input::path_parts(pattern, path)?)))
}

pub fn respond(app: &Arc<App>, caller: Option<Caller>, request: &Request) -> Result<Response> {
    let secret = login::secret(app, &request.head)?;
    let mut forms = Forms::new(&secret, request)?;
    let refuse = |problem: Problem| Ok(login::with_cookie(app, login::refusal(app, &problem), &secret));
    let submission = match forms.check(request) {
        Ok(submission) => submission,
        Err(problem) => return refuse(problem),
    };
    let path = request.head.uri.path();
    if login::is_login_path(path) {
        return match submission {
            Submission::NoForm => login::respond(app, request, &secret, forms),
            Submission::Current => resuming::submit_login_form(app, request, &secret, forms),
            Submission::Outdated if caller.is_some() && path == "/logout" => {
                refuse(Problem::forbidden("that page was from an earlier session, so you are still logged in"))
            }
            Submission::Outdated => resuming::outdated_login_form(app, request, &secret, forms),
        };
    }
    if submission == Submission::Outdated {
        forms.unpack();
        resuming::offer_again(&mut forms);
    }
    match caller {
        Some(caller) => respond_to_user(caller, request, forms),
        None if submission == Submission::NoForm => login::respond(app, request, &secret, forms),
        None => resuming::ask_to_log_in(app, request, &secret, forms),
    }
}

fn respond_to_user(caller: Caller, request: &Request, forms: Forms) -> Result<Response> {
    let is_post = request.head.method == Method::POST;
    let (make_page, parts) = find(request.head.uri.path()).unwrap_or((|_| Err(Problem::missing("page")), Texts::new()));
    let mut view = View::new(caller, request, parts, forms);
    let page = match view.parts.get("operation").map(|id| download::respond(&view, id)) {
        Some(Ok(file)) => return Ok(file),
        Some(Err(problem)) => Err(problem),
        None => page(&mut view, make_page, is_post),
    };
    let status = page.as_ref().map_or_else(Problem::code, |_| view.forms.status);
    let page = page.unwrap_or_else(|problem| Page::of_problem(&view, &problem));
    if let Some(to) = &page.redirect {
        return Ok(reply::redirect(to));
    }
    // A role that the node lacks is a state of the page, not a failure.
    let status = if status == StatusCode::SERVICE_UNAVAILABLE && !is_post { StatusCode::OK } else { status };
    Ok(layout::html(status, layout::frame(&view, page)))
}

/// Acts on the form, if one was sent, and then makes the page.
fn page(view: &mut View, make_page: MakePage, is_post: bool) -> Result<Page> {
    if !is_post {
        view.forms.done = posting::recall(view)?;
    } else if !["", editor::ACTION].contains(&view.forms.text("_action"))
        && let Some(page) = posting::act(view)?
    {
        return Ok(page);
    }
    view.caller.history_fault = Some(Arc::default());
    make_page(view)
}
