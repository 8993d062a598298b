//! Invoices: one for each account and period.
//!
//! An invoice, the usage that it bills, the account's new `billed_until` and its mail are one transaction. Usage is
//! whatever the history has that no invoice has billed, so a figure that arrives late is on the next one.

use std::collections::HashMap;

use billing::{Charges, Prices, Usage};
use bus::{ConsoleRequest, NodeState, Reply, Request, Role};
use history::records::Span;
use rusqlite::{Connection, params};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::outbox::{Channel, OutgoingMessage};
use crate::App;
use crate::account::{Account, InvoiceBy};
use crate::api::audit::{self, Actor};
use crate::clock::{self, DAY, Seconds};
use crate::node::odd;
use crate::problem::{Problem, Result};
use crate::store::{Json, row, rows};
use history::Metric;
use history::whole_of;

const BILLED: [Metric; 3] = [Metric::Queries, Metric::EdgeBytes, Metric::RankingRequests];
/// How far before its period an invoice looks for figures that came late.
const LATE: Seconds = 62 * DAY;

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

/// Each metric and day, with its whole amount.
type Days = Vec<(&'static str, Seconds, i64)>;

pub fn close_periods(app: &App, now: Seconds) -> Result<()> {
    let _turn = app.invoicing.lock();
    let known_until = app.history()?.written_until()?.min(now);
    let mut result = Ok(());
    for account in app.db.read(Account::all)? {
        let close_one = |db: &Connection| match standing(db, &account)? {
            Some((start, prices)) if prices.period.around(start).end <= known_until => {
                issue(app, db, &account, (&prices, start..prices.period.around(start).end)).map(|_| true)
            }
            _ => Ok(false),
        };
        let is_due = |(start, prices): (Seconds, Prices)| prices.period.around(start).end <= known_until;
        while app.db.read(|db| standing(db, &account))?.is_some_and(is_due) {
            // One account's fault does not hold up the others.
            if let Err(problem) = app.db.write(close_one) {
                result = Err(problem);
                break;
            }
        }
    }
    result
}

/// Returns once the history has all that has been counted. It comes before any invoice that is made ahead of time.
pub fn gather_usage(app: &App) -> Result<()> {
    app.jobs.recorder.lock().catch_up(app)
}

/// Bills all until now, ahead of the period's end. Nothing if no time has passed, or the account is not billed.
pub fn close_now(app: &App, account: i64, base: Option<&str>) -> Result<Option<i64>> {
    gather_usage(app)?;
    let _turn = app.invoicing.lock();
    app.db.write(|db| {
        let account = Account::read(db, account)?;
        let unbilled_from = standing(db, &account)?.map(|(start, _)| clock::text(start)).unwrap_or_default();
        crate::api::version::check(base, &unbilled_from, "the account's invoices")?;
        bill_until_now(app, db, &account)
    })
}

/// Makes an invoice for each period, or part of one, that is not billed yet, and returns the number of the last. The
/// transaction that changes an account's prices does this first, so that the new ones hold for nothing that is past.
pub fn bill_until_now(app: &App, db: &Connection, account: &Account) -> Result<Option<i64>> {
    let now = clock::now();
    let mut last = None;
    while let Some((start, prices)) = standing(db, account)?.filter(|(start, _)| *start < now) {
        last = Some(issue(app, db, account, (&prices, start..now.min(prices.period.around(start).end)))?);
    }
    Ok(last)
}

/// What the next invoice would say, if it were made now.
pub fn draft(app: &App, account: &Account) -> Result<Option<Document>> {
    app.db.read(|db| {
        let Some((start, prices)) = standing(db, account)? else { return Ok(None) };
        let end = clock::now().clamp(start + 1, prices.period.around(start).end);
        Ok(Some(document(app, db, account, (&prices, start..end))?.0))
    })
}

/// Starts or ends an account's billing. What it used before the start is free.
pub fn set_billed(app: &App, db: &Connection, account: i64, is_billed: bool) -> Result<()> {
    let now = clock::now();
    if !is_billed {
        db.execute("UPDATE accounts SET billed_until = NULL WHERE id = ?", [account])?;
    } else if db
        .execute("UPDATE accounts SET billed_until = ? WHERE id = ? AND billed_until IS NULL", [now, account])?
        > 0
    {
        mark(db, account, unbilled(app, db, account, now..now + 1)?.1)?;
    }
    Ok(())
}

/// Since when it has not been billed, and at what prices.
fn standing(db: &Connection, account: &Account) -> Result<Option<(Seconds, Prices)>> {
    let query = "SELECT billed_until, prices FROM accounts JOIN price_lists ON name = terms ->> 'price_list'
        WHERE id = ? AND billed_until IS NOT NULL";
    Ok(row(db, query, [account.id])?.map(|(start, Json(prices))| (start, prices)))
}

fn unbilled(app: &App, db: &Connection, account: i64, span: std::ops::Range<Seconds>) -> Result<(Usage, Days)> {
    let days = Span { from: (span.start - LATE).max(0) / DAY * DAY, to: (span.end + DAY - 1) / DAY * DAY, step: DAY };
    let mut sums = [0; 3];
    let mut changed = Days::new();
    for (metric, sum) in BILLED.map(Metric::name).into_iter().zip(&mut sums) {
        let query = "SELECT day, amount FROM billed WHERE account = ? AND metric = ? AND day >= ?";
        let billed: HashMap<Seconds, i64> = rows(db, query, params![account, metric, days.from])?.into_iter().collect();
        let used = most_used(app, metric, account, days)?;
        for (day, used) in (days.from..).step_by(DAY as usize).zip(used) {
            if let more @ 1.. = used - billed.get(&day).unwrap_or(&0) {
                *sum += more as u64;
                changed.push((metric, day, used));
            }
        }
    }
    let [queries, bytes, ranking_requests] = sums;
    Ok((Usage { queries, bytes, ranking_requests }, changed))
}

/// On each day, by this console's history.
pub fn used(app: &App, metric: &str, account: i64, days: Span) -> Result<Vec<i64>> {
    let mut used = vec![0i64; days.steps()];
    for (_, points) in app.history()?.points(metric, &whole_of(account), days)? {
        used.iter_mut().zip(points).for_each(|(used, point)| *used = used.saturating_add(point.sum));
    }
    Ok(used)
}

/// Without ClickHouse each console has a history of its own, and another's may lack less.
fn most_used(app: &App, metric: &str, account: i64, days: Span) -> Result<Vec<i64>> {
    let mut most = used(app, metric, account, days)?;
    let members = app.node.bus.members().filter(|_| app.records.clickhouse.is_none());
    let consoles = members
        .iter()
        .flat_map(|all| all.iter())
        .filter(|node| node.roles.contains(&Role::Console) && node.state == NodeState::Live);
    for node in consoles {
        let request =
            Request::Console(ConsoleRequest::Usage { metric: metric.into(), account, days: [days.from, days.to] });
        // A console that stays silent stops counting as live, so a later try does without it.
        let Reply::Console(theirs) = app.node.ask(request.at(Some(&node.name)))? else { return Err(odd()) };
        most.iter_mut().enumerate().for_each(|(day, most)| *most = theirs[day].as_i64().unwrap_or(0).max(*most));
    }
    Ok(most)
}

fn mark(db: &Connection, account: i64, days: Days) -> Result<()> {
    for (metric, day, amount) in days {
        db.execute("INSERT OR REPLACE INTO billed VALUES (?, ?, ?, ?)", params![account, metric, day, amount])?;
    }
    Ok(())
}

fn document(
    app: &App,
    db: &Connection,
    account: &Account,
    (prices, span): (&Prices, std::ops::Range<Seconds>),
) -> Result<(Document, Days)> {
    let (usage, days) = unbilled(app, db, account.id, span.clone())?;
    let details = account.details.clone();
    let too_large =
        || Problem::conflict(format!("the invoice of account {} has too many digits; check its prices", account.id));

    let document = Document {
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
    };
    Ok((document, days))
}

fn issue(
    app: &App,
    db: &Connection,
    account: &Account,
    (prices, span): (&Prices, std::ops::Range<Seconds>),
) -> Result<i64> {
    let (document, days) = document(app, db, account, (prices, span.clone()))?;
    let number = db.prepare("INSERT INTO invoices VALUES (NULL, ?, ?, ?)")?.insert(params![
        account.id,
        span.start,
        Json(&document)
    ])?;
    db.execute("UPDATE accounts SET billed_until = ? WHERE id = ?", [span.end, account.id])?;
    mark(db, account.id, days)?;
    let description = audit::accounts::of_invoice(db, number, |invoice| format!("Issued {invoice}"))?;
    audit::add(db, Actor::CONSOLE, "issue_invoice", &description)?;
    if account.details.invoice_by == InvoiceBy::Email && app.config.mail.is_some() {
        post(app, db, (number, &document), &account.details.invoice_email)?;
    }
    Ok(number)
}

pub fn post(app: &App, db: &Connection, (number, document): (i64, &Document), to: &str) -> Result<()> {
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
