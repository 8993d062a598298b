//! The ways in and out: set-up, invitations, sign-up, login and logout.

use std::sync::Arc;

use hyper::http::request::Parts;
use hyper::{Method, header};
use maud::{Markup, html};
use rusqlite::{Connection, params};

use super::accounts::details_fields;
use super::format::sentence;
use super::forms::{Form, Forms, named};
use super::layout::{brand, document, html};
use crate::account::{self, Account, Details};
use crate::api::audit::{self, Actor, Description};
use crate::api::links::{self, Link};
use crate::api::logins::User;
use crate::api::{accounts, input, logins};
use crate::caller::{Caller, Role};
use crate::clock::{self, DAY, Seconds};
use crate::problem::{Problem, Result};
use crate::server::reply::{self, Response};
use crate::server::{self, Request};
use crate::store::{count, row};
use crate::throttle::{Limit, parties_at};
use crate::{App, secrets};

const SESSION_LIFETIME: Seconds = 7 * DAY;
const MAX_SESSIONS_PER_USER: i64 = 20;
const DEMO_USER: &str = "demo@example.test";
const PASSWORD_HINT: &str = "At least 10 characters.";

/// What comes of a request for one of these pages.
enum Outcome {
    Show {
        title: &'static str,
        form: Markup,
    },
    /// A redirect that replaces the secret in the cookie: with a new session's, or after a logout with nobody's.
    SetCookie(String),
}

pub fn is_login_path(path: &str) -> bool {
    ["login", "logout", "signup", "setup", "join", "enter"].contains(&path.split('/').nth(1).unwrap_or_default())
}

/// Cookies are shared among a host's ports, so the name tells consoles apart.
fn cookie_name(app: &App) -> String {
    format!("{}waypost-{}", if app.is_secure() { "__Host-" } else { "" }, &secrets::digest(&app.url)[..6])
}

pub fn cookie<'a>(app: &App, head: &'a Parts) -> Option<&'a str> {
    let name = cookie_name(app);
    let lines = head.headers.get_all(header::COOKIE).into_iter().flat_map(|line| line.to_str());
    let secret =
        lines.flat_map(|line| line.split(';')).find_map(|pair| pair.trim().strip_prefix(&name)?.strip_prefix('='));
    secret.filter(|secret| secret.len() >= 32)
}

/// The secret in the browser's cookie, or a new one. A browser has one before it logs in, so that the login forms are
/// protected from other sites too. A login replaces it.
pub fn secret(app: &App, head: &Parts) -> Result<String> {
    cookie(app, head).map_or_else(secrets::random, |secret| Ok(secret.into()))
}

pub fn with_cookie(app: &App, response: Response, secret: &str) -> Response {
    let secure = if app.is_secure() { "; Secure" } else { "" };
    let cookie =
        format!("{}={secret}; Path=/; Max-Age={SESSION_LIFETIME}; HttpOnly; SameSite=Lax{secure}", cookie_name(app));
    reply::with(response, header::SET_COOKIE, &cookie)
}

/// While there is no administrator, each start makes a new link and ends the last.
pub fn first_link(app: &App) -> Result<Option<String>> {
    if app.db.read(logins::administrators)? > 0 {
        return Ok(None);
    }
    app.db.write(|db| {
        if app.simulated {
            let user = logins::add_user(db, DEMO_USER, Role::Admin, None, None)?;
            return Result::Ok(Some(format!("{}/enter/{}?range=15m", app.url, open_session(db, user)?)));
        } else if logins::administrators(db)? > 0 {
            return Ok(None);
        }
        let description = Description::of([], "Made the link that creates the first administrator".into());
        audit::add(db, Actor::CONSOLE, "invite", &description)?;
        links::make_first(app, db).map(Some)
    })
}

fn open_session(db: &Connection, user: i64) -> Result<String> {
    let secret = secrets::random()?;
    let now = clock::now();
    let surplus = "SELECT digest FROM sessions WHERE user = ? ORDER BY expires DESC LIMIT -1 OFFSET ?";
    db.execute(
        &format!("DELETE FROM sessions WHERE expires < ? OR digest IN ({surplus})"),
        [now, user, MAX_SESSIONS_PER_USER - 1],
    )?;
    db.execute(
        "INSERT INTO sessions (digest, user, expires, password_changes)
            SELECT ?, id, ?, password_changes FROM users WHERE id = ?",
        params![secrets::digest(&secret), now + SESSION_LIFETIME, user],
    )?;
    Ok(secret)
}

fn page(app: &App, title: &str, content: Markup) -> Markup {
    let provider = &app.config.provider.name;
    document(title, provider, html! { main.door { (brand(provider)) section.card { h1 { (title) } (content) } } })
}

pub fn refusal(app: &App, problem: &Problem) -> Response {
    html(
        problem.code(),
        page(app, problem.title, html! { p { (sentence(&problem.detail)) } p { a href="/login" { "Log in" } } }),
    )
}

pub fn respond(app: &Arc<App>, request: &Request, secret: &str, forms: Forms) -> Result<Response> {
    let uri = &request.head.uri;
    let mut login_page = LoginPage { app, request, forms };
    let query = input::texts(uri.query().unwrap_or_default().as_bytes());
    let mut next = query.get("next").filter(|path| is_local(path)).map_or("/".into(), String::clone);
    let outcome = match uri.path().split('/').skip(1).collect::<Vec<_>>()[..] {
        ["login"] => login_page.login(),
        ["signup"] if app.config.signup => login_page.signup(),
        ["setup" | "join", link] => login_page.choose_password(link),
        ["enter", session] if app.simulated => {
            next = format!("/?{}", uri.query().unwrap_or_default());
            Ok(Outcome::SetCookie(session.into()))
        }
        ["logout"] if login_page.is_sent() => {
            record_in_audit_log(app, request, secret, "log_out", "Logged out")?;
            app.db
                .write_loosely(|db| db.execute("DELETE FROM sessions WHERE digest = ?", [secrets::digest(secret)]))?;
            Ok(Outcome::SetCookie(secrets::random()?))
        }
        _ if uri == "/" || is_login_path(uri.path()) => return Ok(reply::redirect("/login")),
        _ => {
            let next: String = url::form_urlencoded::byte_serialize(uri.to_string().as_bytes()).collect();
            return Ok(reply::redirect(&format!("/login?next={next}")));
        }
    };
    Ok(match outcome {
        Ok(Outcome::Show { title, form }) => {
            let content = html! { (login_page.forms.banner()) (form) };
            with_cookie(app, html(login_page.forms.status, page(app, title, content)), secret)
        }
        Ok(Outcome::SetCookie(session)) => {
            record_in_audit_log(app, request, &session, "log_in", "Logged in")?;
            with_cookie(app, reply::redirect(&next), &session)
        }
        Err(problem) => refusal(app, &problem),
    })
}

/// Adds an entry to the audit log, if `session` is someone's.
fn record_in_audit_log(app: &Arc<App>, request: &Request, session: &str, action: &str, words: &str) -> Result<()> {
    if let Some(caller) = Caller::of_session(app, session, &request.address)? {
        audit::record_described(&caller, action, Ok(Description::of([], words.into())));
    }
    Ok(())
}

/// Whether a redirect to `path` stays on this site. A browser reads a backslash as a slash and skips tabs, so either
/// could lead to another host.
fn is_local(path: &str) -> bool {
    path.starts_with('/')
        && !path.starts_with("//")
        && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
}

struct LoginPage<'a> {
    app: &'a App,
    request: &'a Request,
    forms: Forms,
}

fn email_field(form: &Form<'_>) -> Markup {
    form.input("email", "username", named("email", "Mail address"))
}

fn password_field(form: &Form<'_>) -> Markup {
    form.input("password", "new-password", named("password", "Password").hint(PASSWORD_HINT))
}

impl LoginPage<'_> {
    fn is_sent(&self) -> bool {
        self.request.head.method == Method::POST
    }

    fn network(&self) -> String {
        self.request.address.parse().map(|address| server::network(address).to_string()).unwrap_or_default()
    }

    /// If the form was sent, tries to open a session with it. If that fails, the form is marked with the reason.
    fn attempt(&mut self, open: impl FnOnce(&Self) -> Result<String>) -> Option<Outcome> {
        if !self.is_sent() {
            return None;
        }
        match open(self) {
            Ok(session) => Some(Outcome::SetCookie(session)),
            Err(problem) => {
                self.forms.fail(&problem);
                None
            }
        }
    }

    fn login(&mut self) -> Result<Outcome> {
        if let Some(outcome) = self.attempt(Self::verify) {
            return Ok(outcome);
        }
        let form = self.forms.form("login");
        let is_set_up = self.app.simulated || self.app.db.read(logins::administrators)? > 0;
        let form = html! {
            @if !is_set_up { p.banner { "There is no administrator yet. Open the link that the node logged at its start." } }
            @if self.app.simulated { p.banner { "To enter the demo, open the link that it printed." } }
            (form.around(html! {
                (email_field(&form))
                (form.input("password", "current-password", named("password", "Password")))
                button.primary { "Log in" }
            }))
            @if self.app.config.signup && is_set_up { p.hint { "New here? " a href="/signup" { "Sign up" } } }
        };
        Ok(Outcome::Show { title: "Log in", form })
    }

    /// Checks the mail address and the password, and opens a session.
    fn verify(&self) -> Result<String> {
        let app = self.app;
        let network = self.network();
        let email = account::email("email", self.forms.text("email"))?;
        // Someone who guesses at another's password runs out of tries for their own network long before they use up
        // the tries of the address, so they cannot easily lock its user out.
        let limits = [
            Limit { key: format!("{network} {email}"), tries: 5 },
            Limit { key: network, tries: 60 },
            Limit { key: email.clone(), tries: 60 },
        ];
        app.throttle.take(&limits, &parties_at(&self.request.address), clock::now())?;
        let query = "SELECT users.id, account, password FROM users LEFT JOIN accounts ON accounts.id = account
            WHERE email = ? AND terms ->> 'state' IS NOT 'closed'";
        let (user, account, hash): (i64, Option<i64>, Option<String>) =
            app.db.read(|db| row(db, query, [&email]))?.unwrap_or_default();
        let wrong = || Problem::field("password", "the mail address or the password is wrong");
        if !secrets::is_password(hash.as_deref(), self.forms.text("password")) {
            let description = Description::of([], "Failed to log in".into());
            audit::record(app, Actor::person(&email, &self.request.address, account), "log_in_failed", &description);
            return Err(wrong());
        }
        app.throttle.give_back(&limits);
        app.db.write_loosely(|db| {
            // Checking a password takes a while, in which it may have been replaced.
            let is_current = count(db, "FROM users WHERE id = ? AND password = ?", params![user, hash])? > 0;
            if is_current { open_session(db, user) } else { Err(wrong()) }
        })
    }

    /// A link without a user makes the first administrator.
    fn choose_password(&mut self, secret: &str) -> Result<Outcome> {
        let Link { email, .. } = self.app.db.read(|db| Link::by_secret(db, secret))?;
        let accept = |login_page: &Self| {
            let address = email.clone().map_or_else(|| account::email("email", login_page.forms.text("email")), Ok)?;
            let hash = secrets::hash_password("password", login_page.forms.text("password"))?;
            login_page.app.db.write(|db| open_session(db, login_page.redeem(db, secret, &address, &hash)?))
        };
        if let Some(outcome) = self.attempt(accept) {
            return Ok(outcome);
        }
        let form = self.forms.form("password");
        let title = if email.is_some() { "Choose your password" } else { "Create the administrator" };
        let fields = html! {
            @if let Some(email) = &email { p.muted { "For " (email) } } @else { (email_field(&form)) }
            (password_field(&form))
            button.primary { "Continue" }
        };
        Ok(Outcome::Show { title, form: form.around(fields) })
    }

    /// Returns the user whose password is set.
    fn redeem(&self, db: &Connection, secret: &str, email: &str, hash: &str) -> Result<i64> {
        let link = Link::by_secret(db, secret)?;
        let user = match link.user {
            Some(user) => user,
            None => logins::add_user(db, email, Role::Admin, None, None)?,
        };
        let words = match link.user {
            Some(_) => format!("Chose the password of {email}, through a link that {} made", link.maker()),
            None => format!("Created the first administrator, {email}"),
        };
        let user = User::read(db, user)?;
        links::redeem(self.app, db, &link, &user, hash)?;
        let actor = Actor::person(email, &self.request.address, user.account);
        audit::add(db, actor, "choose_password", &Description::of([], words))?;
        Ok(user.id)
    }

    fn signup(&mut self) -> Result<Outcome> {
        if self.app.db.read(logins::administrators)? == 0 && !self.app.simulated {
            return Err(Problem::unavailable("the console is not set up yet"));
        }
        if let Some(outcome) = self.attempt(Self::register) {
            return Ok(outcome);
        }
        let form = self.forms.form("signup");
        let defaults = Details { steering: true, delivery: true, ..Details::default() };
        let domains_hint =
            self.app.config.domain.as_ref().map(|domain| format!("Leave it empty for a name under {domain}."));
        let fields = html! {
            (email_field(&form))
            (password_field(&form))
            (form.text(named("terms.domains", "Your domains").example("example.com, example.org").hint(&domains_hint.unwrap_or_default())))
            (details_fields(&form, &defaults))
            button.primary { "Ask for an account" }
        };
        Ok(Outcome::Show { title: "Sign up", form: form.around(fields) })
    }

    fn register(&self) -> Result<String> {
        let app = self.app;
        let forms = &self.forms;
        let email = account::email("email", self.forms.text("email"))?;
        let mut details: Details =
            input::read(input::typed(&input::schema::<Details>(), &forms.typed, "details.")?.into())?;
        if details.invoice_email.is_empty() {
            details.invoice_email.clone_from(&email);
        }
        let details = details.checked("details.")?;
        let limit = Limit { key: format!("signup {}", self.network()), tries: 10 };
        app.throttle.take(&[limit], &parties_at(&self.request.address), clock::now())?;
        let hash = secrets::hash_password("password", forms.text("password"))?;
        let domains = forms.text("terms.domains");
        app.db.write(|db| {
            accounts::check_room_for_sign_up(db, &self.request.address)?;
            let account = accounts::insert(db, details.clone(), vec![domains.replace([',', ';'], " ")])?;
            let user = logins::add_user(db, &email, Role::Customer, Some(account), Some(&hash))?;
            let actor = Actor::person(&email, &self.request.address, Some(account));
            audit::add(db, actor, "sign_up", &audit::accounts::sign_up(&Account::read(db, account)?))?;
            open_session(db, user)
        })
    }
}
