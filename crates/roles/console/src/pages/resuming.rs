//! Forms that meet the login: the login forms themselves, and those whose session has ended since they were opened.
//!
//! A form without a session is never acted on, and the console stores nothing of it. The login page carries its fields
//! along. After the login the browser posts them to their own page again, which shows them for the user to send.

use std::sync::Arc;

use hyper::{Method, StatusCode, Uri, header};
use maud::html;
use serde::{Deserialize, Serialize};

use super::forms::Forms;
use super::layout::{self, brand, document};
use super::login;
use super::receipts::Claim;
use crate::problem::{Problem, Result};
use crate::server::reply::{self, Response};
use crate::server::{self, Request};
use crate::throttle::{Limit, parties_at};
use crate::{App, clock};

/// What the login form can carry, within the limit on a body that is sent before login.
const MAX_CARRIED_BYTES: usize = 60 << 10;
/// Anyone can post a login form, and each claim of a receipt is a write. So one network may make this many claims at
/// once, and gains one back a minute.
const CLAIMS_OF_ONE_NETWORK: i64 = 60;

/// The outcome of a form that has opened a session.
#[derive(Serialize, Deserialize)]
struct OpenedSession {
    location: String,
    set_cookie: String,
}

impl OpenedSession {
    fn of(response: &Response) -> Option<Self> {
        let field = |name| Some(response.headers().get(name)?.to_str().ok()?.into());
        Some(Self { location: field(header::LOCATION)?, set_cookie: field(header::SET_COOKIE)? })
    }

    fn response(&self) -> Response {
        reply::with(reply::redirect(&self.location), header::SET_COOKIE, &self.set_cookie)
    }
}

/// Acts on a login form. A repeat gets the session that the first post opened.
pub fn submit_login_form(app: &Arc<App>, request: &Request, secret: &str, forms: Forms) -> Result<Response> {
    let is_carrying = forms.is_carrying();
    let receipt = forms.login_receipt(request.head.uri.path())?;
    let network = request.address.parse().map(|address| server::network(address).to_string()).unwrap_or_default();
    let may_claim = app
        .throttle
        .take(
            &[Limit { key: format!("claim {network}"), tries: CLAIMS_OF_ONE_NETWORK }],
            &parties_at(&request.address),
            clock::now(),
        )
        .is_ok();
    let mut response = if may_claim {
        match receipt.claim::<OpenedSession>(app, &network) {
            Err(problem) => login::refusal(app, &problem),
            Ok(Claim::Repeat(opened)) => opened.response(),
            Ok(Claim::First(post)) => {
                let response = login::respond(app, request, secret, forms)?;
                if let Some(opened) = OpenedSession::of(&response) {
                    post.finish(&opened);
                }
                response
            }
        }
    } else {
        // The form is still taken, but with no guard against a repeat.
        login::respond(app, request, secret, forms)?
    };
    if is_carrying && response.status() == StatusCode::SEE_OTHER {
        // A browser answers 307 by sending the same body to the new place.
        *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
    }
    Ok(response)
}

/// Answers a login form that was made for another cookie than the browser has now.
pub fn outdated_login_form(app: &Arc<App>, request: &Request, secret: &str, mut forms: Forms) -> Result<Response> {
    // The form itself may have replaced the cookie, and has now been sent again by Back or Reload.
    let opened = forms.login_receipt(request.head.uri.path())?.outcome::<OpenedSession>(app)?;
    if let Some(opened) = opened.filter(|opened| opened.set_cookie.contains(secret)) {
        return Ok(opened.response());
    }
    forms.fail(&Problem::forbidden("this form was out of date, so nothing was done; send it again"));
    show_login_page(app, request, request.head.uri.clone(), secret, forms)
}

/// Answers a form of another page whose sender has no session, with a login page that carries what was typed.
pub fn ask_to_log_in(app: &Arc<App>, request: &Request, secret: &str, mut forms: Forms) -> Result<Response> {
    if forms.carry() > MAX_CARRIED_BYTES {
        return Ok(too_large_to_carry(app));
    }
    let next: String = url::form_urlencoded::byte_serialize(request.head.uri.to_string().as_bytes()).collect();
    forms.target = Some(format!("/login?next={next}"));
    forms.fail(&Problem::forbidden("your session has ended; log in, and what you typed will be there to send again"));
    show_login_page(app, request, Uri::from_static("/login"), secret, forms)
}

/// The browser still has the form, and sends it again at a reload.
pub fn too_large_to_carry(app: &App) -> Response {
    let title = "Your session has ended";
    let provider = &app.config.provider.name;
    let body = html! {
        main.door {
            (brand(provider))
            section.card {
                h1 { (title) }
                p { "Nothing was done. Keep this page open, since your browser still has what you typed." }
                p { a href="/login" target="_blank" { "Log in, in a new tab" } ". Then reload this page, and agree to send the form again." }
            }
        }
    };
    layout::html(StatusCode::PAYLOAD_TOO_LARGE, document(title, provider, body))
}

/// Says why a form that was made for an earlier session is shown again.
pub fn offer_again(forms: &mut Forms) {
    let way_out =
        if forms.text("_form").is_empty() { "try again" } else { "what you typed is kept below, to send again" };
    forms.fail(&Problem::forbidden(format!("the form was from before you logged in, so nothing was done; {way_out}")));
}

/// Shows one of the login pages, without acting on what was posted.
fn show_login_page(app: &Arc<App>, posted: &Request, uri: Uri, secret: &str, forms: Forms) -> Result<Response> {
    let mut head = posted.head.clone();
    head.method = Method::GET;
    head.uri = uri;
    let request = Request { head, body: Default::default(), address: posted.address.clone() };
    login::respond(app, &request, secret, forms)
}
