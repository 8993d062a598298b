//! What `status` says of a zone and its keys.

use data_encoding::{BASE64, HEXUPPER};
use dnssec::{Keyring, Policy, Signer};
use input::time_text;
use plan::Maintenance;
pub use protocol::{KeyStatus, ZoneStatus};
use zone::Zone;

use super::faults;

/// Completes what the zone's maintainer has `reported` with what the served edition shows.
pub fn of_zone(zone: &Zone, maintenance: Option<&Maintenance>, reported: ZoneStatus, now: u64) -> ZoneStatus {
    let mut status = ZoneStatus { zone: zone.origin().to_string(), withheld: true, ..reported };
    let mut signatures = None;
    zone.with_latest(|served| {
        status.withheld = false;
        status.serial = served.serial();
        status.records = served.records();
        signatures = served.signed_span().map(|[start, end]| SignatureSpan { start, end, now });
    });
    status.features = features(maintenance, signatures.as_ref());
    if let Some(signatures) = signatures {
        let policy = maintenance.and_then(|maintenance| maintenance.signing.as_ref());
        status.signatures_expire = Some(signatures.end_text());
        let all_faults = [signatures.early_fault(), signatures.expiry_fault(policy), status.fault.take()];
        status.fault = faults::join(all_faults.into_iter().flatten());
    }
    status
}

/// The time in which all of a zone's signatures are valid, seen from `now`. Signatures' times wrap at 32 bits.
struct SignatureSpan {
    start: u32,
    end: u32,
    now: u64,
}

impl SignatureSpan {
    /// The result is negative for a time that has passed.
    fn seconds_until(&self, time: u32) -> i32 {
        time.wrapping_sub(self.now as u32) as i32
    }

    fn text_of(&self, time: u32) -> String {
        time_text(self.now.saturating_add_signed(self.seconds_until(time).into()))
    }

    fn end_text(&self) -> String {
        self.text_of(self.end)
    }

    fn early_fault(&self) -> Option<String> {
        if self.seconds_until(self.start) <= 0 {
            return None;
        }
        let start = self.text_of(self.start);
        Some(format!("a signature is not valid until {start}; check this node's clock, and the signer's"))
    }

    /// Signers renew well before the last tenth of a signature's life, so reaching that tenth is a fault.
    fn expiry_fault(&self, policy: Option<&Policy>) -> Option<String> {
        // Our own signatures start an hour early, and that hour is no part of their life.
        let life = policy.map_or(self.end.wrapping_sub(self.start), |policy| policy.validity);
        let seconds_left = self.seconds_until(self.end);
        if seconds_left < 0 {
            Some(format!("a signature expired at {}", self.end_text()))
        } else if (seconds_left as u32) < life / 10 {
            Some(format!("a signature expires at {}", self.end_text()))
        } else {
            None
        }
    }
}

fn features(maintenance: Option<&Maintenance>, signatures: Option<&SignatureSpan>) -> Vec<String> {
    let mut features = Vec::new();
    if maintenance.is_some_and(|maintenance| maintenance.signing.is_some()) {
        features.push("signed".into());
    } else if signatures.is_some() {
        features.push("signed elsewhere".into());
    }
    let Some(maintenance) = maintenance else { return features };
    if maintenance.is_secondary() {
        features.push("secondary".into());
    }
    if maintenance.has_secondaries() {
        features.push("primary".into());
    }
    if !maintenance.grants.is_empty() {
        features.push("updates".into());
    }
    if maintenance.alias.is_some() {
        features.push("alias".into());
    }
    features
}

pub fn of_keys(ring: &Keyring, signer: &Signer, policy: &Policy) -> Vec<KeyStatus> {
    let entry_point = signer.entry_point().map(|key| key.tag);
    let mut statuses = Vec::new();
    for (stored, key) in ring.keys.iter().zip(&signer.keys) {
        // The data of both a DS and a DNSKEY record has four bytes of fixed fields first.
        let digest = if entry_point == Some(key.tag) {
            key.ds(&signer.zone).get(4..).map(|digest| HEXUPPER.encode(digest))
        } else {
            None
        };
        statuses.push(KeyStatus {
            tag: key.tag,
            role: format!("{:?}", key.role).to_lowercase(),
            algorithm: ring.algorithm as u8,
            stage: format!("{:?}", key.stage).to_lowercase(),
            until: ring.due(stored, policy).map(time_text),
            digest,
            public_key: BASE64.encode(&key.public[4..]),
        });
    }
    statuses
}
