//! Building an edition from all that a zone is made of: what is served, and what secondaries are given. A build has no
//! effects, so an update or a transfer can be tried before it is taken.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use dnssec::{Signer, Ttls};
use plan::MaintainedZone;
use serde::{Deserialize, Serialize};
use transfer::{Changes, History};
use wire::{Name, Rtype, name};
use zone::records::{self, Timers, is_later};
use zone::signing::{self, is_made_by_signing, placeholder};
use zone::{Gives, Overlay, Record, Zone};

/// The TTL of an alias's addresses. It is short, since the target may move at any time.
const ALIAS_TTL: u32 = 60;

/// A serial, and digests of what it stands for.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "struct Mark")] // The name that errors give it.
pub struct ZoneVersion {
    /// This count does not wrap. Its low 32 bits are the serial that is served.
    pub serial: Option<u64>,
    #[serde(rename = "content")]
    content_digest: u64,
    /// The digest of what secondaries are given for the services, once that is known.
    #[serde(rename = "offered")]
    offered_digest: Option<u64>,
    /// The serial has run ahead of the one in the zone's file, or of its primary's.
    is_ahead: bool,
}

/// All that an edition is made of.
#[derive(Clone)]
pub struct BuildInput {
    pub planned: Arc<MaintainedZone>,
    /// The records of the zone's file, or of its primary.
    pub base: Arc<[Record]>,
    /// What dynamic updates have changed.
    pub changes: Option<Arc<Changes>>,
    /// If there are any, these replace the A and AAAA records of the apex.
    pub alias_addresses: Vec<IpAddr>,
    pub signer: Option<Arc<Signer>>,
    pub includes_services: bool,
    /// What secondaries get for the services, once that is known.
    pub offered: Option<Arc<[Record]>>,
    /// The version that this node last stored.
    pub version: ZoneVersion,
    /// The highest serial of any other node.
    pub cluster_serial: Option<u64>,
    pub previous: BuildArtifacts,
}

pub struct BuiltZone {
    pub zone: Zone,
    pub version: ZoneVersion,
    pub artifacts: BuildArtifacts,
}

/// What a build makes beside the served zone. The next build reuses its signatures and extends its history.
#[derive(Clone, Default)]
pub struct BuildArtifacts {
    signed: Option<SignedRecords>,
    /// What secondaries are given. It lags the served zone while it is not known what to offer for the services.
    pub history: Option<Arc<History>>,
    history_signer_id: Option<u64>,
    pub ttls: Ttls,
    /// Records from updates that cannot stand with what the file or the plan has now.
    pub left_out: Vec<Record>,
}

#[derive(Clone)]
struct SignedRecords {
    signer_id: u64,
    records: Arc<[Record]>,
}

impl BuildArtifacts {
    pub fn check_nothing_left_out(&self) -> Result<(), String> {
        let Some(Record { owner, rtype, .. }) = self.left_out.first() else { return Ok(()) };
        let owner = Name::from_wire(owner);
        let count = input::count(self.left_out.len(), "record");
        Err(format!(
            "a service or a DNAME is in the way of {count} from updates, such as the {rtype} of `{owner}`; delete each"
        ))
    }
}

/// A zone's records before they are signed.
struct Merged {
    records: Vec<Record>,
    /// The records from updates that do not fit in.
    left_out: Vec<Record>,
}

impl BuildInput {
    pub fn build(&self) -> Result<BuiltZone, String> {
        let adds_records = self.signer.is_some() || self.includes_services && self.planned.adds_records();
        let is_signed_elsewhere = self.has_at_apex(Rtype::RRSIG);
        if is_signed_elsewhere && adds_records && self.signer.is_none() {
            return Err(format!(
                "it is signed elsewhere, so what the plan adds would not validate; {}",
                zone::SIGNED_WAY_OUT
            ));
        }
        // A verbatim zone is served exactly as it came, with its own serial.
        let follows_primary = self.planned.maintenance.is_secondary() && !self.version.is_ahead;
        let is_verbatim = !adds_records && (follows_primary || is_signed_elsewhere || self.has_at_apex(Rtype::ZONEMD));
        let Merged { records: mut content, left_out } =
            if is_verbatim { Merged { records: self.base.to_vec(), left_out: Vec::new() } } else { self.merge() };

        let soa = records::soa(&content).ok_or("it has no SOA record")?.clone();
        let mut version = self.next_version(&content, Timers::of(&soa.data).serial);
        if is_verbatim {
            version.is_ahead = false;
        } else if let Some(serial) = version.serial
            && let Some(served_soa) = content.iter_mut().find(|record| **record == soa)
        {
            *served_soa = soa.with_serial(serial as u32);
        }
        let ttls = content.iter().map(|record| record.ttl).chain(self.services().iter().map(|service| service.ttl));
        let ttls = Ttls { keys: signing::key_ttl(&soa), longest: ttls.max().unwrap_or(0) };

        let placeholders = self
            .services()
            .iter()
            .flat_map(|service| service.types.iter().map(|rtype| placeholder(&service.name, *rtype)));
        let served = self.complete(&content, placeholders, [self.previously_served(), &[]]);
        let zone = zone::assemble(self.planned.zone.origin(), &served, self.services(), self.signer.clone())?;

        let signed = self.signer_id().map(|signer_id| SignedRecords { signer_id, records: served.clone() });
        let mut artifacts = BuildArtifacts { ttls, left_out, signed, ..self.previous.clone() };
        if !self.planned.maintenance.has_secondaries() {
            artifacts.history = None;
        } else if let Some(transferred) = self.for_secondaries(&content, served) {
            let history = self.previous.history.as_deref();
            if history.is_none_or(|history| history.records != transferred) {
                artifacts.history = History::new(transferred, history).map(Arc::new);
                artifacts.history_signer_id = self.signer_id();
            }
        }
        Ok(BuiltZone { zone, version, artifacts })
    }

    /// The records that secondaries are given, or nothing while it is not known what to offer for the services.
    fn for_secondaries(&self, content: &[Record], served: Arc<[Record]>) -> Option<Arc<[Record]>> {
        if self.services().is_empty() {
            return Some(served);
        }
        let offered = self.offered.as_ref()?;
        // A service with nothing to give keeps its place in the NSEC chain.
        let placeholders = self.services().iter().map(|service| placeholder(&service.name, Rtype::NSEC));
        // What secondaries have already comes first, so that they are sent no signature again.
        let signed_earlier = [self.previously_transferred(), &served];
        Some(self.complete(content, placeholders.chain(offered.iter().cloned()), signed_earlier))
    }

    fn has_at_apex(&self, rtype: Rtype) -> bool {
        records::named(&self.base, self.planned.zone.origin().wire()).iter().any(|record| record.rtype == rtype)
    }

    fn signer_id(&self) -> Option<u64> {
        self.signer.as_ref().map(|signer| signer.id)
    }

    /// The records of the last edition, if the present signer signed them.
    fn previously_served(&self) -> &[Record] {
        match &self.previous.signed {
            Some(signed) if Some(signed.signer_id) == self.signer_id() => &signed.records,
            _ => &[],
        }
    }

    /// The records that secondaries were last given, if the present signer signed them.
    fn previously_transferred(&self) -> &[Record] {
        match &self.previous.history {
            Some(history) if self.previous.history_signer_id == self.signer_id() => &history.records,
            _ => &[],
        }
    }

    fn services(&self) -> &[Overlay] {
        if self.includes_services { &self.planned.services } else { &[] }
    }

    /// Applies the updates and the alias to the base, and removes what the services, the alias and signing replace.
    fn merge(&self) -> Merged {
        let mut content = self.changes.as_ref().map_or_else(|| self.base.to_vec(), |changes| changes.apply(&self.base));
        let apex = self.planned.zone.origin().wire();
        let has_alias = !self.alias_addresses.is_empty();
        let services: HashMap<&[u8], &Overlay> =
            self.services().iter().map(|service| (service.name.wire(), service)).collect();
        let left_out = self.changes.as_ref().map(|changes| self.misfits(changes, &content)).unwrap_or_default();
        content.retain(|record| !records::named(&left_out, &record.owner).iter().any(|misfit| misfit.is_same(record)));
        content.retain(|Record { owner, rtype, .. }| {
            let is_aliased = has_alias && matches!(*rtype, Rtype::A | Rtype::AAAA) && **owner == *apex;
            let is_untrue = *rtype == Rtype::ZONEMD || self.signer.is_some() && is_made_by_signing(*rtype);
            !is_aliased && !is_untrue && !services.get(&**owner).is_some_and(|service| service.hides(*rtype))
        });
        content.extend(self.alias_addresses.iter().map(|address| Record::address(apex, ALIAS_TTL, *address)));
        content.sort();
        Merged { records: content, left_out }
    }

    /// The records from updates that share a name with a service's CNAME, would cut a service off, or lie below a
    /// DNAME.
    fn misfits(&self, changes: &Changes, content: &[Record]) -> Vec<Record> {
        let apex = self.planned.zone.origin().wire();
        let has_dname = |owner: &[u8]| records::named(content, owner).iter().any(|record| record.rtype == Rtype::DNAME);
        let aliases: HashSet<&[u8]> = self
            .services()
            .iter()
            .filter(|service| service.gives == Gives::Alias)
            .map(|service| service.name.wire())
            .collect();
        let is_misfit = |Record { owner, rtype, .. }: &&Record| {
            let ends_zone = *rtype == Rtype::DNAME || *rtype == Rtype::NS && **owner != *apex;
            let buries = |service: &Overlay| name::is_within(service.name.wire(), owner) && !service.hides(*rtype);
            aliases.contains(&**owner)
                || ends_zone && self.services().iter().any(buries)
                || name::suffixes(owner).skip(1).take_while(|above| above.len() >= apex.len()).any(has_dname)
        };
        changes.added.iter().filter(is_misfit).cloned().collect()
    }

    /// Adds the services' records to `content`, and signs the whole if there is a signer. Signatures are reused from
    /// `signed_earlier` where they still fit, from its first list by preference.
    fn complete(
        &self,
        content: &[Record],
        service_records: impl Iterator<Item = Record>,
        signed_earlier: [&[Record]; 2],
    ) -> Arc<[Record]> {
        // Placeholders have no data, and only signing needs them.
        let is_wanted = |record: &Record| self.signer.is_some() || !record.data.is_empty();
        let mut all: Vec<Record> = content.iter().cloned().chain(service_records.filter(is_wanted)).collect();
        all.sort();
        all.dedup();
        match &self.signer {
            Some(signer) => signing::sign(all, signer, signed_earlier).into(),
            None => all.into(),
        }
    }

    /// The serial is the zone's own where that is later than any so far, and else one more for each change.
    fn next_version(&self, content: &[Record], own_serial: u32) -> ZoneVersion {
        let last = self.version;
        let content_digest = digest(self.signer_id().unwrap_or(0), content);
        let offered_digest = if self.services().is_empty() || !self.planned.maintenance.has_secondaries() {
            Some(0)
        } else {
            self.offered.as_ref().map(|offered| digest(1, offered)).or(last.offered_digest)
        };
        let has_offer_changed = last.offered_digest.is_some() && last.offered_digest != offered_digest;
        let has_changed = content_digest != last.content_digest || has_offer_changed;
        let highest_known = last.serial.max(self.cluster_serial);
        let serial = match highest_known.map(|known| known.saturating_add(has_changed.into())) {
            Some(next) if is_later(own_serial, next as u32) => {
                next.saturating_add(own_serial.wrapping_sub(next as u32).into())
            }
            Some(next) => next,
            None => own_serial.into(),
        };
        ZoneVersion { serial: Some(serial), content_digest, offered_digest, is_ahead: serial as u32 != own_serial }
    }
}

/// A digest of the records that leaves out the SOA's serial. It is stored, so it must not change between releases.
fn digest(seed: u64, records: &[Record]) -> u64 {
    records.iter().fold(seed, |sum, record| {
        let without_serial = (record.rtype == Rtype::SOA).then(|| record.with_serial(0));
        let Record { owner, rtype, ttl, data } = without_serial.as_ref().unwrap_or(record);
        let head = wire::digest(sum ^ (u64::from(rtype.0) << 32 | u64::from(*ttl)), owner);
        wire::digest(head, data)
    })
}
