//! Invoices and price lists.

use billing::{Charges, Prices};
use maud::{Markup, html};

use super::consequences;
use super::format::{self, count, date};
use super::forms::{confirmation, hidden, named};
use super::layout::Page;
use super::parts::{button_link, card, card_with, drawer, link, pager, row, state, table};
use super::view::View;
use crate::account::Account;
use crate::api::accounts::OneAccount;
use crate::api::billing::{self as api, Invoice, PriceList};
use crate::caller::Permission;
use crate::clock;
use crate::jobs::invoicing::Document;
use crate::problem::Result;

fn payment_state(invoice: &Invoice) -> Markup {
    state(if invoice.paid.is_some() { "paid" } else { "unpaid" })
}

/// An invoice's period in words. It ends with the last day that it includes, whereas `until` is just past the end.
fn period(Document { from, until, .. }: &Document) -> String {
    let first = date(from);
    let last = date(&clock::text(clock::parse(until).unwrap_or(1) - 1));
    if first == last { first } else { format!("{first} to {last}") }
}

pub fn page(view: &mut View) -> Result<Page> {
    let invoices = view.call(api::invoices, &[])?;
    let lists = view.call(api::price_lists, &[("offset", ""), ("limit", "1000")])?.items;
    let rows = invoices.items.iter().map(|invoice| {
        let total = format!("{}\u{a0}{}", invoice.document.charges.total, invoice.document.charges.currency);
        let payment_state =
            html! { (payment_state(invoice)) @if invoice.mail_error.is_some() { " " (state("not sent")) } };
        row![
            link(&format!("/invoices/{}", invoice.number), format!("Invoice\u{a0}{}", invoice.number)),
            invoice.document.customer,
            period(&invoice.document),
            total,
            payment_state
        ]
    });
    let body = html! {
        @if let Some(account) = &view.caller.account { (draft(view, account)?) }
        (card_with(&count(invoices.total, "invoice"), button_link(&view.download("list_invoices", &[]), "CSV"), html! {
            (table(["Invoice", "Customer", "~Period", "#Total", "State"], rows, "There is none yet. One is made when a billing period ends."))
            (pager(view, &invoices))
        }))
        (price_lists(view, &lists))
    };
    Ok(Page::new("Billing", body))
}

fn price_lists(view: &View, lists: &[PriceList]) -> Markup {
    let is_admin = view.caller.may(Permission::Admin);
    let rows = lists.iter().map(|PriceList { name, prices, .. }| {
        let actions = html! {
            @if is_admin {
                (button_link(&format!("{}#set_price_list", view.here(&[("edit", name)])), "Edit")) " "
                (view.forms.button("remove_price_list", "Remove", &[("name", name)], Some(&format!("Remove the price list {name}?"))))
            }
        };
        row![
            name,
            format!("{} {} a {}", prices.fee, prices.currency, prices.period.name()),
            String::from(prices.per_million_queries),
            String::from(prices.per_gigabyte),
            String::from(prices.per_ranking_request),
            format!("{}%", prices.tax_percent),
            actions
        ]
    });
    let headings = ["Name", "Fee", "#Million queries", "#Gigabyte", "~#Ranking request", "~#Tax", "#_Actions"];
    html! {
        (card("Prices", table(headings, rows, "There is no price list.")))
        @if is_admin { (price_form(view, lists.iter().find(|list| Some(&*list.name) == view.get("edit")))) }
    }
}

fn price_form(view: &View, old: Option<&PriceList>) -> Markup {
    let form = view.forms.form("set_price_list");
    let value = |of: fn(&Prices) -> String| old.map(|old| of(&old.prices)).unwrap_or_default();
    let amounts = [
        ("prices.fee", "Fee for each period", value(|prices| prices.fee.into())),
        ("prices.per_million_queries", "A million steered queries", value(|prices| prices.per_million_queries.into())),
        ("prices.per_gigabyte", "A gigabyte delivered", value(|prices| prices.per_gigabyte.into())),
        ("prices.per_ranking_request", "A ranking request", value(|prices| prices.per_ranking_request.into())),
        ("prices.tax_percent", "Tax, in percent", value(|prices| prices.tax_percent.into())),
    ];
    let periods = [("month", "Month"), ("week", "Week"), ("day", "Day")];
    let title = old.map_or("Add a price list".into(), |old| format!("Edit {}", old.name));
    drawer(&title, form.is_kept() || old.is_some(), form.around(html! {
        (hidden(&[("_then", "/billing"), old.map_or(("is_new", "true"), |old| ("name", &old.name))]))
        .fields {
            @if old.is_none() { (form.text(named("name", "Name").example("Standard"))) }
            (form.text(named("prices.currency", "Currency").value(&value(|prices| prices.currency.to_string())).example("EUR")))
            (form.choice(named("prices.period", "Period").value(&value(|prices| prices.period.name().into())), &periods))
            @for (name, label, value) in &amounts { (form.text(named(name, label).value(value).example("0"))) }
        }
        @if let Some(old) = old {
            (form.base(&old.version))
            p.hint { "New prices hold from now. Each account on this list first gets an invoice at the old ones." }
            (form.flag(named("is_correction", "The old prices were a mistake: use the new ones for all that is not billed yet")))
        }
        (consequences::submit(view, &form, "Save"))
    }))
}

fn charges(Charges { currency, lines, subtotal, tax_percent, tax, total }: &Charges) -> Markup {
    let rows =
        lines.iter().map(|line| row![line.item, format!("{} {}", line.quantity, line.unit), line.price, line.amount]);
    html! {
        (table(["Item", "#Quantity", "#Price", "#Amount"], rows, "All its prices are 0."))
        dl.totals {
            dt { "Subtotal" } dd { (subtotal) }
            dt { "Tax at " (tax_percent) "%" } dd { (tax) }
            dt { b { "Total" } } dd { b { (total) " " (currency) } }
        }
    }
}

pub fn draft(view: &View, account: &Account) -> Result<Markup> {
    let Some(draft) = api::draft(&view.caller, OneAccount { account: account.id })?.draft else { return Ok(html! {}) };
    let question =
        format!("Bill {} for all until now? The invoice cannot be changed afterwards.", account.details.name);
    let values = [("_then", "/invoices/{number}"), ("base", &draft.from)];
    let tools = html! {
        @if view.caller.may(Permission::Admin) { (view.forms.button("invoice_now", "Invoice now", &values, Some(&question))) }
    };
    Ok(card_with(&format!("Not billed yet, since {}", date(&draft.from)), tools, charges(&draft.charges)))
}

pub fn invoice(view: &mut View) -> Result<Page> {
    let invoice = view.call(api::invoice, &[])?;
    let form = view.forms.form("mark_paid");
    let is_admin = view.caller.may(Permission::Admin);
    let document = &invoice.document;
    let body = html! {
        article.card.invoice {
            header { h2 { "Invoice " (invoice.number) } (payment_state(&invoice)) }
            .parties {
                div { p.hint { "From" } b { (document.provider) } p.lines { (document.provider_address) } }
                div { p.hint { "To" } b { (document.customer) } p.lines { (document.customer_address) } }
                dl {
                    dt { "Date" } dd { (date(&document.issued)) }
                    dt { "Period" } dd title={ (document.from) " to " (document.until) } { (period(document)) }
                    @if !document.reference.is_empty() { dt { "Reference" } dd { (document.reference) } }
                    @if let Some(paid) = &invoice.paid { dt { "Paid" } dd { (date(paid)) " " (invoice.payment_reference.as_deref().unwrap_or("")) } }
                }
            }
            (charges(&document.charges))
        }
        @if let Some(why) = &invoice.mail_error { p.banner.bad { "It has not been sent: " (why) } }
        @if let Some(time) = &invoice.mailed { p.hint.screen { "Sent by mail at " (format::time(time)) " UTC." } }
        @if is_admin && invoice.paid.is_none() {
            .screen { (card("Payment", form.around(html! {
                (confirmation(&format!("Mark invoice {} to {} as paid? That cannot be undone.", invoice.number, document.customer), "Mark as paid"))
                .row { (form.text(named("reference", "Its reference").example("optional"))) button.primary { "Mark as paid" } }
            }))) }
        }
    };
    let tools = html! {
        @if is_admin { (button_link(&format!("/accounts/{}", invoice.account), "Account")) }
        @if is_admin && view.caller.app.config.mail.is_some() { (view.forms.button("send_invoice", "Mail it again", &[], None)) }
        button.small type="button" data-print { "Print" }
    };
    Ok(Page::new(format!("Invoice {}", invoice.number), body).detail().tools(tools))
}
