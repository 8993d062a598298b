//! Invoices: one for each account and period.
//!
//! An invoice, the usage that it bills, the account's new `billed_until` and its mail are one transaction. Usage is
//! whatever the history has that no invoice has billed, so a figure that arrives late is on the next one.

use std::collections::HashMap;
use std::ops::Range;

use billing::{Charges, Prices, Usage};
use history::records::Span;
use protocol::Role;
use protocol::console::GetUsage;
use protocol::history::Settle;
use rusqlite::{Connection, params};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::outbox::{Channel, OutgoingMessage};
use crate::App;
use crate::account::{Account, InvoiceBy};
use crate::api::audit::{self, Actor};
use crate::clock::{self, DAY, Seconds};
use crate::problem::{Problem, Result};
use crate::store::{Json, row, rows};
use history::Metric;
use history::whole_of;

/// How far before its period an invoice looks for figures that came late.
const LATE_FIGURES_WINDOW: Seconds = 62 * DAY;

/// All that an invoice says. It never changes.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Document {
    pub issued: String,
    pub from: String,
    pub until: String,
    pub provider: String,
    pub provider_address: String,
    pub customer: String,
    pub customer_address: String,
    pub reference: String,
    pub usage: Usage,
    pub charges: Charges,
}

/// Where the billing of an account stands.
struct BillingState {
    /// The start of its next invoice.
    billed_until: Seconds,
    prices: Prices,
}

impl BillingState {
    /// The end of the period that the next invoice is in.
    fn period_end(&self) -> Seconds {
        self.prices.period.around(self.billed_until).end
    }
}

/// The whole amount of one metric on one day, including what earlier invoices have billed of it.
struct DayTotal {
    metric: &'static str,
    day: Seconds,
    amount: i64,
}

/// What an account has used that no invoice has billed.
struct Unbilled {
    usage: Usage,
    /// The days that the usage is from. Recording them marks it as billed.
    days: Vec<DayTotal>,
}

/// Issues an invoice for every period that has ended, as far as the history has been written.
pub fn close_periods(app: &App, now: Seconds) -> Result<()> {
    let _invoicing = app.invoicing.lock();
    let known_until = app.history()?.written_until()?.min(now);
    let has_ended = |state: &BillingState| state.period_end() <= known_until;
    let mut result = Ok(());
    for account in app.db.read(Account::all)? {
        // The state is read again within the transaction, since another console may have billed the period meanwhile.
        let close_period = |db: &Connection| {
            if let Some(state) = billing_state(db, &account)?.filter(has_ended) {
                issue(app, db, &account, &state, state.period_end())?;
            }
            Result::Ok(())
        };
        while app.db.read(|db| billing_state(db, &account))?.as_ref().is_some_and(has_ended) {
            // One account's fault does not hold up the others.
            if let Err(problem) = app.db.write(close_period) {
                result = Err(problem);
                break;
            }
        }
    }
    result
}

/// Returns once the history has all that has been counted. It comes before any invoice that is made ahead of time.
pub fn gather_usage(app: &App) -> Result<()> {
    app.node.ask(Settle { days: false })
}

/// Bills everything until now, ahead of the period's end, and returns the last invoice's number. It makes no invoice if
/// no time has passed, or if the account is not billed.
pub fn close_now(app: &App, account: i64, base: Option<&str>) -> Result<Option<i64>> {
    gather_usage(app)?;
    let _invoicing = app.invoicing.lock();
    app.db.write(|db| {
        let account = Account::read(db, account)?;
        let unbilled_from =
            billing_state(db, &account)?.map(|state| clock::text(state.billed_until)).unwrap_or_default();
        crate::api::version::check(base, &unbilled_from, "the account's invoices")?;
        bill_until_now(app, db, &account)
    })
}

/// Makes an invoice for each period, or part of one, that is not billed yet, and returns the number of the last. The
/// transaction that changes an account's prices does this first, so that the new ones hold for nothing that is past.
pub fn bill_until_now(app: &App, db: &Connection, account: &Account) -> Result<Option<i64>> {
    let now = clock::now();
    let mut last = None;
    while let Some(state) = billing_state(db, account)?.filter(|state| state.billed_until < now) {
        last = Some(issue(app, db, account, &state, now.min(state.period_end()))?);
    }
    Ok(last)
}

/// What the next invoice would say, if it were made now.
pub fn draft(app: &App, account: &Account) -> Result<Option<Document>> {
    app.db.read(|db| {
        let Some(state) = billing_state(db, account)? else { return Ok(None) };
        let span = state.billed_until..clock::now().clamp(state.billed_until + 1, state.period_end());
        let usage = unbilled(app, db, account.id, span.clone())?.usage;
        Ok(Some(document(app, account, &state.prices, span, usage)?))
    })
}

/// Starts to bill an account, unless it is billed already. What it used before now is free.
pub fn start_billing(app: &App, db: &Connection, account: i64) -> Result<()> {
    let now = clock::now();
    let start = "UPDATE accounts SET billed_until = ? WHERE id = ? AND billed_until IS NULL";
    if db.execute(start, [now, account])? > 0 {
        record_billed(db, account, unbilled(app, db, account, now..now + 1)?.days)?;
    }
    Ok(())
}

pub fn stop_billing(db: &Connection, account: i64) -> Result<()> {
    db.execute("UPDATE accounts SET billed_until = NULL WHERE id = ?", [account])?;
    Ok(())
}

/// Returns `None` for an account that is not billed.
fn billing_state(db: &Connection, account: &Account) -> Result<Option<BillingState>> {
    let query = "SELECT billed_until, prices FROM accounts JOIN price_lists ON name = terms ->> 'price_list'
        WHERE id = ? AND billed_until IS NOT NULL";
    Ok(row(db, query, [account.id])?.map(|(billed_until, Json(prices))| BillingState { billed_until, prices }))
}

fn unbilled(app: &App, db: &Connection, account: i64, span: Range<Seconds>) -> Result<Unbilled> {
    let days = Span {
        from: (span.start - LATE_FIGURES_WINDOW).max(0) / DAY * DAY,
        to: (span.end + DAY - 1) / DAY * DAY,
        step: DAY,
    };
    let mut day_totals = Vec::new();
    let mut sum_of = |metric: Metric| {
        let metric = metric.name();
        let query = "SELECT day, amount FROM billed WHERE account = ? AND metric = ? AND day >= ?";
        let billed: HashMap<Seconds, i64> = rows(db, query, params![account, metric, days.from])?.into_iter().collect();
        let used = highest_usage(app, metric, account, days)?;
        let mut sum = 0;
        for (day, amount) in (days.from..).step_by(DAY as usize).zip(used) {
            let not_billed = amount - billed.get(&day).unwrap_or(&0);
            if not_billed > 0 {
                sum += not_billed as u64;
                day_totals.push(DayTotal { metric, day, amount });
            }
        }
        Result::Ok(sum)
    };
    let usage = Usage {
        queries: sum_of(Metric::Queries)?,
        bytes: sum_of(Metric::EdgeBytes)?,
        ranking_requests: sum_of(Metric::RankingRequests)?,
    };
    Ok(Unbilled { usage, days: day_totals })
}

/// An account's usage on each day, by this console's history.
pub fn used(app: &App, metric: &str, account: i64, days: Span) -> Result<Vec<i64>> {
    let mut used = vec![0i64; days.steps()];
    for (_, points) in app.history()?.points(metric, &whole_of(account), days)? {
        used.iter_mut().zip(points).for_each(|(used, point)| *used = used.saturating_add(point.sum));
    }
    Ok(used)
}

/// The highest usage that any console has recorded for each day. Without ClickHouse each console has a history of its
/// own, and another console's may have fewer gaps.
fn highest_usage(app: &App, metric: &str, account: i64, days: Span) -> Result<Vec<i64>> {
    let mut most = used(app, metric, account, days)?;
    if app.records.clickhouse.is_some() {
        return Ok(most);
    }
    let bus = &app.node.bus;
    // A console that stays silent stops counting as live, so a later try does without it.
    for console in bus.roster().live_with_role(Role::Console).iter().filter(|node| *node != bus.node_name()) {
        let call = GetUsage { metric: metric.into(), account, days: [days.from, days.to] };
        for (most, theirs) in most.iter_mut().zip(app.node.ask_at(Some(console), call)?) {
            *most = theirs.max(*most);
        }
    }
    Ok(most)
}

fn record_billed(db: &Connection, account: i64, days: Vec<DayTotal>) -> Result<()> {
    for DayTotal { metric, day, amount } in days {
        db.execute("INSERT OR REPLACE INTO billed VALUES (?, ?, ?, ?)", params![account, metric, day, amount])?;
    }
    Ok(())
}

fn document(app: &App, account: &Account, prices: &Prices, span: Range<Seconds>, usage: Usage) -> Result<Document> {
    let details = account.details.clone();
    let too_large =
        || Problem::conflict(format!("the invoice of account {} has too many digits; check its prices", account.id));

    Ok(Document {
        issued: clock::text(clock::now()),
        from: clock::text(span.start),
        until: clock::text(span.end),
        provider: app.config.provider.name.clone(),
        provider_address: app.config.provider.address.clone(),
        customer: details.name,
        customer_address: details.address,
        reference: details.reference,
        usage,
        charges: prices.charges(span, usage).ok_or_else(too_large)?,
    })
}

/// Makes the account's next invoice, which runs until `end`. Returns its number.
fn issue(app: &App, db: &Connection, account: &Account, state: &BillingState, end: Seconds) -> Result<i64> {
    let span = state.billed_until..end;
    let Unbilled { usage, days } = unbilled(app, db, account.id, span.clone())?;
    let document = document(app, account, &state.prices, span.clone(), usage)?;
    let number = db.prepare("INSERT INTO invoices VALUES (NULL, ?, ?, ?)")?.insert(params![
        account.id,
        span.start,
        Json(&document)
    ])?;
    db.execute("UPDATE accounts SET billed_until = ? WHERE id = ?", [span.end, account.id])?;
    record_billed(db, account.id, days)?;
    let description = audit::accounts::of_invoice(db, number, |invoice| format!("Issued {invoice}"))?;
    audit::add(db, Actor::CONSOLE, "issue_invoice", &description)?;
    if account.details.invoice_by == InvoiceBy::Email && app.config.mail.is_some() {
        post(app, db, number, &document, &account.details.invoice_email)?;
    }
    Ok(number)
}

/// Puts an invoice in the outbox, as mail.
pub fn post(app: &App, db: &Connection, number: i64, document: &Document, to: &str) -> Result<()> {
    let Document {
        issued,
        from,
        until,
        provider,
        provider_address,
        customer,
        customer_address,
        reference,
        charges,
        ..
    } = document;
    let Charges { currency, lines, subtotal, tax_percent, tax, total } = charges;
    let line = |line: &billing::Line| {
        format!("{}: {} {} at {} = {}\n", line.item, line.quantity, line.unit, line.price, line.amount)
    };
    let reference = if reference.is_empty() { String::new() } else { format!("Your reference: {reference}\n") };
    let body = format!(
        "Invoice {number}, of {}\n\nFrom:\n{provider}\n{provider_address}\n\nTo:\n{customer}\n{customer_address}\n\n\
         {reference}Period: {from} to {until}\n\n{}\nSubtotal: {subtotal}\nTax at {tax_percent}%: {tax}\n\
         Total: {total} {currency}\n\nTo print it: {}/invoices/{number}\n",
        issued.get(..10).unwrap_or_default(),
        lines.iter().map(line).collect::<String>(),
        app.url,
    );
    let subject = format!("Invoice {number} from {}", input::printable(provider));
    Ok(OutgoingMessage { channel: Channel::Mail, to, subject: &subject, body: &body, invoice: Some(number) }
        .post(db)?)
}
