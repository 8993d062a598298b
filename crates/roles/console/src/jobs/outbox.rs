//! Mail and webhooks wait in the database until they have been taken.

use nats::Turn;
use parking_lot::Mutex;
use rusqlite::{Connection, params};
use serde::Serialize;

use super::sending;
use crate::App;
use crate::clock::{self, DAY, HOUR, Seconds};
use crate::problem::{Problem, Result};
use crate::store::{Json, next_id, row, rows};

/// An invoice is tried for ever, unless it is refused for good.
const GIVE_UP_AFTER: Seconds = DAY;
const AT_ONCE: i64 = 20;

/// By channel, so that a stop does not send what is being sent.
static SENDING: [Mutex<()>; 2] = [Mutex::new(()), Mutex::new(())];

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Channel {
    Mail,
    Webhook,
}

pub struct Letter<'a> {
    pub channel: Channel,
    pub to: &'a str,
    pub subject: &'a str,
    pub body: &'a str,
    pub invoice: Option<i64>,
}

type Due = (i64, String, String, String, Option<i64>, Seconds, u32);

pub struct Failure {
    pub why: String,
    pub is_final: bool,
}

impl Letter<'_> {
    pub fn post(&self, db: &Connection) -> rusqlite::Result<()> {
        let insert = "INSERT INTO outbox (kind, recipient, subject, body, invoice, created, due, id) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?6, ?7)";
        db.execute(
            insert,
            params![
                Json(self.channel),
                self.to,
                self.subject,
                self.body,
                self.invoice,
                clock::now(),
                next_id(db, "outbox")?
            ],
        )
        .map(drop)
    }
}

/// It fails for as long as some letter waits to be tried again.
pub fn send_due(app: &App, channel: Channel) -> Result<()> {
    let _turn = SENDING[channel as usize].lock();
    let query = "SELECT id, recipient, subject, body, invoice, created, attempts FROM outbox WHERE due <= ? AND kind = ? ORDER BY invoice IS NOT NULL, due, id LIMIT ?";
    let due: Vec<Due> = app.db.read(|db| rows(db, query, params![clock::now(), Json(channel), AT_ONCE]))?;
    for (id, to, subject, body, invoice, created, attempts) in due {
        // Without the bus, an alert is better sent twice than not at all.
        if !matches!((app.turn(), invoice), (Turn::Mine, _) | (Turn::Unknown, None)) {
            continue;
        }
        let letter = Letter { channel, to: &to, subject: &subject, body: &body, invoice };
        let (result, now) = (sending::send(app, &letter, &format!("waypost.{created}.{id}")), clock::now());
        app.db.write_loosely(|db| match result {
            Ok(()) if invoice.is_some() => {
                db.execute("UPDATE outbox SET due = NULL, error = NULL, body = '', sent = ? WHERE id = ?", [now, id])
            }
            Err(Failure { why, is_final }) if invoice.is_some() || !is_final && now < created + GIVE_UP_AFTER => {
                let due = (!is_final).then(|| now + HOUR.min(2 << attempts.min(20)));
                db.execute(
                    "UPDATE outbox SET due = ?, error = ?, attempts = attempts + 1 WHERE id = ?",
                    params![due, why, id],
                )
            }
            result => {
                if let Err(Failure { why, .. }) = result {
                    tracing::warn!("gave up on sending {}: {}", input::printable(&subject), input::printable(&why));
                }
                db.execute("DELETE FROM outbox WHERE id = ?", [id])
            }
        })?;
    }
    let query = "SELECT error FROM outbox WHERE due IS NOT NULL AND kind = ? AND error IS NOT NULL LIMIT 1";
    let waiting: Option<(String,)> = app.db.read(|db| row(db, query, [Json(channel)]))?;
    waiting.map_or(Ok(()), |(why,)| Err(Problem::unavailable(format!("{why}; it is tried again"))))
}
