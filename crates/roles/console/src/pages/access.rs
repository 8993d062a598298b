//! Users, tokens, one's own password, and the audit log.

use maud::{Markup, html};

use super::format::{self, NONE, date};
use super::forms::{Form, hidden, named};
use super::layout::Page;
use super::parts::{button_link, card, card_with, drawer, link, live, muted, pager, row, state, table};
use super::view::View;
use crate::api::logins::{self, Invitation, Secret};
use crate::caller::{Need, Role};
use crate::problem::Result;

const LISTED: [(&str, &str); 2] = [("offset", ""), ("limit", "200")];

fn role(role: Role) -> &'static str {
    ["Administrator", "Customer", "Viewer", "Payments"][role as usize]
}

fn account(view: &View, id: Option<i64>) -> Markup {
    id.filter(|_| view.caller.account.is_none()).map_or(muted(NONE), |id| {
        let account = view.caller.app.db.read(|db| crate::account::Account::read(db, id));
        link(&format!("/accounts/{id}"), account.map_or(format!("Account {id}"), |account| account.details.name))
    })
}

pub fn page(view: &mut View) -> Result<Page> {
    let form = view.forms.form("set_password");
    let body = html! {
        @if view.caller.may(Need::Books) { (users(view, None)?) (tokens(view, None)?) }
        (drawer("Change your password", form.is_kept() || !view.caller.may(Need::Books), form.around(html! {
            .row {
                (form.input("password", "current-password", named("old_password", "Your password")))
                (form.input("password", "new-password", named("password", "The new one")))
                button.primary { "Change" }
            }
        })))
    };
    Ok(Page::new("Access", body))
}

/// Those that the caller can give, for one account or for the provider.
fn roles(view: &View, form: &Form<'_>, of_account: Option<&str>, is_token: bool) -> Markup {
    let mut roles = vec![("viewer", "Viewer: reads only")];
    if of_account.is_some() || view.caller.account.is_some() {
        roles.insert(0, ("customer", "Customer"));
    } else {
        roles.extend(
            [("admin", "Administrator")]
                .into_iter()
                .chain(is_token.then_some(("payments", "Payments: marks invoices paid"))),
        );
    }
    html! { (hidden(&[("account", of_account.unwrap_or_default())])) (form.choice(named("role", "Role"), &roles)) }
}

pub fn users(view: &View, of_account: Option<&str>) -> Result<Markup> {
    let (users, form) = (view.ask(logins::users, &LISTED)?, view.forms.form("invite"));
    let rows = users.items.iter().map(|it| {
        let actions = html! {
            @if Some(it.id) != view.caller.user {
                (view.forms.button("invite", "New link", &[("email", &it.email), ("role", "viewer")], None)) " "
                (view.forms.button("remove_user", "Remove", &[("user", &it.id.to_string())], Some(&format!("Remove {}?", it.email))))
            }
        };
        let is_invited = !it.has_password && Some(it.id) != view.caller.user;
        row![html! { (it.email) @if is_invited { " " (state("invited")) } }, role(it.role), account(view, it.account), actions]
    });
    Ok(card(
        "Users",
        html! {
            @if let Some(Invitation { email, link, mailed }) = view.result_of("invite") {
                .banner.good role="status" {
                    p { "This link lets " b { (email) } " choose a password, once. " @if mailed { "It is being mailed too." } @else { "Pass it on yourself." } }
                    code.secret tabindex="0" { (link) }
                }
            }
            (table(["User", "Role", "~Account", "#_Actions"], rows, "There is none yet."))
            (form.around(html! {
                .row { (form.input("email", "off", named("email", "Mail address"))) (roles(view, &form, of_account, false)) button { "Invite" } }
            }))
        },
    ))
}

pub fn tokens(view: &View, of_account: Option<&str>) -> Result<Markup> {
    let (tokens, form) = (view.ask(logins::tokens, &LISTED)?, view.forms.form("create_token"));
    let rows = tokens.items.iter().map(|it| {
        let revoke =
            view.forms.button("revoke_token", "Revoke", &[("token", &it.id.to_string())], Some("Revoke this token?"));
        row![it.name, role(it.role), account(view, it.account), date(&it.created), revoke]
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
                .row { (form.text(named("name", "What it is for"))) (roles(view, &form, of_account, true)) button { "Make a token" } }
            }))
        },
    ))
}

pub fn audit(view: &mut View) -> Result<Page> {
    let deeds = view.ask(logins::audit, &[])?;
    let rows = deeds.items.iter().map(|it| {
        let who = html! { (it.actor) p.hint { (it.address) } };
        row![
            format::time(&it.time),
            who,
            format::capital(&it.action.replace('_', " ")),
            html! { code.muted { (it.detail) } }
        ]
    });
    let list = html! { (table(["Time (UTC)", "Who", "Did", "~With"], rows, "Nothing has been done yet.")) (pager(view, &deeds)) };
    Ok(Page::new("Audit log", live("audit", html! { section.card { (list) } }))
        .tools(button_link(&view.download("list_audit", &[]), "CSV")))
}
