//! Members from a Kubernetes cluster: one list of the chosen objects, and then a watch for their changes.

mod api;
mod kubeconfig;
mod objects;

use std::time::Duration;

pub use api::listings_in;
use api::{Api, Watch};
pub use kubeconfig::locate;
use net::http::StatusCode;
use objects::Objects;
use plan::discover::KubernetesSource;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::{Report, SourceError};

/// Lists, and watches, start at least this far apart, so that a server that ends each at once is not hammered.
const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
/// The pause between lists doubles with each failure in a row, up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// Changes are gathered for this long, since a rollout makes many at once and each report is of the whole list.
const GATHER: Duration = Duration::from_millis(20);
const GATHER_PER_SERVER: Duration = Duration::from_micros(20);

/// The servers' names end in `site`, so that those of two clusters differ.
pub async fn follow(source: &KubernetesSource, site: Option<&str>, public_only: bool, report: Report<'_>) {
    let mut follower = Follower { api: Api::new(source, public_only), site, report, watch_fault: None };
    let mut pause = SHORTEST_PAUSE;
    loop {
        let began = Instant::now();
        match follower.list_and_watch().await {
            // The server no longer has the changes since the last version that was seen. Only a new list helps.
            SourceError::Refused { status: StatusCode::GONE, .. } => pause = SHORTEST_PAUSE,
            _ if began.elapsed() > LONGEST_PAUSE => pause = SHORTEST_PAUSE,
            _ => pause = LONGEST_PAUSE.min(2 * pause),
        }
        sleep_until(began + pause).await;
    }
}

struct Follower<'a> {
    api: Api<'a>,
    site: Option<&'a str>,
    report: Report<'a>,
    /// Why the last watch could not be started. The repeated lists then keep the members fresh, though more slowly.
    watch_fault: Option<SourceError>,
}

impl Follower<'_> {
    /// Returns what has made a new list necessary. Only the failure of a list is reported as that of the source, since
    /// watches break whenever an API server or a load balancer before it restarts.
    async fn list_and_watch(&mut self) -> SourceError {
        let mut objects = match self.api.list(self.site).await {
            Ok(objects) => objects,
            Err(error) => {
                self.watch_fault = None;
                (self.report)(Err(error.clone()));
                return error;
            }
        };
        self.report(&objects);
        loop {
            let began = Instant::now();
            let watch = match self.api.watch(&objects.version).await {
                Ok(watch) => watch,
                Err(gone @ SourceError::Refused { status: StatusCode::GONE, .. }) => return gone,
                Err(error) => return self.watch_fault.insert(error).clone(),
            };
            if self.watch_fault.take().is_some() {
                self.report(&objects);
            }
            if let Err(error) = self.apply_events(watch, &mut objects).await {
                return error;
            }
            sleep_until(began + SHORTEST_PAUSE).await;
        }
    }

    /// Returns when the watch ends, with all its changes reported.
    async fn apply_events(&self, mut watch: Watch, objects: &mut Objects) -> Result<(), SourceError> {
        let mut report_at = None;
        let outcome = loop {
            let event = match report_at {
                None => watch.next_event().await,
                Some(time) => match timeout_at(time, watch.next_event()).await {
                    Ok(event) if Instant::now() < time => event,
                    late => {
                        self.report(objects);
                        report_at = None;
                        let Ok(event) = late else { continue };
                        event
                    }
                },
            };
            let has_changed = match event {
                Ok(Some(event)) => event.apply_to(objects),
                Ok(None) => break Ok(()),
                Err(error) => Err(error),
            };
            match has_changed {
                Ok(true) if report_at.is_none() => {
                    report_at = Some(Instant::now() + GATHER + GATHER_PER_SERVER * objects.entries() as u32);
                }
                Ok(_) => {}
                Err(error) => break Err(error),
            }
        };
        if report_at.is_some() {
            self.report(objects);
        }
        outcome
    }

    fn report(&self, objects: &Objects) {
        let mut listing = objects.listing();
        if let Some(fault) = &self.watch_fault {
            listing.warning = Some(format!("it cannot be watched, so it is listed every few seconds: {fault}"));
        }
        (self.report)(Ok(listing));
    }
}
