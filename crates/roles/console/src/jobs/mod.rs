//! What the console does by itself, each on a thread of its own.

mod alerts;
pub mod invoicing;
pub mod outbox;
mod recorder;
mod sending;

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bus::ClusterRequest;
use nats::Turn;
use outbox::Channel;
use parking_lot::{Condvar, Mutex};
use plan::revision::Revision;

use crate::problem::Result;
use crate::{App, clock, editing};

const INVOICE_EVERY: Duration = Duration::from_secs(60);
const RETRY_AFTER: Duration = Duration::from_secs(3);
const SEND_EVERY: Duration = Duration::from_millis(500);
/// How long a stop waits for the last alerts to go.
const LAST_SENDING: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Shared {
    pub removals: Mutex<editing::removals::Watch>,
    is_stopping: (Mutex<bool>, Condvar),
    pub recorder: Mutex<recorder::Recorder>,
    /// Why each job fails, of those that do.
    pub faults: Mutex<BTreeMap<&'static str, String>>,
}

impl Shared {
    pub fn stop(&self) {
        *self.is_stopping.0.lock() = true;
        self.is_stopping.1.notify_all();
    }

    /// False once the console is stopping.
    fn pause(&self, time: Duration) -> bool {
        let mut is_stopping = self.is_stopping.0.lock();
        self.is_stopping.1.wait_while_for(&mut is_stopping, |is_stopping| !*is_stopping, time);
        !*is_stopping
    }

    /// Logs a job's failing and recovering, once each.
    fn note(&self, job: &'static str, fault: Option<String>) {
        let mut faults = self.faults.lock();
        match fault {
            Some(why) if faults.insert(job, why.clone()).is_none() => {
                tracing::warn!("the console's work on {job} fails: {}", input::printable(&why))
            }
            None if faults.remove(job).is_some() => tracing::info!("the console's work on {job} goes on"),
            _ => {}
        }
    }
}

pub struct Jobs(Arc<App>);

impl Jobs {
    pub fn start(app: &Arc<App>) -> io::Result<Self> {
        repeat(app, "history", |app| {
            let began = Instant::now();
            // A large plan is sampled less often, so that this takes a small share of a core.
            (
                app.jobs.recorder.lock().turn(app),
                Duration::from_secs(1).max(20 * began.elapsed()).min(Duration::from_secs(30)),
            )
        })?;
        repeat(app, "invoicing", |app| match app.turn() {
            Turn::Mine => (invoicing::close_periods(app, clock::now()).and(app.trim_audit()), INVOICE_EVERY),
            _ => (Ok(()), SEND_EVERY),
        })?;
        repeat(app, "mail", |app| (outbox::send_due(app, Channel::Mail), SEND_EVERY))?;
        repeat(app, "webhook", |app| (outbox::send_due(app, Channel::Webhook), SEND_EVERY))?;
        repeat(app, "plan", |app| {
            let _turn = app.editing.lock();
            let result = editing::current(app).and_then(|outline| share_plan(app, &outline.revision));
            let pause = if result.is_err() && app.lease.is_some() { RETRY_AFTER } else { INVOICE_EVERY };
            (result, pause)
        })?;
        if app.db.replica.is_some() {
            repeat(app, "accounts", |app| {
                let result = app.db.catch_up();
                // Trouble with the bus ends a lease by itself.
                let is_unfit = result.is_err() && app.turn() == Turn::Mine && app.db.catch_up().is_err();
                app.lease.iter().filter(|_| is_unfit).for_each(nats::Lease::abstain);
                app.db.replica.iter().for_each(|replica| replica.await_change(result.is_err()));
                (result, Duration::ZERO)
            })?;
        }
        Ok(Self(app.clone()))
    }

    pub fn finish(self) {
        let Self(app) = self;
        app.jobs.stop();
        let finished = app.jobs.recorder.lock().finish(&app);
        app.jobs.note("history", finished.err().map(|problem| problem.detail));
        let (sending, is_sent) = mpsc::channel::<()>();
        for channel in [Channel::Mail, Channel::Webhook] {
            let (app, sending) = (app.clone(), sending.clone());
            std::thread::spawn(move || drop((outbox::send_due(&app, channel), sending)));
        }
        drop(sending);
        let _ = is_sent.recv_timeout(LAST_SENDING);
    }
}

/// For a cluster that the console has just joined, or that did not hear of its last revision.
fn share_plan(app: &App, revision: &Revision) -> Result<()> {
    if app.lease.is_some() && revision.number > 0 {
        app.node.ask_cluster(ClusterRequest::Commit(revision.clone()))?;
    }
    share_owners(app)
}

/// Each node counts usage under the account that has the name.
pub fn share_owners(app: &App) -> Result<()> {
    if app.lease.is_some() {
        app.node.ask_cluster(ClusterRequest::Owners(app.owners()?.0.clone()))?;
    }
    Ok(())
}

/// `turn` also says how long to wait for the next.
fn repeat(app: &Arc<App>, job: &'static str, turn: fn(&Arc<App>) -> (Result<()>, Duration)) -> io::Result<()> {
    let (app, mut pause) = (app.clone(), Duration::ZERO);
    let work = move || {
        while app.jobs.pause(pause) {
            let result;
            (result, pause) = turn(&app);
            if app.jobs.pause(Duration::ZERO) {
                app.jobs.note(job, result.err().map(|problem| problem.detail));
            }
        }
    };
    std::thread::Builder::new().name(job.into()).spawn(work).map(drop)
}
