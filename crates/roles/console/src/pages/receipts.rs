//! Receipts, by which a form that is sent twice takes effect once.
//!
//! The first post claims a row in the database, does its work, and then stores its outcome there. A repeat finds the
//! row, waits for the outcome if need be, and is given that. The consoles of a cluster share the rows, and their log
//! decides which post was the first.
//!
//! An outcome may hold a secret, such as a new token. So it is encrypted, with a key that is derived from what only
//! the browser keeps. The database has a digest of that key, and cannot open what it stores.

use std::time::Duration;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use bus::Turn;
use data_encoding::BASE64;
use rusqlite::{Connection, params};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;

use crate::App;
use crate::clock::{self, DAY, MINUTE, Seconds};
use crate::problem::{Problem, Result};
use crate::store::row;

/// A receipt lasts as long as a session, after which that session's forms are refused anyway.
const LIFETIME: Seconds = 7 * DAY;
const MAX_OF_ONE_SENDER: i64 = 200;
const MAX_IN_ALL: i64 = 20_000;
/// A claim that is older than this, and has no outcome, is not waited for: its console may have crashed.
const MAX_CLAIM_AGE: Seconds = 2 * MINUTE;
const POLL_EVERY: Duration = Duration::from_millis(20);

/// A repeat that waits holds one of the console's threads, so only a few may.
static WAITING_REPEATS: Semaphore = Semaphore::const_new(16);

/// The place of one post's outcome.
pub struct Receipt {
    /// It can go in a URL, since it opens nothing without the session's secret.
    pub id: String,
    key: [u8; 32],
}

pub enum Claim<'a, T> {
    First(FirstPost<'a>),
    /// With the outcome of the first.
    Repeat(T),
}

/// The right to do a post's work. If it is dropped without an outcome, the same post can be tried again.
pub struct FirstPost<'a> {
    app: &'a App,
    receipt: &'a Receipt,
    /// How the claim was stored. It is `None` if that failed, and once there is an outcome.
    sharing: Option<Sharing>,
}

#[derive(Clone, Copy)]
enum Sharing {
    /// Other consoles have the row before the write returns.
    Ordered,
    /// They get it when the cluster is in reach again.
    Loose,
}

struct Stored {
    created: Seconds,
    sealed: Option<String>,
}

impl Receipt {
    /// `post` is all that tells one post from another, and includes its page's random token.
    pub fn of(session: &str, post: &impl Serialize) -> Result<Self> {
        let mut hasher = blake3::Hasher::new();
        serde_json::to_writer(&mut hasher, post).map_err(Problem::internal)?;
        Ok(Self::named(session, &hasher.finalize().to_hex()[..32]))
    }

    pub fn named(session: &str, id: &str) -> Self {
        let key = blake3::derive_key("Waypost console receipts", format!("{session} {id}").as_bytes());
        Self { id: id.into(), key }
    }

    /// The outcome, if the post has had one.
    pub fn outcome<T: DeserializeOwned>(&self, app: &App) -> Result<Option<T>> {
        let find = || app.db.read(|db| self.find(db)).map(|stored| stored.and_then(|stored| stored.sealed));
        let mut sealed = find()?;
        // Another console may have stored it a moment ago. A cluster that is out of reach has nothing to add.
        if sealed.is_none() && app.turn() != Turn::Unknown && app.db.catch_up().is_ok() {
            sealed = find()?;
        }
        sealed.map(|sealed| self.open(&sealed)).transpose()
    }

    /// `sender` is the user, or else the network. Each has a bounded share of the table.
    pub fn claim<'a, T: DeserializeOwned>(&'a self, app: &'a App, sender: &str) -> Result<Claim<'a, T>> {
        loop {
            let preferred = if app.turn() == Turn::Unknown { Sharing::Loose } else { Sharing::Ordered };
            let sharing = match write(app, preferred, |db| self.insert(db, sender)) {
                Ok((true, sharing)) => Some(sharing),
                Ok((false, _)) => match self.await_outcome(app)? {
                    Some(outcome) => return Ok(Claim::Repeat(outcome)),
                    None => continue,
                },
                // A drain must not depend on a database that is full or locked.
                Err(problem) => {
                    tracing::warn!("a form is taken with no guard against repeats: {}", problem.detail);
                    None
                }
            };
            return Ok(Claim::First(FirstPost { app, receipt: self, sharing }));
        }
    }

    /// Waits for the outcome of the first post. Returns `None` if that post fails.
    fn await_outcome<T: DeserializeOwned>(&self, app: &App) -> Result<Option<T>> {
        let unknown = || {
            Problem::conflict(
                "this form has been sent already, and what came of it is not known; look before you send it again",
            )
        };
        let permit = WAITING_REPEATS.try_acquire();
        loop {
            match app.db.read(|db| self.find(db))? {
                None => return Ok(None),
                Some(Stored { sealed: Some(sealed), .. }) => return self.open(&sealed).map(Some),
                Some(stored) if permit.is_err() || (clock::now() - stored.created).abs() > MAX_CLAIM_AGE => {
                    return Err(unknown());
                }
                Some(_) => std::thread::sleep(POLL_EVERY),
            }
        }
    }

    fn digest(&self) -> String {
        blake3::hash(&self.key).to_string()
    }

    fn find(&self, db: &Connection) -> rusqlite::Result<Option<Stored>> {
        let found = row(db, "SELECT created, sealed FROM receipts WHERE digest = ?", [self.digest()])?;
        Ok(found.map(|(created, sealed)| Stored { created, sealed }))
    }

    /// Says whether the row is new.
    fn insert(&self, db: &Connection, sender: &str) -> rusqlite::Result<bool> {
        if self.find(db)?.is_some() {
            return Ok(false);
        }
        let now = clock::now();
        db.execute(
            "DELETE FROM receipts WHERE created < ?1
                OR rowid IN (SELECT rowid FROM receipts WHERE sender = ?2 ORDER BY rowid DESC LIMIT -1 OFFSET ?3)
                OR rowid IN (SELECT rowid FROM receipts ORDER BY rowid DESC LIMIT -1 OFFSET ?4)",
            params![now - LIFETIME, sender, MAX_OF_ONE_SENDER - 1, MAX_IN_ALL - 1],
        )?;
        db.execute("INSERT INTO receipts VALUES (?, ?, ?, NULL)", params![self.digest(), sender, now])?;
        Ok(true)
    }

    fn cipher(&self) -> Result<RandomizedNonceKey> {
        RandomizedNonceKey::new(&AES_256_GCM, &self.key).map_err(Problem::internal)
    }

    fn seal(&self, outcome: &impl Serialize) -> Result<String> {
        let mut bytes = serde_json::to_vec(outcome).map_err(Problem::internal)?;
        let nonce = self.cipher()?.seal_in_place_append_tag(Aad::empty(), &mut bytes).map_err(Problem::internal)?;
        Ok(BASE64.encode(&[&nonce.as_ref()[..], &bytes].concat()))
    }

    fn open<T: DeserializeOwned>(&self, sealed: &str) -> Result<T> {
        let damaged = || Problem::internal("the receipt of a form is damaged");
        let mut bytes = BASE64.decode(sealed.as_bytes()).map_err(|_| damaged())?;
        let (nonce, rest) = bytes.split_first_chunk_mut::<NONCE_LEN>().ok_or_else(damaged)?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let json = self.cipher()?.open_in_place(nonce, Aad::empty(), rest).map_err(|_| damaged())?;
        serde_json::from_slice(json).map_err(Problem::internal)
    }
}

impl FirstPost<'_> {
    /// Stores the outcome, and says whether that worked. What is done stands either way.
    pub fn finish(mut self, outcome: &impl Serialize) -> bool {
        let Some(sharing) = self.sharing.take() else { return false };
        let stored = self.receipt.seal(outcome).and_then(|sealed| {
            let update = "UPDATE receipts SET sealed = ? WHERE digest = ?";
            write(self.app, sharing, |db| db.execute(update, [&sealed, &self.receipt.digest()]))
        });
        match stored {
            Ok((rows, _)) => rows > 0,
            Err(problem) => {
                tracing::warn!("the outcome of a form cannot be stored: {}", problem.detail);
                false
            }
        }
    }
}

impl Drop for FirstPost<'_> {
    fn drop(&mut self) {
        let Some(sharing) = self.sharing else { return };
        let release = |db: &Connection| db.execute("DELETE FROM receipts WHERE digest = ?", [self.receipt.digest()]);
        if let Err(problem) = write(self.app, sharing, release) {
            tracing::warn!("the claim of a form that failed cannot be given up: {}", problem.detail);
        }
    }
}

/// Returns what `work` does, and how its rows are shared. Logins and drains work while the cluster is out of reach, so
/// their receipts must too. Only this console then knows of them.
fn write<T>(app: &App, preferred: Sharing, work: impl Fn(&Connection) -> rusqlite::Result<T>) -> Result<(T, Sharing)> {
    if let Sharing::Ordered = preferred {
        match app.db.write(&work) {
            Ok(result) => return Ok((result, Sharing::Ordered)),
            Err(problem) if app.db.replica.is_none() => return Err(problem),
            Err(problem) => tracing::debug!("a receipt is shared later: {}", problem.detail),
        }
    }
    Ok((app.db.write_loosely(work)?, Sharing::Loose))
}

#[test]
fn an_outcome_opens_only_with_its_session_and_only_whole() {
    let receipt = Receipt::of("one session", &"a post").unwrap();
    let sealed = receipt.seal(&"waypost_secret").unwrap();
    assert_eq!(Receipt::named("one session", &receipt.id).open::<String>(&sealed).unwrap(), "waypost_secret");
    assert!(Receipt::named("another", &receipt.id).open::<String>(&sealed).is_err());
    assert!((0..sealed.len()).all(|length| receipt.open::<String>(&sealed[..length]).is_err()));
}
