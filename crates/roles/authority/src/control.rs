//! The task that owns the [`State`]: it takes signals and requests from the bus, and plans from the node.

use std::time::{Duration, SystemTime};

use bus::{DrainRule, Inbox, Message, Reply, Request};
use check::Monitor;
use plan::Plan;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;
use wire::{Name, Rtype};

use crate::State;
use crate::drains::Store;
use crate::status::{Node, Reloads};

/// How many messages are taken before answers are brought up to date, so that a site's failure is one swap.
const BATCH: usize = 1024;
/// While an old plan is still held, or a new one waits.
const POLL: Duration = Duration::from_millis(10);

pub enum Command {
    Reload(Box<Plan>, oneshot::Sender<()>),
    Refused(String),
}

pub struct Control {
    state: State,
    store: Store,
    node: Node,
    monitor: Monitor,
    reloads: Reloads,
    /// Who waits for every first result, and who for the newest plan to be served.
    starting: Option<oneshot::Sender<()>>,
    reloading: Option<oneshot::Sender<()>>,
}

impl Control {
    pub fn new(state: State, store: Store, node: Node, monitor: Monitor, ready: oneshot::Sender<()>) -> Self {
        Self { state, store, node, monitor, reloads: Reloads::default(), starting: Some(ready), reloading: None }
    }

    /// Runs until the node drops its end of `commands`.
    pub async fn run(mut self, mut inbox: Inbox, mut commands: mpsc::Receiver<Command>) {
        self.monitor.run(self.state.checks());
        let mut messages = Vec::new();
        loop {
            self.settle();
            tokio::select! {
                _ = inbox.recv_many(&mut messages, BATCH) => {}
                command = commands.recv() => match command {
                    Some(command) => self.obey(command),
                    None => return,
                },
                () = tokio::time::sleep(POLL), if self.state.is_unsettled() => {}
            }
            for message in messages.drain(..) {
                match message {
                    Message::Signal(signal) => self.state.observe(signal),
                    Message::Request(Request::Status, reply) if reply.is_closed() => {}
                    Message::Request(request, reply) => {
                        self.settle();
                        let _ = reply.send(self.answer(request).await);
                    }
                }
            }
        }
    }

    fn settle(&mut self) {
        let served = self.state.settle(SystemTime::now());
        if let Some(done) = self.reloading.take_if(|_| served) {
            self.monitor.run(self.state.checks());
            self.reloads.applied += 1;
            self.reloads.last_error = None;
            let _ = done.send(());
        }
        if let Some(ready) = self.starting.take_if(|_| self.state.healths.awaited() == 0) {
            let _ = ready.send(());
        }
        let retired = self.state.take_retired();
        if !retired.is_empty() {
            // Freeing a large plan takes long enough to delay checks.
            spawn_blocking(move || drop(retired));
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Reload(plan, done) => {
                self.state.reload(*plan, SystemTime::now());
                self.reloading = Some(done);
                // A plan that need not wait replaces the old one's checks without running beside them.
                self.settle();
                self.monitor.run(self.state.checks());
            }
            Command::Refused(why) => {
                self.reloads.refused += 1;
                self.reloads.last_error = Some(why);
            }
        }
    }

    async fn answer(&mut self, request: Request) -> Result<Reply, String> {
        match request {
            Request::Status => Ok(Reply::Status(self.state.status(&self.node, &self.reloads))),
            Request::Explain { name, client, rtype } => {
                self.state.explain(&name, client, Rtype(rtype)).map(Reply::Explanation)
            }
            Request::Traffic(_) => Err("the authority does not analyse traffic".into()),
            Request::Drain(rule) => self.change_drains(rule, true).await,
            Request::Undrain(rule) => self.change_drains(rule, false).await,
        }
    }

    /// A change is on disk before it is in force.
    async fn change_drains(&mut self, mut rule: DrainRule, drain: bool) -> Result<Reply, String> {
        rule.service = rule.service.map(|name| Name::parse(&name).map_or(name, |name| name.to_string()));
        let (drains, store) = (self.state.drains_after(&rule, drain)?, self.store.clone());
        let drains =
            spawn_blocking(move || store.save(&drains).map(|()| drains)).await.map_err(|error| error.to_string())??;
        tracing::info!("{} {}", if drain { "drained" } else { "undrained" }, input::printable(&rule.to_string()));
        Ok(Reply::Drains(self.state.set_drains(drains, &rule, drain)))
    }
}
