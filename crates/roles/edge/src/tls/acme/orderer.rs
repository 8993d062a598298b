//! Keeps every wanted name in a certificate: what is ordered, in which groups, and when.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bus::Bus;
use net::tls::Certificate;
use plan::Origin;
use protocol::edge::CatchUpOnContent;
use tokio::sync::watch;
use tokio::time::timeout;

use super::order::{Blame, Order, Refusal};
use super::renewal::Renewals;
use super::state::{AcmeState, Cause};
use super::{Authority, Wanted, WantedCertificates};
use crate::rfc3339;
use crate::sites::hosts;
use crate::tls::Certificates;

const REVIEW_EVERY: Duration = Duration::from_secs(60);
/// No other edge orders an origin's certificate for this long. Let's Encrypt allows five failures of a name in an hour.
const CLAIM_LASTS: Duration = Duration::from_secs(900);
const CLAIM_EVERY: Duration = Duration::from_secs(10);
/// The most names in one certificate. Let's Encrypt takes no more.
const MAX_NAMES: usize = 100;
/// Enough to find one refused name among a hundred, by halving their order again and again.
const MAX_HALVINGS: usize = 8;

struct Orderer {
    certificates: Arc<Certificates>,
    bus: Bus,
    authority: Authority,
    acme_state: AcmeState,
    renewals: Renewals,
    /// For each wanted name, a hash of all that an operator could change to mend its order.
    settings: BTreeMap<String, String>,
    /// The generation of `certificates` when this review began. A reload changes it, and so ends the review.
    generation: u64,
}

/// For ever: orders what is missing, and renews what is due.
pub async fn keep_ordered(
    certificates: Arc<Certificates>,
    data_dir: PathBuf,
    bus: Bus,
    mut wanted: watch::Receiver<Wanted>,
) {
    // The orderer outlasts a reload, so that the waits hold even if they could not be saved.
    let mut kept: Option<Orderer> = None;
    loop {
        let current = wanted.borrow_and_update().clone();
        if let Some(WantedCertificates { authority, mut origins }) = current {
            origins.sort_by(|left, right| left.name.cmp(&right.name));
            let same = kept.take().filter(|orderer| orderer.authority.directory == authority.directory);
            match same.map_or_else(|| Orderer::new(&certificates, &bus, &data_dir, &authority), Ok) {
                Ok(orderer) => kept.insert(orderer).serve(authority, &origins, wanted.clone()).await,
                Err(error) => tracing::error!("no certificates are ordered: {error:#}"),
            }
        }
        if wanted.changed().await.is_err() {
            return;
        }
    }
}

impl Orderer {
    fn new(
        certificates: &Arc<Certificates>,
        bus: &Bus,
        data_dir: &Path,
        authority: &Authority,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            certificates: certificates.clone(),
            bus: bus.clone(),
            authority: authority.clone(),
            acme_state: AcmeState::open(data_dir, authority, certificates.clock)?,
            renewals: Renewals::new(certificates.clock),
            settings: BTreeMap::new(),
            generation: 0,
        })
    }

    /// Reviews the origins again and again, until something else is `wanted`.
    async fn serve(&mut self, authority: Authority, origins: &[Arc<Origin>], mut wanted: watch::Receiver<Wanted>) {
        self.settings.clear();
        for origin in origins {
            let all = format!("{authority:?} {} {:?}", origin.name, origin.aliases);
            let hash = blake3::hash(all.as_bytes()).to_hex();
            self.settings.extend(hosts(origin).map(|name| (name.clone(), hash[..16].to_owned())));
        }
        self.authority = authority;
        self.acme_state.end_back_offs(&self.settings);
        self.acme_state.load_into(&self.certificates, origins);
        self.generation = self.certificates.generation();
        loop {
            let pause = self.review(origins).await;
            if timeout(pause, wanted.changed()).await.is_ok() {
                return;
            }
        }
    }

    /// Returns how long it is until the next review.
    async fn review(&mut self, origins: &[Arc<Origin>]) -> Duration {
        if self.acme_state.paused_for().is_none() {
            let names = origins.iter().flat_map(|origin| hosts(origin));
            let in_use = names.filter_map(|name| self.certificates.latest(name)).collect();
            self.renewals.refresh(&self.authority, in_use).await;
        }
        let mut pause = REVIEW_EVERY;
        for origin in origins {
            if !self.order_for_origin(origin).await {
                pause = CLAIM_EVERY;
            }
            self.certificates.set_fault(&origin.name, self.acme_state.fault(origin));
        }
        self.acme_state.next_due().map_or(pause, |due| pause.min(Duration::from_millis(due + 1)))
    }

    /// Orders what one origin needs. False if another edge of the cluster is seeing to that.
    async fn order_for_origin(&mut self, origin: &Origin) -> bool {
        let mut is_held_up = false;
        for name in hosts(origin) {
            if self.is_due(origin, name) {
                is_held_up |= self.acme_state.wait(name).is_some_and(|wait| matches!(wait.cause, Cause::Asked(_)));
            } else {
                self.acme_state.clear_failures(name);
            }
        }
        // An edge that the authority has told to wait keeps its claim, or the other edges would order in its place.
        if is_held_up && !self.claim(origin).await {
            return false;
        }
        while let Some(names) = self.next_group(origin)
            && self.generation == self.certificates.generation()
        {
            if !self.claim(origin).await {
                return false;
            }
            self.order_in_parts(origin, names).await;
        }
        true
    }

    async fn claim(&self, origin: &Origin) -> bool {
        // If other edges have news, the certificate may be among it. Without the bus, nothing is ordered.
        self.bus.call(CatchUpOnContent).await == Ok(false)
            && self.bus.claim(&origin.name, CLAIM_LASTS).await == Ok(true)
    }

    /// A certificate with a name that the origin no longer has is replaced too, since that may be somebody else's now.
    fn is_due(&self, origin: &Origin, name: &str) -> bool {
        // The names of one origin, and only those, have the same settings.
        let is_foreign = |name: &String| self.settings.get(name) != self.settings.get(&origin.name);
        let latest = self.certificates.latest(name);
        latest.is_none_or(|certificate| self.renewals.is_due(&certificate) || certificate.names.iter().any(is_foreign))
    }

    /// The names for the origin's next order, if it needs one and may have it now.
    fn next_group(&self, origin: &Origin) -> Option<Vec<String>> {
        let is_waiting = |name: &String| self.acme_state.is_waiting(name);
        let has_failed = |name: &String| self.acme_state.wait(name).is_some_and(|wait| wait.fault.is_some());
        let is_due = |name: &String| self.is_due(origin, name);
        let (failed, mut unfailed): (Vec<String>, Vec<String>) =
            hosts(origin).filter(|name| !is_waiting(name)).cloned().partition(has_failed);
        // Names that have failed are tried apart, so that they do not spoil the order of the others again.
        let mut group = if unfailed.iter().any(is_due) {
            // Where all fit into one certificate, all go into the new one.
            if unfailed.len() > MAX_NAMES {
                unfailed.retain(is_due);
            }
            unfailed
        } else {
            failed.into_iter().filter(is_due).collect()
        };
        group.truncate(MAX_NAMES);
        if group.is_empty() { None } else { Some(group) }
    }

    /// Each call leaves at least one of the names with a new certificate or a wait, so [`Self::order_for_origin`] comes to an end.
    async fn order_in_parts(&mut self, origin: &Origin, names: Vec<String>) {
        let mut groups = vec![names];
        let mut halvings = 0;
        while let Some(mut names) = groups.pop() {
            if let Some(length) = self.acme_state.paused_for() {
                let why = "the authority has asked for a pause";
                for name in &names {
                    self.acme_state.delay(name, Cause::Asked(length), Some(why.into()));
                }
                continue;
            }
            let mut renewed = names.iter().filter_map(|name| self.certificates.latest(name));
            let replaces = renewed.find_map(|certificate| self.renewals.replaced(&certificate));
            let is_advised = replaces.is_some();
            let Self { authority, certificates, bus, acme_state, .. } = self;
            match (Order { authority, names: &names, replaces, certificates, bus }).place(acme_state).await {
                Ok(certificate) => self.accept(origin, &names, certificate, is_advised),
                Err(Refusal { blame: Blame::SomeName, .. }) if names.len() > 1 && halvings < MAX_HALVINGS => {
                    halvings += 1;
                    groups.push(names.split_off(names.len() / 2));
                    groups.push(names);
                    continue;
                }
                Err(refusal) => self.back_off(origin, &names, refusal),
            }
            self.certificates.set_fault(&origin.name, self.acme_state.fault(origin));
            self.certificates.note_change();
        }
    }

    fn accept(&mut self, origin: &Origin, names: &[String], certificate: Certificate, is_advised: bool) {
        let until = rfc3339(certificate.valid.not_after);
        let key = names.first().unwrap_or(&origin.name);
        let changed = self.acme_state.add(origin, key, Arc::new(certificate));
        self.save();
        self.certificates.add_issued(changed);
        for name in names {
            // A certificate that is not what was ordered, or advice always to renew now, must not start a stream of orders.
            if is_advised || self.is_due(origin, name) {
                self.acme_state.delay(name, self.back_off_cause(name), None);
            } else {
                self.acme_state.clear_failures(name);
            }
        }
        self.save();
        tracing::info!("got a certificate for {}, good until {until}", described(origin, names));
    }

    fn back_off(&mut self, origin: &Origin, names: &[String], Refusal { blame, why, asked_wait }: Refusal) {
        let faults = match blame {
            Blame::Names(faults) => faults,
            Blame::SomeName | Blame::Nobody => {
                if let Some(length) = asked_wait {
                    self.acme_state.pause(length);
                }
                names.iter().map(|name| (name.clone(), why.clone())).collect()
            }
        };
        let mut until = 0;
        for (name, why) in &faults {
            let cause = asked_wait.map_or_else(|| self.back_off_cause(name), Cause::Asked);
            until = self.acme_state.delay(name, cause, Some(why.clone()));
        }
        self.save();
        let failed: Vec<String> = names.iter().filter(|name| faults.contains_key(*name)).cloned().collect();
        tracing::error!(
            "cannot get a certificate for {}: {}; the next try is at {}",
            described(origin, &failed),
            failed.first().and_then(|name| faults.get(name)).unwrap_or(&why),
            rfc3339(until)
        );
    }

    fn save(&self) {
        if let Err(error) = self.acme_state.save() {
            tracing::error!("{error:#}; a restart would order the certificate again");
        }
    }

    fn back_off_cause(&self, name: &str) -> Cause {
        Cause::BackOff { settings: self.settings.get(name).cloned().unwrap_or_default() }
    }
}

/// Some of an origin's names, for the log.
fn described(origin: &Origin, names: &[String]) -> String {
    match names {
        [only] => only.clone(),
        [first, more @ ..] if more.len() < origin.aliases.len() => format!("{first} and {} more", more.len()),
        _ => origin.name.clone(),
    }
}
