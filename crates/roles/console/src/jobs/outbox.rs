//! Mail and webhooks wait in the database until they have been taken.
//!
//! A target is the mail server, or one webhook. Each is served by a thread of its own, so one that hangs holds up no
//! other. A target that is down or throttles is left alone for a while, with all its messages. Such a pause is a row
//! of the outbox too, so it outlasts a restart and binds the other console.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bus::Turn;
use parking_lot::{Condvar, Mutex};
use rusqlite::{Connection, params};
use serde::Serialize;

use super::sending::{self, Failure, Scope};
use crate::App;
use crate::clock::{self, DAY, HOUR, MINUTE, Seconds};
use crate::problem::{Problem, Result};
use crate::store::{Json, next_id, row, rows};

/// An invoice is tried for ever, unless it is refused for good.
const GIVE_UP_AFTER: Seconds = DAY;
/// The longest pause between two tries of a message that is refused.
const LONGEST_MESSAGE_PAUSE: Seconds = HOUR;
/// The longest pause between two tries of a target that is down. It is short, since new alerts wait for it too.
const LONGEST_TARGET_PAUSE: Seconds = MINUTE;
/// A message that was given up counts as a fault for this long.
const LOSS_SHOWN_FOR: Seconds = HOUR;
const MAX_BUSY_TARGETS: usize = 64;
/// Selects the messages of a target, whose channel is `?1` and whose URL is `?2`.
const OF_TARGET: &str = "kind = ?1 AND (?2 IS NULL OR recipient = ?2)";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Channel {
    Mail,
    Webhook,
}

/// A mail, or a call to a webhook.
pub struct OutgoingMessage<'a> {
    pub channel: Channel,
    pub to: &'a str,
    pub subject: &'a str,
    pub body: &'a str,
    pub invoice: Option<i64>,
}

impl OutgoingMessage<'_> {
    pub fn post(&self, db: &Connection) -> rusqlite::Result<()> {
        let insert = "INSERT INTO outbox (kind, recipient, subject, body, invoice, created, due, id) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?6, ?7)";
        let id = next_id(db, "outbox")?;
        let values = params![Json(self.channel), self.to, self.subject, self.body, self.invoice, clock::now(), id];
        db.execute(insert, values)?;
        Ok(())
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Target {
    channel: Channel,
    /// The URL of a webhook. Mail has none, since it all goes to one server.
    url: Option<String>,
}

#[derive(Default)]
struct TargetState {
    /// A thread is sending to it.
    is_busy: bool,
    failures_in_a_row: u32,
    /// The last message that was given up, or the last error of the database.
    loss: Option<Loss>,
}

struct Loss {
    time: Seconds,
    why: String,
}

/// What this console knows of the targets that it has sent to.
#[derive(Default)]
pub struct Targets {
    states: Mutex<BTreeMap<Target, TargetState>>,
    became_idle: Condvar,
}

impl Targets {
    fn update<T>(&self, target: &Target, change: impl FnOnce(&mut TargetState) -> T) -> T {
        change(self.states.lock().entry(target.clone()).or_default())
    }

    /// Marks a target as busy. Returns false if it is busy already, or if too many others are.
    fn claim(&self, target: &Target) -> bool {
        let mut states = self.states.lock();
        let has_room = states.values().filter(|state| state.is_busy).count() < MAX_BUSY_TARGETS;
        let state = states.entry(target.clone()).or_default();
        let is_free = has_room && !state.is_busy;
        state.is_busy |= is_free;
        is_free
    }

    fn release(&self, target: &Target) {
        self.update(target, |state| state.is_busy = false);
        self.became_idle.notify_all();
    }

    fn note_loss(&self, target: &Target, why: String) {
        tracing::warn!("{}", input::printable(&why));
        self.update(target, |state| state.loss = Some(Loss { time: clock::now(), why }));
    }

    fn recent_loss(&self, channel: Channel, now: Seconds) -> Option<String> {
        let states = self.states.lock();
        let mut losses =
            states.iter().filter(|(target, _)| target.channel == channel).flat_map(|(_, state)| &state.loss);
        losses.find(|loss| now < loss.time + LOSS_SHOWN_FOR).map(|loss| loss.why.clone())
    }
}

/// A row of the outbox.
struct QueuedMessage {
    id: i64,
    to: String,
    subject: String,
    body: String,
    invoice: Option<i64>,
    created: Seconds,
    attempts: u32,
}

/// Starts sending to each target that has messages due. It fails while some message waits to be tried again, and for a
/// while after one was given up.
pub fn send_due(app: &Arc<App>, channel: Channel) -> Result<()> {
    start_due(app, channel)?;
    let query = "SELECT error FROM outbox WHERE due IS NOT NULL AND kind = ? AND error IS NOT NULL LIMIT 1";
    let last_error: Option<(String,)> = app.db.read(|db| row(db, query, [Json(channel)]))?;
    let fault = last_error.map(|(why,)| format!("{why}; it is tried again"));
    let fault = fault.or_else(|| app.jobs.outbox.recent_loss(channel, clock::now()));
    fault.map_or(Ok(()), |why| Err(Problem::unavailable(why)))
}

/// Sends what is due while the console stops. What has not gone within `timeout` waits for the next start.
pub fn send_last(app: &Arc<App>, timeout: Duration) {
    let deadline = Instant::now() + timeout;
    let targets = &app.jobs.outbox;
    // A thread that was just ending may have missed the last messages, so there is a second round.
    for _ in 0..2 {
        for channel in [Channel::Mail, Channel::Webhook] {
            if let Err(problem) = start_due(app, channel) {
                tracing::warn!("the last letters wait for the next start: {}", problem.detail);
            }
        }
        let is_any_busy = |states: &mut BTreeMap<Target, TargetState>| states.values().any(|state| state.is_busy);
        if targets.became_idle.wait_while_until(&mut targets.states.lock(), is_any_busy, deadline).timed_out() {
            return;
        }
    }
}

fn start_due(app: &Arc<App>, channel: Channel) -> Result<()> {
    if app.turn() == Turn::Theirs {
        return Ok(());
    }
    let now = clock::now();
    let query = "SELECT DISTINCT iif(?3, recipient, NULL) AS url FROM outbox WHERE kind = ?1 AND due <= ?2
        AND coalesce(url, '') NOT IN (SELECT recipient FROM outbox WHERE kind = 'pause' AND due > ?2)";
    let urls: Vec<(Option<String>,)> =
        app.db.read(|db| rows(db, query, params![Json(channel), now, channel == Channel::Webhook]))?;
    for (url,) in urls {
        let target = Target { channel, url };
        if app.jobs.outbox.claim(&target) {
            let sender = Sender { app: app.clone(), target };
            net::Supervisor::of_process().thread("outbox", move || sender.run()).map_err(Problem::internal)?;
        }
    }
    Ok(())
}

/// Sends one target's messages. The target counts as busy until this is dropped.
struct Sender {
    app: Arc<App>,
    target: Target,
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.app.jobs.outbox.release(&self.target);
    }
}

impl Sender {
    fn run(self) {
        if let Err(problem) = self.send_each() {
            self.app.jobs.outbox.note_loss(&self.target, format!("the outbox cannot be used: {}", problem.detail));
            // A message that was taken but could not be marked as delivered would otherwise be sent again at once.
            self.app.jobs.pause(Duration::from_secs(LONGEST_TARGET_PAUSE as u64));
        }
    }

    fn send_each(&self) -> Result<()> {
        while let Some(queued) = self.next_due()? {
            let QueuedMessage { id, to, subject, body, invoice, created, .. } = &queued;
            let message = OutgoingMessage { channel: self.target.channel, to, subject, body, invoice: *invoice };
            match sending::send(&self.app, &message, &format!("waypost.{created}.{id}")) {
                Ok(()) => self.mark_delivered(&queued)?,
                Err(Failure { why, scope: Scope::Target { retry_after } }) => {
                    return self.pause_target(&queued, &why, retry_after);
                }
                Err(Failure { why, scope: Scope::Message }) => {
                    let due = clock::now() + pause_after(queued.attempts, LONGEST_MESSAGE_PAUSE);
                    self.postpone(&queued, &why, due)?;
                }
                Err(Failure { why, scope: Scope::Final }) => self.give_up(&queued, &why)?,
            }
            self.app.jobs.outbox.update(&self.target, |state| state.failures_in_a_row = 0);
        }
        Ok(())
    }

    /// Alerts go before invoices.
    fn next_due(&self) -> Result<Option<QueuedMessage>> {
        let sends_invoices = match self.app.turn() {
            Turn::Mine => true,
            // Without the bus, an alert is better sent twice than not at all.
            Turn::Unknown => false,
            Turn::Theirs => return Ok(None),
        };
        let query = format!(
            "SELECT id, recipient, subject, body, invoice, created, attempts FROM outbox \
             WHERE {OF_TARGET} AND due <= ?3 AND (?4 OR invoice IS NULL) ORDER BY invoice IS NOT NULL, id LIMIT 1"
        );
        let values = params![Json(self.target.channel), self.target.url, clock::now(), sends_invoices];
        let found = self.app.db.read(|db| row(db, &query, values))?;
        Ok(found.map(|(id, to, subject, body, invoice, created, attempts)| QueuedMessage {
            id,
            to,
            subject,
            body,
            invoice,
            created,
            attempts,
        }))
    }

    /// An invoice's row stays, to tell when it was mailed.
    fn mark_delivered(&self, queued: &QueuedMessage) -> Result<()> {
        let mark_sent = "UPDATE outbox SET due = NULL, error = NULL, body = '', sent = ? WHERE id = ?";
        self.app.db.write_loosely(|db| match queued.invoice {
            Some(_) => db.execute(mark_sent, [clock::now(), queued.id]),
            None => db.execute("DELETE FROM outbox WHERE id = ?", [queued.id]),
        })?;
        Ok(())
    }

    fn postpone(&self, queued: &QueuedMessage, why: &str, due: Seconds) -> Result<()> {
        if queued.invoice.is_none() && queued.created + GIVE_UP_AFTER <= clock::now() {
            return self.give_up(queued, why);
        }
        let update = "UPDATE outbox SET due = ?, error = ?, attempts = attempts + 1 WHERE id = ?";
        self.app.db.write_loosely(|db| db.execute(update, params![due, why, queued.id])).map(drop)
    }

    fn give_up(&self, queued: &QueuedMessage, why: &str) -> Result<()> {
        let mark_refused = "UPDATE outbox SET due = NULL, error = ?, attempts = attempts + 1 WHERE id = ?";
        self.app.db.write_loosely(|db| match queued.invoice {
            Some(_) => db.execute(mark_refused, params![why, queued.id]),
            None => db.execute("DELETE FROM outbox WHERE id = ?", [queued.id]),
        })?;
        self.app.jobs.outbox.note_loss(&self.target, format!("gave up on sending {}: {why}", queued.subject));
        Ok(())
    }

    fn pause_target(&self, queued: &QueuedMessage, why: &str, retry_after: Option<Seconds>) -> Result<()> {
        let now = clock::now();
        let until = self.app.jobs.outbox.update(&self.target, |state| {
            let pause = pause_after(state.failures_in_a_row, LONGEST_TARGET_PAUSE);
            state.failures_in_a_row = state.failures_in_a_row.saturating_add(1);
            // `now` is rounded down, so a second is added to a time that the target has named.
            now + retry_after.map_or(pause, |asked| pause.max(asked.min(GIVE_UP_AFTER) + 1))
        });
        self.app.db.write_loosely(|db| {
            db.execute("DELETE FROM outbox WHERE kind = 'pause' AND due <= ?", [now])?;
            let insert = "INSERT INTO outbox (id, kind, recipient, subject, body, created, due) VALUES (?, 'pause', ?, '', '', ?, ?)";
            db.execute(insert, params![next_id(db, "outbox")?, self.target.url.as_deref().unwrap_or_default(), now, until])
        })?;
        self.postpone(queued, why, until)?;
        let expire = format!("DELETE FROM outbox WHERE {OF_TARGET} AND invoice IS NULL AND created <= ?3");
        let values = params![Json(self.target.channel), self.target.url, now - GIVE_UP_AFTER];
        let expired = self.app.db.write_loosely(|db| db.execute(&expire, values))?;
        if expired > 0 {
            self.app.jobs.outbox.note_loss(&self.target, format!("gave up on {expired} more after a day: {why}"));
        }
        Ok(())
    }
}

/// Two seconds, and twice as long after each further failure.
fn pause_after(earlier_failures: u32, longest: Seconds) -> Seconds {
    longest.min(2 << earlier_failures.min(20))
}
