//! One site's active measurements of latency: within the operator's networks, and at the operator's rate.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use bus::{MethodStatus, Outbox, ProbeReport, Signal};
use tokio::sync::{Semaphore, mpsc};

use crate::Config;
use crate::methods::{METHODS, RoundTrip};
use crate::path::Path;
use crate::targets::{Errand, Targets};

/// Addresses that wait are at most what the rate works off in about this many seconds.
const QUEUE_SECONDS: usize = 30;
/// Each holds a socket.
const MAX_AT_ONCE: usize = 256;

/// An address, and the one method to use if its class names one.
type Job = (IpAddr, Option<&'static str>);

pub struct Prober {
    path: Arc<Path>,
    order: Vec<&'static str>,
    outbox: Outbox,
    jobs: mpsc::Sender<Job>,
    state: Mutex<State>,
}

struct State {
    targets: Targets,
    report: ProbeReport,
}

impl Prober {
    pub fn start(site: Arc<str>, path: Arc<Path>, config: &Config, outbox: Outbox) -> Arc<Self> {
        let (jobs, mut queue) = mpsc::channel::<Job>(config.rate as usize * QUEUE_SECONDS / 2);
        let status = |method: &crate::methods::Method| MethodStatus {
            site: site.to_string(),
            method: method.name.into(),
            ..MethodStatus::default()
        };
        let methods = METHODS.iter().map(status).filter(|_| !config.networks.is_empty()).collect();
        let state = State {
            targets: Targets::default(),
            report: ProbeReport { site, networks: config.networks.clone(), methods, is_remote: false },
        };
        let prober = Arc::new(Self { path, order: config.methods.clone(), outbox, jobs, state: state.into() });
        let worker = prober.clone();
        let turns = Arc::new(Semaphore::new((config.rate as usize * 2).min(MAX_AT_ONCE)));
        tokio::spawn(async move {
            while let (Ok(turn), Some(job)) = (turns.clone().acquire_owned().await, queue.recv().await) {
                let worker = worker.clone();
                tokio::spawn(async move {
                    worker.measure(job).await;
                    drop(turn);
                });
            }
        });
        prober
    }

    pub fn report(&self) -> ProbeReport {
        self.state().report.clone()
    }

    /// With a full queue the request is dropped; the authority asks again when the address next does.
    pub async fn ask(&self, address: IpAddr, method: Option<&str>, refresh: Duration) {
        let is_one_host = !address.is_multicast() && !address.is_unspecified() && address != IpAddr::from([255; 4]);
        let is_allowed = is_one_host && self.state().report.networks.iter().any(|network| network.contains(&address));
        let Some(room) = self.jobs.try_reserve().ok().filter(|_| is_allowed) else { return };
        let plan = self.state().targets.plan(address, refresh, SystemTime::now());
        match plan {
            Errand::Probe(address) => {
                room.send((address, METHODS.iter().map(|known| known.name).find(|name| Some(*name) == method)))
            }
            Errand::Known(result, at) => self.send(address, result, at).await,
            Errand::Wait => {}
        }
    }

    /// Tries each method in turn until one gives a full figure.
    async fn measure(&self, (address, only): Job) {
        let mut best = None::<RoundTrip>;
        for name in if only.is_some() { only.as_slice() } else { &self.order } {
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
            self.send(address, best, SystemTime::now()).await;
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
