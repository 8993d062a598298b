//! Forms that meet the login: those of the door itself, and those whose session has ended since they were opened.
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
use crate::{App, clock};

/// What the login form can carry, within the limit on a body that is sent before login.
const MAX_CARRIED_BYTES: usize = 60 << 10;
/// Anyone can post at the door, and each claim is a write. One network has so many, and gains one back a minute.
const CLAIMS_OF_ONE_NETWORK: i64 = 60;

/// The outcome of a form that has opened a session.
#[derive(Serialize, Deserialize)]
struct Entered {
    location: String,
    set_cookie: String,
}

impl Entered {
    fn of(response: &Response) -> Option<Self> {
        let field = |name| Some(response.headers().get(name)?.to_str().ok()?.into());
        Some(Self { location: field(header::LOCATION)?, set_cookie: field(header::SET_COOKIE)? })
    }

    fn response(&self) -> Response {
        reply::with(reply::redirect(&self.location), header::SET_COOKIE, &self.set_cookie)
    }
}

/// Takes a form at the door. A repeat gets the session that the first post opened.
pub fn enter(app: &Arc<App>, request: &Request, secret: &str, forms: Forms) -> Result<Response> {
    let is_carrying = forms.is_carrying();
    let receipt = forms.door_receipt(request.head.uri.path())?;
    let network = request.address.parse().map(|address| server::network(address).to_string()).unwrap_or_default();
    let may_claim = app.throttle.take(&[(format!("claim {network}"), CLAIMS_OF_ONE_NETWORK)], clock::now()).is_ok();
    let mut response = match may_claim.then(|| receipt.claim::<Entered>(app, &network)).transpose() {
        Err(problem) => login::refusal(app, &problem),
        Ok(None) => login::respond(app, request, (secret, forms))?,
        Ok(Some(Claim::Repeat(entered))) => entered.response(),
        Ok(Some(Claim::First(post))) => {
            let response = login::respond(app, request, (secret, forms))?;
            if let Some(entered) = Entered::of(&response) {
                post.finish(&entered);
            }
            response
        }
    };
    if is_carrying && response.status() == StatusCode::SEE_OTHER {
        // A browser answers 307 by sending the same body to the new place.
        *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
    }
    Ok(response)
}

/// For a form of the door that was made for another cookie than the browser has now.
pub fn outdated_at_door(app: &Arc<App>, request: &Request, secret: &str, mut forms: Forms) -> Result<Response> {
    // The form itself may have replaced the cookie, and has now been sent again by Back or Reload.
    let entered = forms.door_receipt(request.head.uri.path())?.outcome::<Entered>(app)?;
    if let Some(entered) = entered.filter(|entered| entered.set_cookie.contains(secret)) {
        return Ok(entered.response());
    }
    forms.fail(&Problem::forbidden("this form was out of date, so nothing was done; send it again"));
    show_door(app, request, request.head.uri.clone(), secret, forms)
}

/// For a form of another page, whose sender has no session.
pub fn ask_to_log_in(app: &Arc<App>, request: &Request, secret: &str, mut forms: Forms) -> Result<Response> {
    if forms.carry() > MAX_CARRIED_BYTES {
        return Ok(too_large_to_carry(app));
    }
    let next: String = url::form_urlencoded::byte_serialize(request.head.uri.to_string().as_bytes()).collect();
    forms.target = Some(format!("/login?next={next}"));
    forms.fail(&Problem::forbidden("your session has ended; log in, and what you typed will be there to send again"));
    show_door(app, request, Uri::from_static("/login"), secret, forms)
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
    let way = if forms.text("_form").is_empty() { "try again" } else { "what you typed is kept below, to send again" };
    forms.fail(&Problem::forbidden(format!("the form was from before you logged in, so nothing was done; {way}")));
}

/// Shows a page of the door, without acting on what was posted.
fn show_door(app: &Arc<App>, posted: &Request, uri: Uri, secret: &str, forms: Forms) -> Result<Response> {
    let mut head = posted.head.clone();
    head.method = Method::GET;
    head.uri = uri;
    let request = Request { head, body: Default::default(), address: posted.address.clone() };
    login::respond(app, &request, (secret, forms))
}
