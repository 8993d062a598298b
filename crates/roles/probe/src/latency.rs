//! One site's active measurements of latency: within the operator's networks, and at the operator's rate.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use bus::Outbox;
use net::descriptors::{self, Use};
use net::{Clock, Supervisor};
use protocol::{MethodStatus, ProbeReport, Signal};
use shares::{Party, Place, Pool};
use tokio::sync::{Semaphore, mpsc};

use crate::Config;
use crate::methods::{METHODS, RoundTrip};
use crate::path::Path;
use crate::targets::{ProbeDecision, Targets};

/// Addresses that wait are at most what the rate works off in about this many seconds.
const QUEUE_SECONDS: usize = 30;
/// The most measurements at once. Each holds a socket.
const MAX_AT_ONCE: usize = 256;

struct Job {
    address: IpAddr,
    /// The one method to use, if the address's class names one.
    only_method: Option<&'static str>,
    /// Its place in the queue.
    place: Place,
}

pub struct Prober {
    path: Arc<Path>,
    /// The methods, in the order in which they are tried.
    order: Vec<&'static str>,
    outbox: Outbox,
    jobs: mpsc::Sender<Job>,
    /// Divides the queue among providers' networks, one of which may hold thousands of networks to measure.
    waiting: Pool,
    state: Mutex<State>,
    clock: Clock,
}

struct State {
    targets: Targets,
    report: ProbeReport,
}

impl Prober {
    pub fn start(site: Arc<str>, path: Arc<Path>, config: &Config, outbox: Outbox) -> Arc<Self> {
        let (jobs, queue) = mpsc::channel::<Job>(config.rate as usize * QUEUE_SECONDS / 2);
        let status = |method: &crate::methods::Method| MethodStatus {
            site: site.to_string(),
            method: method.name.into(),
            ..MethodStatus::default()
        };
        let methods = if config.networks.is_empty() { Vec::new() } else { METHODS.iter().map(status).collect() };
        let state = State {
            targets: Targets::default(),
            report: ProbeReport { site, networks: config.networks.clone(), methods, is_remote: false },
        };
        let prober = Arc::new(Self {
            path,
            order: config.methods.clone(),
            outbox,
            jobs,
            waiting: Pool::default(),
            state: state.into(),
            clock: Clock::SYSTEM,
        });
        let max_at_once = (config.rate as usize * 2).min(MAX_AT_ONCE).min(descriptors::share(Use::Latency));
        let work = prober.clone().work_off(queue, max_at_once);
        // The task ends with the probe's thread.
        tokio::spawn(Supervisor::of_process().clone().watch("measuring latency", work));
        prober
    }

    async fn work_off(self: Arc<Self>, mut queue: mpsc::Receiver<Job>, max_at_once: usize) {
        let measurements = Supervisor::of_process().group();
        let permits = Arc::new(Semaphore::new(max_at_once));
        while let Ok(permit) = permits.clone().acquire_owned().await
            && let Some(Job { address, only_method, place }) = queue.recv().await
        {
            drop(place);
            let prober = self.clone();
            measurements.spawn_brief("a measurement of latency", async move {
                prober.measure(address, only_method).await;
                drop(permit);
            });
        }
    }

    pub fn report(&self) -> ProbeReport {
        self.state().report.clone()
    }

    /// If the address's provider has its share of the queue, the request is dropped. The authority asks again when the
    /// address next sends a query.
    pub async fn ask(&self, address: IpAddr, method: Option<&str>, refresh: Duration) {
        let is_one_host = !address.is_multicast() && !address.is_unspecified() && address != IpAddr::from([255; 4]);
        let is_allowed = is_one_host && self.state().report.networks.iter().any(|network| network.contains(&address));
        if !is_allowed {
            return;
        }
        let Some(place) = self.waiting.take(self.jobs.max_capacity(), [Party::provider_network(address)]) else {
            return;
        };
        let Ok(room) = self.jobs.try_reserve() else { return };
        let plan = self.state().targets.plan(address, refresh, self.clock.now());
        match plan {
            ProbeDecision::Probe(address) => {
                let only_method = METHODS.iter().map(|known| known.name).find(|name| Some(*name) == method);
                room.send(Job { address, only_method, place });
            }
            ProbeDecision::Known(result, at) => self.send(address, result, at).await,
            ProbeDecision::Wait => {}
        }
    }

    /// Tries each method in turn until one gives a full figure.
    async fn measure(&self, address: IpAddr, only_method: Option<&'static str>) {
        let mut best = None::<RoundTrip>;
        for name in if only_method.is_some() { only_method.as_slice() } else { &self.order } {
            let Some(at) = METHODS.iter().position(|method| method.name == *name) else { continue };
            let result = (METHODS[at].measure)(&self.path, address).await;
            let status = &mut self.state().report.methods[at];
            match result {
                Ok(Some(RoundTrip { partial: false, .. })) => status.full += 1,
                Ok(Some(_)) => status.partial += 1,
                Ok(None) => status.silent += 1,
                Err(ref why) if status.fault.is_none() => {
                    tracing::warn!("site {} cannot measure by {name}, and uses its other methods: {why}", status.site);
                    status.fault = Some(why.clone());
                }
                Err(_) => {}
            }
            best = result.ok().flatten().or(best);
            if best.is_some_and(|best| !best.partial) {
                break;
            }
        }
        self.state().targets.learn(address, best);
        if let Some(best) = best {
            self.send(address, best, self.clock.now()).await;
        }
    }

    async fn send(&self, address: IpAddr, RoundTrip { time, partial }: RoundTrip, at: SystemTime) {
        let site = self.state().report.site.clone();
        self.outbox.send(Signal::Latency { site, address, ms: 1000.0 * time.as_secs_f64(), partial, at }).await;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
