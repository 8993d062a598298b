//! Customers' accounts.

use maud::{Markup, html};

use super::format::{NONE, count, date};
use super::forms::{Form, hidden, named};
use super::layout::Page;
use super::parts::{button_link, card, card_with, drawer, if_none, link, pager, row, search, state, table};
use super::view::View;
use super::{access, billing, consequences};
use crate::account::{Account, Details, State, Terms};
use crate::api::common::Paging;
use crate::api::{self, accounts};
use crate::caller::Permission;
use crate::problem::Result;
use crate::word;

fn products(details: &Details) -> &'static str {
    match details {
        Details { steering: true, delivery: true, .. } => "Steering and delivery",
        Details { steering: true, .. } => "Steering",
        Details { delivery: true, .. } => "Delivery",
        _ => "",
    }
}

pub fn list(view: &mut View) -> Result<Page> {
    if let Some(id) = view.caller.account_id() {
        view.parts.insert("account".into(), id.to_string());
        return detail(view);
    }
    let listing = view.call(accounts::list, &[])?;
    let form = view.forms.form("create_account");
    let rows = listing.items.iter().map(|Account { id, details, terms, .. }| {
        let name = html! { (link(&format!("/accounts/{id}"), &details.name)) p.hint { (terms.domains.join(", ")) } };
        row![name, state(&word(terms.state)), products(details), terms.price_list.as_deref().unwrap_or(NONE)]
    });
    let tools = html! { (search(view, "q", "Find a name or domain")) (button_link(&view.download("list_accounts", &[]), "CSV")) };
    let details = Details { steering: true, delivery: true, ..Details::default() };
    let terms = Terms { state: State::Active, ..Terms::default() };
    let body = html! {
        (card_with(&count(listing.total, "account"), tools, html! {
            (table(["Customer", "State", "~Has chosen", "~Price list"], rows, if_none(view, "There is no customer yet.")))
            (pager(view, &listing))
        }))
        (drawer("Open an account", form.is_kept(), form.around(html! {
            (hidden(&[("_then", "/accounts/{id}")]))
            .columns { .stack { (details_fields(&form, &details)) } .stack { (terms_fields(view, &form, &terms)?) } }
            (consequences::submit(view, &form, "Open the account"))
        })))
    };
    Ok(Page::new("Accounts", body))
}

pub fn details_fields(form: &Form<'_>, details: &Details) -> Markup {
    let Details { name, steering, delivery, address, invoice_by, invoice_email, reference, alert_email } = details;
    html! {
        (form.text(named("details.name", "Company or name").value(name)))
        (form.flag(named("details.steering", "Steering: DNS that sends each client to the best server").on(*steering)))
        (form.flag(named("details.delivery", "Delivery: caches near the clients").on(*delivery)))
        (form.lines(named("details.address", "Billing address").value(address), 3))
        .fields {
            (form.choice(named("details.invoice_by", "Invoices by").value(&word(invoice_by)), &[("email", "Email"), ("post", "Post")]))
            (form.input("email", "email", named("details.invoice_email", "Invoices go to").value(invoice_email)))
            (form.text(named("details.reference", "Reference on invoices").value(reference).example("optional")))
            (form.input("email", "email", named("details.alert_email", "Alerts go to").value(alert_email).example("optional")))
        }
    }
}

fn terms_fields(view: &View, form: &Form<'_>, terms: &Terms) -> Result<Markup> {
    let lists = api::billing::price_lists(&view.caller, Paging::first(1000))?.items;
    let lists: Vec<_> =
        [("", "None: not billed")].into_iter().chain(lists.iter().map(|list| (&*list.name, &*list.name))).collect();
    let if_empty =
        view.caller.app.config.domain.as_ref().map(|domain| format!(" Leave it empty for a name under {domain}."));
    let hint = format!(
        "One a line. The account can change every name within them, so make sure that they are its own.{}",
        if_empty.unwrap_or_default()
    );
    let states = [
        ("active", "Active"),
        ("suspended", "Suspended: served, but read-only"),
        ("closed", "Closed: not served, no login, no bills"),
    ];
    Ok(html! {
        @if terms.state == State::Pending {
            (hidden(&[("terms.state", "active")]))
        } @else {
            (form.choice(named("terms.state", "State").value(&word(terms.state)), &states))
        }
        (form.lines(named("terms.domains", "Domains").value(&terms.domains.join("\n")).hint(&hint), 3))
        (form.choice(named("terms.price_list", "Price list").value(terms.price_list.as_deref().unwrap_or("")), &lists))
        (form.flag(named("terms.ranking", "Rankings and advertising values").on(terms.ranking)))
        (form.flag(named("terms.private_networks", "Its checks and origins may reach private networks").on(terms.private_networks)))
    })
}

/// The entries that wait for the account to get their domains back.
fn withheld_card(entries: &[String]) -> Markup {
    let hint = "These went offline with their domains. They come back, with the published files, if the account gets the \
                domain again before another account does.";
    card("Withheld", html! { p.hint { (hint) } (table(["Entry"], entries.iter().map(|entry| row![entry]), "")) })
}

pub fn detail(view: &mut View) -> Result<Page> {
    let account = view.call(accounts::get, &[])?;
    let is_admin = view.caller.may(Permission::Admin);
    let Account { id, created, details, terms, details_version, terms_version, withheld } = &account;
    let details_form = view.forms.form("set_details");
    let terms_form = view.forms.form("set_terms");
    let id = id.to_string();
    let is_pending = terms.state == State::Pending;
    let body = html! {
        .columns {
            (card("Details", details_form.around(html! {
                (hidden(&[("account", &id)])) (details_form.base(details_version))
                (details_fields(&details_form, details))
                button.primary { "Save" }
            })))
            (card_with("Terms", state(&word(terms.state)), html! {
                @if is_admin {
                    (terms_form.around(html! {
                        (terms_form.base(terms_version))
                        (terms_fields(view, &terms_form, terms)?)
                        (consequences::submit(view, &terms_form, if is_pending { "Approve" } else { "Save" }))
                    }))
                } @else {
                    dl {
                        dt { "Domains" } dd { @if terms.domains.is_empty() { (NONE) } @else { (terms.domains.join(", ")) } }
                        dt { "Price list" } dd { (terms.price_list.as_deref().unwrap_or(NONE)) }
                        dt { "Rankings" } dd { @if terms.ranking { "Included" } @else { "Not included" } }
                        dt { "Customer since" } dd { (date(created)) }
                    }
                }
            }))
        }
        @if !withheld.is_empty() { (withheld_card(withheld)) }
        @if is_admin { (billing::draft(view, &account)?) (access::users(view, Some(&id))?) (access::tokens(view, Some(&id))?) }
    };
    let tools = html! {
        @if is_admin && is_pending {
            (view.forms.button("reject_account", "Reject", &[("_then", "/accounts")], Some(&format!("Remove the account of {}, and its login?", details.name))))
        } @else if is_admin {
            (button_link(&view.link("/billing", &[("account", &id)]), "Invoices"))
        }
    };
    Ok(Page { is_detail: is_admin, ..Page::new(&details.name, body).tools(tools) })
}
