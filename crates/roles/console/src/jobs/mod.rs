//! What the console does by itself, each on a thread of its own.

mod alerts;
mod hello_name;
pub mod invoicing;
pub mod outbox;
mod recorder;
mod sending;
mod smtp;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bus::Turn;
use outbox::Channel;
use parking_lot::{Condvar, Mutex};
use plan::revision::Revision;
use protocol::history::Settle;
use protocol::node::{CommitRevision, ShareDomainOwners};

use crate::problem::{Problem, Result};
use crate::store::count;
use crate::{App, clock, editing};

const INVOICE_EVERY: Duration = Duration::from_secs(60);
const AUDIT_EVERY: Duration = Duration::from_millis(500);
const RETRY_AFTER: Duration = Duration::from_secs(3);
const RETRY_INVOICES_AFTER: Duration = Duration::from_secs(10);
const SEND_EVERY: Duration = Duration::from_millis(500);
/// How long a stop waits for the last alerts to go.
const LAST_SENDING: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Shared {
    pub removals: Mutex<editing::removals::Watch>,
    is_stopping: Mutex<bool>,
    stop_begun: Condvar,
    pub recorder: Mutex<recorder::Recorder>,
    outbox: outbox::Targets,
}

impl Shared {
    pub fn stop(&self) {
        *self.is_stopping.lock() = true;
        self.stop_begun.notify_all();
    }

    /// False once the console is stopping.
    fn pause(&self, time: Duration) -> bool {
        let mut is_stopping = self.is_stopping.lock();
        self.stop_begun.wait_while_for(&mut is_stopping, |is_stopping| !*is_stopping, time);
        !*is_stopping
    }
}

pub struct Jobs(Arc<App>);

impl Jobs {
    pub fn start(app: &Arc<App>) -> io::Result<Self> {
        repeat(app, "history", |app| {
            let began = Instant::now();
            app.node.forget_stale_status();
            let mut recorder = app.jobs.recorder.lock();
            let result = recorder.turn(app);
            (result, recorder.pause_after(began.elapsed()))
        })?;
        repeat(app, "invoicing", |app| match app.turn() {
            Turn::Mine => {
                let result = make_invoices(app).and(app.trim_audit());
                let pause = if result.is_err() { RETRY_INVOICES_AFTER } else { INVOICE_EVERY };
                (result, pause)
            }
            _ => (app.lease.check().map_err(|why| Problem::unavailable(why.to_string())), SEND_EVERY),
        })?;
        repeat(app, "mail", |app| (outbox::send_due(app, Channel::Mail), SEND_EVERY))?;
        repeat(app, "webhook", |app| (outbox::send_due(app, Channel::Webhook), SEND_EVERY))?;
        repeat(app, "audit backlog", |app| {
            app.write_audit_backlog();
            (Ok(()), AUDIT_EVERY)
        })?;
        repeat(app, "plan", |app| {
            let _turn = app.editing.lock();
            let result = editing::current(app).and_then(|outline| share_plan(app, &outline.revision));
            let pause = if result.is_err() { RETRY_AFTER } else { INVOICE_EVERY };
            (result, pause)
        })?;
        if app.db.replica.is_some() {
            repeat(app, "accounts", |app| {
                let result = app.db.catch_up();
                // Trouble with the bus ends a lease by itself.
                let is_unfit = result.is_err() && app.turn() == Turn::Mine && app.db.catch_up().is_err();
                if is_unfit {
                    app.lease.abstain();
                }
                app.db.replica.iter().for_each(|replica| replica.await_change(result.is_err()));
                (result, Duration::ZERO)
            })?;
        }
        Ok(Self(app.clone()))
    }

    pub fn finish(self) {
        let Self(app) = self;
        app.jobs.stop();
        app.write_audit_backlog();
        let finished = app.jobs.recorder.lock().finish(&app);
        app.records.faults.note("history", finished.err().map(|problem| problem.detail));
        outbox::send_last(&app, LAST_SENDING);
    }
}

/// The history's last figure may be one node's, while another's earlier ones are still on their way. So the running
/// nodes first hand in all that they have counted.
fn make_invoices(app: &App) -> Result<()> {
    let now = clock::now();
    if app.db.read(|db| count(db, "FROM accounts WHERE billed_until IS NOT NULL", []))? > 0 {
        app.node.ask(Settle { days: false })?;
    }
    invoicing::close_periods(app, now)
}

/// For a cluster that the console has just joined, or that did not hear of its last revision.
fn share_plan(app: &App, revision: &Revision) -> Result<()> {
    if revision.number > 0 {
        app.node.ask(CommitRevision { revision: revision.clone().into() })?;
    }
    share_owners(app)
}

/// Each node counts usage under the account that has the name.
pub fn share_owners(app: &App) -> Result<()> {
    app.node.ask(ShareDomainOwners(app.owners()?.0.clone()))
}

/// `turn` also says how long to wait for the next.
fn repeat(app: &Arc<App>, job: &'static str, turn: fn(&Arc<App>) -> (Result<()>, Duration)) -> io::Result<()> {
    let app = app.clone();
    let mut pause = Duration::ZERO;
    let work = move || {
        while app.jobs.pause(pause) {
            let result;
            (result, pause) = turn(&app);
            if app.jobs.pause(Duration::ZERO) {
                app.records.faults.note(job, result.err().map(|problem| problem.detail));
            }
        }
    };
    net::Supervisor::of_process().thread(job, work).map(drop)
}
