//! The task that owns the [`Steering`]: it takes signals and requests from the bus, and plans from the node.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use bus::{Bus, DrainRule, Forwarded, Inbox, Message, Notice, Reply, Request, SharedPins};
use check::{Assignment, Monitor};
use plan::Plan;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;
use wire::{Name, Rtype, Transport};

use crate::answering::forward::{self, ZoneSigning};
use crate::answering::snapshot::Generation;
use crate::reports;
use crate::reports::status::{Node, Reloads, status};
use crate::steering::drains::Store;
use crate::{DrainChange, Drains, KnownHealth, Responder, Steering, Stores};

/// How many messages are taken before answers are brought up to date, so that a site's failure is one swap.
const BATCH: usize = 1024;
/// While an old plan is still held, or a new one waits.
const POLL: Duration = Duration::from_millis(10);
/// Otherwise: how often the workers' observations are taken, and pins are sent to disk.
const TICK: Duration = Duration::from_millis(100);
/// How often the servers behind are asked whether they have begun to sign.
const SIGNING_EVERY: Duration = Duration::from_secs(60);

pub enum Command {
    Reload(Box<Plan>, oneshot::Sender<()>),
    Refused(String),
    StopStoring(oneshot::Sender<()>),
    Health(oneshot::Sender<Vec<KnownHealth>>),
}

pub struct Control {
    steering: Steering,
    store: Store,
    node: Node,
    /// Absent on a node that answers no queries.
    monitor: Option<Monitor>,
    bus: Bus,
    /// In a cluster.
    delegate: Option<Responder>,
    /// Absent once the data folder has been let go.
    stores: Option<Stores>,
    reloads: Reloads,
    /// Who waits for every first result, and who for the newest plan to be served.
    starting: Option<oneshot::Sender<()>>,
    reloading: Option<oneshot::Sender<()>>,
}

impl Control {
    pub fn new(
        steering: Steering,
        (store, stores): (Store, Stores),
        node: Node,
        (monitor, bus, delegate): (Option<Monitor>, Bus, Option<Responder>),
        ready: oneshot::Sender<()>,
    ) -> Self {
        Self {
            steering,
            store,
            stores: Some(stores),
            node,
            monitor,
            bus,
            delegate,
            reloads: Reloads::default(),
            starting: Some(ready),
            reloading: None,
        }
    }

    /// Runs until the node drops its end of `commands`.
    pub async fn run(mut self, mut inbox: Inbox, mut commands: mpsc::Receiver<Command>) {
        self.follow_plan();
        let mut messages = Vec::new();
        loop {
            self.settle();
            tokio::select! {
                // A new plan first: a probe's first results for it may be waiting too.
                biased;
                command = commands.recv() => match command {
                    Some(Command::Reload(plan, done)) => self.reload(*plan, done),
                    Some(Command::Refused(why)) => (self.reloads.refused, self.reloads.last_error) = (self.reloads.refused + 1, Some(why)),
                    Some(Command::StopStoring(done)) => {
                        self.settle();
                        if let Some(finish) = self.stores.take().map(|stores| stores.finish(&self.steering)) {
                            spawn_blocking(move || {
                                finish();
                                drop(done);
                            });
                        }
                    }
                    Some(Command::Health(reply)) => drop(reply.send(self.steering.health().known())),
                    None => return,
                },
                _ = inbox.recv_many(&mut messages, BATCH) => {}
                () = tokio::time::sleep(if self.steering.is_unsettled() { POLL } else { TICK }) => {}
            }
            for message in messages.drain(..) {
                match message {
                    Message::Signals(signals) => signals.into_iter().for_each(|signal| self.steering.observe(signal)),
                    Message::Tasks(_) | Message::Notice(_) => {}
                    Message::Request(Request::Status, reply) if reply.is_closed() => {}
                    Message::Request(Request::Documents(documents), reply) => {
                        let keeper = self.node.keeper.clone();
                        tokio::spawn(
                            async move { reply.send(Ok(Reply::Untaken(keeper.take(documents).await))).is_ok() },
                        );
                    }
                    Message::Request(request, reply) => {
                        self.settle();
                        let _ = reply.send(self.answer(request).await);
                    }
                }
            }
        }
    }

    fn settle(&mut self) {
        if self.monitor.is_none() {
            self.steering.stop_awaiting_checks();
        }
        let served = self.steering.settle(SystemTime::now());
        if let Some(done) = self.reloading.take_if(|_| served) {
            self.follow_plan();
            self.reloads.applied += 1;
            self.reloads.last_error = None;
            let _ = done.send(());
        }
        let mut output = self.steering.take_output();
        self.stores.iter_mut().for_each(|stores| stores.add(&mut output, &self.steering));
        self.bus.assign(output.tasks);
        if !output.shared.is_empty() {
            let replaces = output.shared.iter().any(|pin| pin.kind == bus::Pinning::Replacing);
            let recovery = if replaces { self.steering.recovery() } else { Duration::ZERO };
            let pins = output.shared.iter().map(|pin| (pin.record, pin.is_of_shard, pin.kind)).collect();
            self.bus.notify(Notice::Pins(SharedPins { pins, at: std::time::Instant::now(), recovery }));
        }
        if output.coverage_changed {
            self.run_checks();
        }
        if let Some(ready) = self.starting.take_if(|_| self.steering.health().awaited() == 0) {
            let _ = ready.send(());
        }
        // Before the first results a spare might be given away.
        if self.starting.is_none() && self.steering.take_has_new_lineups() {
            for offer in reports::offers(self.steering.view()) {
                self.node.keeper.offer(offer.zone, offer.records);
            }
        }
        let retired = self.steering.take_retired();
        if !retired.is_empty() {
            // Freeing a large plan takes long enough to delay checks.
            spawn_blocking(move || drop(retired));
        }
    }

    fn reload(&mut self, plan: Plan, done: oneshot::Sender<()>) {
        self.steering.reload(plan, SystemTime::now());
        self.reloading = Some(done);
        // A plan that need not wait replaces the old one's checks without running beside them.
        self.settle();
        self.run_checks();
    }

    fn run_checks(&mut self) {
        if let Some(monitor) = &mut self.monitor {
            let from_any_address =
                |check: &Arc<plan::Check>| Assignment { check: check.clone(), sources: Arc::default() };
            monitor.run(self.steering.checks().map(from_any_address));
        }
    }

    fn follow_plan(&mut self) {
        self.run_checks();
        if self.monitor.is_some() && self.steering.plan().forwards.iter().any(|forward| forward.has_services) {
            tokio::spawn(watch_for_signing(Arc::downgrade(self.steering.generation())));
        }
    }

    async fn answer(&mut self, request: Request) -> Result<Reply, String> {
        match request {
            Request::Status => Ok(Reply::Status(status(self.steering.view(), &self.node, &self.reloads))),
            Request::Explain { name, client, resolver, rtype } => self
                .steering
                .explain(&name, client, resolver, Rtype(rtype))
                .map(Reply::Explanation)
                .map_err(|error| error.to_string()),
            Request::Preview(queries) => Ok(Reply::Preview(self.steering.preview(&queries))),
            Request::Traffic(_)
            | Request::Resolver
            | Request::Cache(_)
            | Request::Edge(_)
            | Request::Edges(_)
            | Request::At(..)
            | Request::Cluster(_)
            | Request::Documents(_)
            | Request::Page(_)
            | Request::Node(_)
            | Request::Audit(_)
            | Request::Console(_) => Err("that is for another role".into()),
            Request::Drain(rule) => self.change_drains(rule, DrainChange::Drain).await,
            Request::Undrain(rule) => self.change_drains(rule, DrainChange::Undrain).await,
            Request::SetDrains(rules) => {
                let [drains, exceptions] = rules.map(|rules| {
                    rules.into_iter().filter(|rule| rule.server.is_some() != rule.site.is_some()).collect()
                });
                let drains = self.saved(Drains { drains, exceptions }).await?;
                self.steering.replace_drains(drains);
                Ok(Reply::Done)
            }
            Request::Answer(Forwarded { query, source, is_tcp }) => {
                let (transport, mut reply) = if is_tcp {
                    (Transport::Tcp, vec![0; wire::MAX_TCP_LEN])
                } else {
                    (Transport::Udp, vec![0; wire::MAX_UDP_LEN])
                };
                let len = self
                    .delegate
                    .as_mut()
                    .and_then(|it| listen::Responder::respond(it, &query, source, transport, &mut reply).reply_len());
                reply.truncate(len.ok_or("there is no answer to that")?);
                Ok(Reply::Answer(reply))
            }
        }
    }

    fn saved(&self, drains: Drains) -> impl Future<Output = Result<Drains, String>> + use<> {
        let store = self.store.clone();
        async move {
            spawn_blocking(move || store.save(&drains).map(|()| drains).map_err(|error| error.to_string()))
                .await
                .map_err(|error| error.to_string())?
        }
    }

    /// A change is on disk before it is in force.
    async fn change_drains(&mut self, mut rule: DrainRule, change: DrainChange) -> Result<Reply, String> {
        rule.service = rule.service.map(|name| Name::parse(&name).map_or(name, |name| name.to_string()));
        let drains = self.saved(self.steering.drains_after(&rule, change).map_err(|error| error.to_string())?).await?;
        tracing::info!(
            "{} {}",
            if change == DrainChange::Drain { "drained" } else { "undrained" },
            input::printable(&rule.to_string())
        );
        Ok(Reply::Drains(self.steering.set_drains(drains, &rule, change)))
    }
}

/// For as long as the plan is in use.
async fn watch_for_signing(generation: Weak<Generation>) {
    loop {
        tokio::time::sleep(SIGNING_EVERY).await;
        let Some(generation) = generation.upgrade() else { return };
        for ZoneSigning { position, is_signed } in forward::signed_zones(&generation.plan).await {
            let zone = &generation.plan.forwards[position].zone;
            match is_signed.filter(|signed| generation.set_signed(position, *signed)) {
                Some(true) => tracing::error!(
                    "zone `{zone}` is now signed behind, so its services are forwarded too; {}",
                    zone::SIGNED_WAY_OUT
                ),
                Some(false) => tracing::info!("zone `{zone}` is no longer signed, so its services answer again"),
                None => {}
            }
        }
    }
}
