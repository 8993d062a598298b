//! The task that owns [`Steering`]. It takes signals from the bus, and runs the jobs that the rest of the role gives it.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bus::Bus;
use check::{Assignment, Monitor, SiteMonitor};
use listen::{Activity, Responder as _};
use net::Spawner;
use plan::Plan;
use protocol::{CallError, Forwarded, Selection, Signal, Status};
use tokio::sync::{Notify, mpsc, oneshot, watch};
use wire::Transport;

use crate::answering::signing_behind::watch_for_signing;
use crate::discovering::Discovery;
use crate::reports::status;
use crate::sharing::pins::PinQueue;
use crate::zones::Zones;
use crate::{CheckDuty, Responder, Steering, Stores};

/// How many batches of signals are taken before answers are brought up to date, so that a site's failure is one swap.
const MAX_BATCHES_AT_ONCE: usize = 1024;
/// How many jobs may wait. Past this, whoever has one waits to add it.
const MAX_JOBS: usize = 1024;
/// How often the task looks while an old plan is still held, or a new one waits.
const POLL: Duration = Duration::from_millis(10);
/// How often it looks otherwise, to take the workers' observations and send pins to disk.
const TICK: Duration = Duration::from_millis(100);

type Job = Box<dyn FnOnce(&mut Control) + Send>;

/// The way to the control task.
#[derive(Clone)]
pub struct ControlHandle {
    jobs: mpsc::Sender<Job>,
    changed_shifts: Arc<Notify>,
}

impl ControlHandle {
    /// Runs `job` on the control task, with answers brought up to date before and after. It must not block, since
    /// failovers wait meanwhile.
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Control) -> T + Send + 'static,
    ) -> Result<T, CallError> {
        let (caller, result) = oneshot::channel();
        let job = move |control: &mut Control| {
            if !caller.is_closed() {
                let _unless_caller_has_gone = caller.send(job(control));
            }
        };
        self.jobs.send(Box::new(job)).await.map_err(|_| CallError::Stopping)?;
        result.await.map_err(|_| CallError::Stopping)
    }

    /// Returns when steering has changed a shift by itself since the last call. It is for one caller.
    pub async fn shift_changed(&self) {
        self.changed_shifts.notified().await;
    }
}

/// What only a node that answers queries has.
pub struct Answering {
    pub addresses: Vec<SocketAddr>,
    pub activity: Arc<Activity>,
    pub zones: Arc<Zones>,
    pub monitor: Monitor,
    /// Answers the queries that other authorities pass on.
    pub delegate: Responder,
    pub pins_to_share: PinQueue,
}

pub struct Control {
    steering: Steering,
    answering: Option<Answering>,
    /// Absent on a node that has no probe.
    probe: Option<SiteMonitor>,
    /// The sites at which the cluster's members have probes.
    probe_sites: watch::Receiver<BTreeSet<Arc<str>>>,
    /// Absent once the data folder has been let go.
    stores: Option<Stores>,
    discovery: Discovery,
    bus: Bus,
    tasks: Spawner,
    /// Whoever waits for every host's first lookup and every check's first result after the start.
    awaits_first_results: Option<oneshot::Sender<()>>,
    /// Whoever waits for the newest plan to be served.
    awaits_new_plan: Option<oneshot::Sender<()>>,
    changed_shifts: Arc<Notify>,
}

impl Control {
    /// Also returns what tells that every check has a first result.
    pub fn start(
        steering: Steering,
        stores: Stores,
        answering: Option<Answering>,
        probe: Option<SiteMonitor>,
        discovery: &Discovery,
        bus: &Bus,
        tasks: &Spawner,
    ) -> (ControlHandle, oneshot::Receiver<()>) {
        let (job_sender, jobs) = mpsc::channel(MAX_JOBS);
        let (awaits_first_results, first_results) = oneshot::channel();
        let handle = ControlHandle { jobs: job_sender, changed_shifts: Arc::default() };
        let control = Self {
            steering,
            answering,
            probe,
            probe_sites: watch_probe_sites(bus),
            stores: Some(stores),
            discovery: discovery.clone(),
            bus: bus.clone(),
            tasks: tasks.clone(),
            awaits_first_results: Some(awaits_first_results),
            awaits_new_plan: None,
            changed_shifts: handle.changed_shifts.clone(),
        };
        tasks.spawn("steering", control.run(jobs, bus.signals().take_receiver()));
        (handle, first_results)
    }

    pub fn steering(&mut self) -> &mut Steering {
        &mut self.steering
    }

    /// Takes a new plan. The receiver tells when that is being served.
    pub fn reload(&mut self, plan: Plan) -> oneshot::Receiver<()> {
        let (awaits_new_plan, served) = oneshot::channel();
        self.steering.reload(plan, self.bus.clock().now());
        self.awaits_new_plan = Some(awaits_new_plan);
        served
    }

    pub fn status(&mut self, selection: &Selection) -> Status {
        let serving = self.answering.as_ref().map(|answering| status::Serving {
            addresses: &answering.addresses,
            activity: &answering.activity,
            zones: &answering.zones,
        });
        let mut status = status::status(self.steering.view(), serving, selection);
        self.discovery.add_to_status(&mut status, selection);
        status
    }

    /// The response to a query that another authority has passed on, if it gets one at once.
    pub fn answer(&mut self, forwarded: &Forwarded) -> Option<Vec<u8>> {
        let transport = if forwarded.is_tcp { Transport::Tcp } else { Transport::Udp };
        let mut response = vec![0; if forwarded.is_tcp { wire::MAX_TCP_LEN } else { wire::MAX_UDP_LEN }];
        let delegate = &mut self.answering.as_mut()?.delegate;
        let length = delegate.respond(&forwarded.query, forwarded.source, transport, &mut response).reply_len()?;
        response.truncate(length);
        Some(response)
    }

    /// Stops storing latencies, pins and health. The returned function blocks until all so far is on disk.
    pub fn take_last_writing(&mut self) -> Option<impl FnOnce() + use<>> {
        Some(self.stores.take()?.finish(&self.steering))
    }

    async fn run(mut self, mut jobs: mpsc::Receiver<Job>, mut signals: mpsc::Receiver<Vec<Signal>>) {
        self.follow_plan();
        let mut batches = Vec::new();
        loop {
            self.settle();
            let pause = if self.steering.is_unsettled() { POLL } else { TICK };
            let mut job = None;
            tokio::select! {
                biased;
                1.. = signals.recv_many(&mut batches, MAX_BATCHES_AT_ONCE) => {}
                Some(first) = jobs.recv() => job = Some(first),
                () = tokio::time::sleep(pause) => {}
            }
            for signal in batches.drain(..).flatten() {
                self.steering.observe(signal);
            }
            // A job that waits gets its turn after each round of signals, so that neither can starve the other.
            if let Some(job) = job.or_else(|| jobs.try_recv().ok()) {
                self.settle();
                job(&mut self);
            }
        }
    }

    /// Brings answers up to date, and sends on what that has produced.
    fn settle(&mut self) {
        if self.answering.is_none() {
            self.steering.stop_awaiting_checks();
        }
        if self.probe_sites.has_changed().unwrap_or(false) {
            self.steering.set_probe_sites(self.probe_sites.borrow_and_update().clone());
        }
        self.discovery.hand_over_news(&mut self.steering);
        let serves_newest_plan = self.steering.settle(self.bus.clock().now());
        if serves_newest_plan && let Some(waiter) = self.awaits_new_plan.take() {
            self.follow_plan();
            let _unless_waiter_has_gone = waiter.send(());
        }

        let mut output = self.steering.take_output();
        if let Some(stores) = &mut self.stores {
            stores.add(&mut output, &self.steering);
        }
        if output.has_changed_shift {
            self.changed_shifts.notify_one();
        }
        self.bus.signals().assign(output.tasks);
        self.assign_checks(&output.checks);
        self.discovery.want_hosts(output.hosts);
        if self.steering.health().awaited() == 0
            && self.awaits_first_results.is_some()
            && !self.steering.awaits_hosts()
            && let Some(waiter) = self.awaits_first_results.take()
        {
            let _unless_waiter_has_gone = waiter.send(());
        }
        if let Some(answering) = &self.answering {
            answering.pins_to_share.add(output.shared, &self.steering, &self.bus);
            // Before the first results, secondaries might be given a spare that is not needed.
            if self.awaits_first_results.is_none() {
                self.steering.take_offers(|offer| answering.zones.offer(offer.zone, offer.records));
            }
        }

        let retired = self.steering.take_retired();
        if !retired.is_empty() {
            // Freeing a large plan takes long enough to delay checks.
            net::in_background(move || drop(retired));
        }
    }

    fn assign_checks(&mut self, duties: &[CheckDuty]) {
        if duties.is_empty() {
            return;
        }
        if let Some(answering) = &mut self.answering {
            let from_any_address = |duty: &CheckDuty| assignment(duty, None, duty.is_uncovered.then(Arc::default));
            answering.monitor.assign(&duties.iter().map(from_any_address).collect::<Vec<_>>());
        }
        if let Some(SiteMonitor { monitor, sources }) = &mut self.probe {
            monitor.assign(&duties.iter().flat_map(|duty| probe_assignments(duty, sources)).collect::<Vec<_>>());
        }
    }

    /// Starts what a plan that has just begun to be served needs.
    fn follow_plan(&mut self) {
        if self.answering.is_some() && self.steering.plan().forwards.iter().any(|forward| forward.has_services) {
            let generation = Arc::downgrade(self.steering.generation());
            self.tasks.spawn("watching of the servers behind", watch_for_signing(generation));
        }
    }
}

fn assignment(duty: &CheckDuty, site: Option<Arc<str>>, sources: Option<Arc<[IpAddr]>>) -> Assignment {
    Assignment { check: duty.check.clone(), site, sources, customer: duty.customer }
}

/// What a probe with these sites is to do about a duty. It makes a check with `from` once for each site that has a
/// vote. Any other check it makes once, from the first of its sites at which that is wanted.
fn probe_assignments(duty: &CheckDuty, sites: &HashMap<Arc<str>, Arc<[IpAddr]>>) -> Vec<Assignment> {
    if duty.check.voting.is_none() {
        return vec![assignment(duty, None, duty.sites.iter().find_map(|site| sites.get(site)).cloned())];
    }
    let of_site = |(site, sources): (&Arc<str>, &Arc<[IpAddr]>)| {
        assignment(duty, Some(site.clone()), duty.sites.contains(site).then(|| sources.clone()))
    };
    sites.iter().map(of_site).collect()
}

/// Members that are away count too, so that all nodes choose the same sites whichever of them each can reach.
fn watch_probe_sites(bus: &Bus) -> watch::Receiver<BTreeSet<Arc<str>>> {
    let (sender, receiver) = watch::channel(BTreeSet::new());
    bus.roster().on_change(move |members| {
        let sites = members.iter().flat_map(|member| &member.probes).map(|site| Arc::from(site.as_str())).collect();
        if *sender.borrow() != sites {
            sender.send_replace(sites);
        }
    });
    receiver
}
