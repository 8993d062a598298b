//! What `check`, `status` and the metrics say of zones.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bus::{KeyStatus, ZoneStatus};
use data_encoding::{BASE64, HEXUPPER};
use dnssec::{Keyring, Policy, Signer};
use input::{Problems, time_text};
use plan::{Kept, Plan};
use zone::Zone;

use crate::zones::folder::Folder;
use crate::zones::ledger::{self, Updates};
use crate::zones::{Config, Keeper, now};

#[derive(Clone, Copy)]
pub enum Event {
    TransferSent,
    TransferRefused,
    TransferReceived,
    RefreshFailed,
    NotifySent,
    NotifyFailed,
    NotifyReceived,
    NotifyRefused,
    UpdateApplied,
    UpdateRefused,
    TsigRefused,
}

const EVENTS: [&str; 11] = [
    "transfer_sent",
    "transfer_refused",
    "transfer_received",
    "refresh_failed",
    "notify_sent",
    "notify_failed",
    "notify_received",
    "notify_refused",
    "update_applied",
    "update_refused",
    "tsig_refused",
];

#[derive(Default)]
pub struct Events([AtomicU64; EVENTS.len()]);

impl Events {
    pub fn count(&self, event: Event) {
        self.0[event as usize].fetch_add(1, Relaxed);
    }
}

impl Keeper {
    pub fn events(&self) -> BTreeMap<String, u64> {
        EVENTS.into_iter().map(String::from).zip(self.household.events.0.iter().map(|it| it.load(Relaxed))).collect()
    }

    pub fn statuses(&self, plan: &Plan) -> Vec<ZoneStatus> {
        let handles = self.handles.load();
        let now = now();
        let status = |zone: &Zone| {
            let own = handles.get(zone.origin()).map(|handle| handle.status.lock().clone()).unwrap_or_default();
            let served = zone.with_latest(|zone| (zone.serial(), zone.records(), zone.signed_span()));
            let (serial, records, span) = served.unwrap_or_default();
            let starts_in = span.map(|[start, _]| start.wrapping_sub(now as u32) as i32).filter(|seconds| *seconds > 0);
            let too_early = starts_in.map(|seconds| {
                let start = time_text(now.saturating_add_signed(seconds.into()));
                format!("a signature is not valid until {start}; check this node's clock, and the signer's")
            });
            let span = span.map(|[start, end]| (end.wrapping_sub(start), end.wrapping_sub(now as u32) as i32));
            let signatures_expire = span.map(|(_, left)| time_text(now.saturating_add_signed(left.into())));
            // Signers renew well before the last tenth. Our own signatures start an hour early, which is no part of that.
            let life = plan.kept.get(zone.origin()).and_then(|kept| kept.upkeep.signing).map(|policy| policy.validity);
            let expiry = span.zip(signatures_expire.as_ref()).and_then(|((whole, left), time)| match left {
                ..0 => Some(format!("a signature expired at {time}")),
                _ => ((left as u32) < life.unwrap_or(whole) / 10).then(|| format!("a signature expires at {time}")),
            });
            ZoneStatus {
                zone: zone.origin().to_string(),
                serial,
                records,
                withheld: served.is_none(),
                features: features(plan.kept.get(zone.origin()).map(|kept| &**kept), span.is_some()),
                signatures_expire,
                fault: too_early
                    .into_iter()
                    .chain(expiry)
                    .chain(own.fault.clone())
                    .reduce(|one, other| format!("{one}; {other}")),
                ..own
            }
        };
        plan.catalog.zones().iter().map(|zone| status(zone)).collect()
    }
}

fn features(kept: Option<&Kept>, has_signatures: bool) -> Vec<String> {
    let has = |feature: fn(&plan::Upkeep) -> bool| kept.is_some_and(|kept| feature(&kept.upkeep));
    let all = [
        ("signed", has(|it| it.signing.is_some())),
        ("signed elsewhere", has_signatures && !has(|it| it.signing.is_some())),
        ("secondary", has(plan::Upkeep::is_secondary)),
        ("primary", has(plan::Upkeep::has_secondaries)),
        ("updates", has(|it| !it.grants.is_empty())),
        ("alias", has(|it| it.alias.is_some())),
    ];
    all.into_iter().filter(|(_, has)| *has).map(|(name, _)| name.into()).collect()
}

pub(in crate::zones) fn keys(ring: &Keyring, signer: &Signer, policy: &Policy) -> Vec<KeyStatus> {
    let entry_point = signer.entry_point().map(|key| key.tag);
    let status = |(held, key): (_, &dnssec::Pair)| KeyStatus {
        tag: key.tag,
        role: format!("{:?}", key.role).to_lowercase(),
        algorithm: ring.algorithm as u8,
        stage: format!("{:?}", key.stage).to_lowercase(),
        until: ring.due(held, policy).map(time_text),
        digest: key.ds(&signer.zone).get(4..).filter(|_| entry_point == Some(key.tag)).map(|it| HEXUPPER.encode(it)),
        public_key: BASE64.encode(&key.public[4..]),
    };
    ring.keys.iter().zip(&signer.keys).map(status).collect()
}

/// What the plan's zones need of an authority.
pub fn verify(plan: &Plan, config: &Config, is_clustered: bool, problems: &mut Problems) {
    for (zone, Kept { upkeep, place, .. }) in plan.kept.iter().map(|(zone, kept)| (zone, &**kept)) {
        for key in upkeep.keys().filter(|key| !plan.tsig.contains_key(*key)) {
            let way = format!("add [tsig.\"{key}\"], with a `secret_file`, to each authority's own files");
            problems.error(place, format!("zone `{zone}` names unknown key `{key}`; {way}"));
        }
        if upkeep.signing.is_some() && is_clustered && config.seal.is_none() {
            let way = "give each authority the same `key_secret_file`, such as `openssl rand -hex 32` makes";
            problems
                .error(place, format!("zone `{zone}` is signed, and its keys cross the cluster only sealed; {way}"));
        }
    }
}

/// What in the data folder would have a zone withheld.
pub fn verify_stored(plan: &Plan, data_dir: &Path, is_clustered: bool, problems: &mut Problems) {
    if std::fs::read_dir(data_dir).is_err() {
        return;
    }
    for (zone, Kept { upkeep, place, .. }) in plan.kept.iter().map(|(zone, kept)| (zone, &**kept)) {
        let folder = Folder::of(data_dir, zone);
        let stored = || {
            folder.read_state()?;
            ledger::read::<Updates>(&folder.updates, zone)?;
            let is_lacking = upkeep.signing.is_some() && ledger::read::<Keyring>(&folder.keys, zone)?.is_none();
            // A cluster has them too.
            if is_lacking && folder.has_had_keys() && !is_clustered { Err(folder.missing_keys()) } else { Ok(()) }
        };
        stored().unwrap_or_else(|why| problems.error(place, format!("zone `{zone}` cannot be served: {why}")));
    }
}
