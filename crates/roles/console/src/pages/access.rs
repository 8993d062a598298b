//! Users, password links, tokens, one's own password, and the audit log.

use maud::{Markup, html};

use super::format::{self, NONE, date};
use super::forms::{Form, hidden, named};
use super::layout::Page;
use super::parts::{button_link, card, card_with, drawer, link, live, muted, pager, row, state, table};
use super::view::View;
use crate::api::audit;
use crate::api::links::{self, Invitation, Link};
use crate::api::logins::{self, User};
use crate::api::tokens::{self, Secret, Token};
use crate::caller::{Permission, Role};
use crate::problem::{Problem, Result};

const WHOLE_LIST: [(&str, &str); 2] = [("offset", ""), ("limit", "1000")];

fn role(role: Role) -> String {
    format::capital(role.noun())
}

fn account(view: &View, id: Option<i64>) -> Markup {
    if view.caller.account.is_some() {
        return muted(NONE);
    }
    id.map_or(muted(NONE), |id| {
        let account = view.caller.app.db.read(|db| crate::account::Account::read(db, id));
        link(&format!("/accounts/{id}"), account.map_or(format!("Account {id}"), |account| account.details.name))
    })
}

pub fn page(view: &mut View) -> Result<Page> {
    let form = view.forms.form("set_password");
    let body = html! {
        @if view.caller.may(Permission::ManageAccount) { (users(view, None)?) (tokens(view, None)?) }
        (drawer("Change your password", form.is_kept() || !view.caller.may(Permission::ManageAccount), form.around(html! {
            .row {
                (form.input("password", "current-password", named("old_password", "Your password")))
                (form.input("password", "new-password", named("password", "The new one")))
                button.primary { "Change" }
            }
        })))
    };
    Ok(Page::new("Access", body))
}

/// What a role is given to.
#[derive(PartialEq)]
enum Grantee {
    User,
    Token,
}

/// A choice among the roles that the caller can give, for one account or for the provider.
fn roles(view: &View, form: &Form<'_>, of_account: Option<&str>, grantee: Grantee) -> Markup {
    let mut roles = vec![("viewer", "Viewer: reads only")];
    if of_account.is_some() || view.caller.account.is_some() {
        roles.insert(0, ("customer", "Customer"));
    } else {
        roles.push(("admin", "Administrator"));
        if grantee == Grantee::Token {
            roles.push(("payments", "Payments: marks invoices paid"));
        }
    }
    if grantee == Grantee::Token {
        roles.push(("deploy", "Deploy: some domains and pools"));
    }
    html! { (hidden(&[("account", of_account.unwrap_or_default())])) (form.choice(named("role", "Role"), &roles)) }
}

/// On every page, for a user whose password someone else can replace.
pub fn link_notice(view: &View) -> Markup {
    let Some(user) = view.caller.person() else { return html! {} };
    match view.caller.app.db.read(|db| Link::for_user(db, user)) {
        Ok(None) => html! {},
        Ok(Some(link)) => html! {
            .banner.warn role="status" {
                p { b { (link.maker()) } " has made a link that sets a new password for your login. If you did not ask for that, cancel it." }
                (view.forms.button("cancel_link", "Cancel the link", &[("link", &link.id)], None))
            }
        },
        Err(error) => html! { p.banner.bad { (format::sentence(&Problem::from(error).detail)) } },
    }
}

/// A question that ends by naming the tokens that would be revoked.
fn with_tokens(question: String, tokens: &[Token]) -> String {
    match tokens {
        [] => question,
        _ => format!("{question} That revokes {}. Whatever uses one needs a new token.", Token::labels(tokens)),
    }
}

/// `has_link` is whether the user has an open password link.
fn user_actions(view: &View, user: &User, has_link: bool) -> Markup {
    let email = &user.email;
    let id = user.id.to_string();
    let target = [("user", &*id), ("base", &*user.version)];
    let replacing = has_link.then(|| format!("Make a new link for {email}? The one that is open stops working."));
    let new_role = match user.role {
        Role::Viewer if user.account.is_some() => Role::Customer,
        Role::Viewer => Role::Admin,
        _ => Role::Viewer,
    };
    let change = with_tokens(format!("Give {email} the role {}?", new_role.noun()), &user.tokens_lost_as(new_role));
    let word = crate::word(new_role);
    let with_role = [&target[..], &[("role", &word)]].concat();
    let removal = with_tokens(format!("Remove {email}?"), &user.tokens);
    html! {
        .tools {
            (view.forms.button("invite", "New link", &[("email", email), ("base", &user.version)], replacing.as_deref()))
            (view.forms.button("set_role", &format!("Make {}", new_role.noun()), &with_role, Some(&change)))
            (view.forms.button("remove_user", "Remove", &target, Some(&removal)))
        }
    }
}

fn open_links(view: &View, links: &[Link]) -> Markup {
    let rows = links.iter().map(|link| {
        let user = link.email.as_deref().unwrap_or("the first administrator");
        let question = format!("Cancel the link for {user}?");
        let cancel = view.forms.button("cancel_link", "Cancel", &[("link", &link.id)], Some(&question));
        row![user, link.made_by.as_deref().unwrap_or("not known"), date(&link.expires), cancel]
    });
    html! {
        @if !links.is_empty() { (card("Open password links", table(["For", "Made by", "~Expires", "#_Action"], rows, ""))) }
    }
}

/// The users, and their open links.
pub fn users(view: &View, of_account: Option<&str>) -> Result<Markup> {
    // One account's users fit on a page, whose `offset` may be that of another list.
    let users = view.call(logins::users, if of_account.is_some() { &WHOLE_LIST } else { &[] })?;
    let links = view.call(links::links, &WHOLE_LIST)?.items;
    let form = view.forms.form("invite");
    let rows = users.items.iter().map(|user| {
        let is_other = Some(user.id) != view.caller.user;
        let has_link = links.iter().any(|link| link.user == Some(user.id));
        let name = html! {
            (user.email)
            @if is_other && !user.has_password { " " (state(if has_link { "invited" } else { "needs a link" })) }
        };
        let actions = html! { @if is_other { (user_actions(view, user, has_link)) } };
        row![name, role(user.role), account(view, user.account), actions]
    });
    let users = card(
        "Users",
        html! {
            @if let Some(Invitation { email, link, mailed, .. }) = view.result_of("invite") {
                .banner.good role="status" {
                    p { "This link lets " b { (email) } " choose a password, once. " @if mailed { "It is being mailed too." } @else { "Pass it on yourself." } }
                    code.secret tabindex="0" { (link) }
                }
            }
            (table(["User", "Role", "~Account", "#_Actions"], rows, "There is none yet."))
            @if of_account.is_none() { (pager(view, &users)) }
            (form.around(html! {
                .row { (form.input("email", "off", named("email", "Mail address"))) (roles(view, &form, of_account, Grantee::User)) button { "Invite" } }
            }))
        },
    );
    Ok(html! { (users) (open_links(view, &links)) })
}

pub fn tokens(view: &View, of_account: Option<&str>) -> Result<Markup> {
    let tokens = view.call(tokens::tokens, &WHOLE_LIST)?;
    let form = view.forms.form("create_token");
    let rows = tokens.items.iter().map(|token| {
        let question = format!("Revoke {}?", token.label());
        let revoke = view.forms.button("revoke_token", "Revoke", &[("token", &token.id.to_string())], Some(&question));
        let made = html! { (date(&token.created)) @if let Some(maker) = &token.made_by { p.hint { "by " (maker) } } };
        let may = html! { (role(token.role)) @if !token.scope.is_empty() { p.hint { (token.scope.to_string()) } } };
        row![token.name, may, account(view, token.account), made, revoke]
    });
    Ok(card_with(
        "API tokens",
        button_link("/api/v1/openapi.json", "OpenAPI"),
        html! {
            @if let Some(Secret { token, .. }) = view.result_of("create_token") {
                .banner.good role="status" { p { "Copy the token now. It is not shown again." } code.secret tabindex="0" { (token) } }
            }
            (table(["Token", "Role", "~Account", "~Made", "#_Action"], rows, "There is none yet."))
            (form.around(html! {
                .row { (form.text(named("name", "What it is for"))) (roles(view, &form, of_account, Grantee::Token)) (form.text(named("domains", "A deploy token's domains").example("e.g. example.com")))
                    (form.text(named("pools", "Its pools").example("none")))
                    button { "Make a token" } }
            }))
        },
    ))
}

pub fn audit(view: &mut View) -> Result<Page> {
    let entries = view.call(audit::entries, &[])?;
    let rows = entries.items.iter().map(|entry| {
        let who = html! { (entry.actor) p.hint { (entry.address) } };
        let action = format::capital(&entry.action.replace('_', " "));
        row![format::time(&entry.time), who, action, entry.detail]
    });
    let list = html! { (table(["Time (UTC)", "Who", "~Action", "What"], rows, "Nothing has been done yet.")) (pager(view, &entries)) };
    Ok(Page::new("Audit log", live("audit", html! { section.card { (list) } }))
        .tools(button_link(&view.download("list_audit", &[]), "CSV")))
}
