//! Finding the names at which an edition may not be what new sources call for.

use std::sync::Arc;

use dnssec::Signer;
use wire::{Name, Rtype, name};
use zone::signing::{self, is_made_by_signing};
use zone::{Record, Zone, compare};

use crate::{Edition, Sources};

/// An edit needs about a kilobyte for each name. So if the base has changed at more names than this, and at more than one
/// in eight, the zone is built afresh. Secondaries then fetch all of it, which costs them little more than the changes.
const MAX_NAMES_EDITED: usize = 20_000;
/// How many names get new signatures in one edition. Updates wait for no longer than that takes.
const NAMES_RENEWED_AT_ONCE: usize = 1024;

pub struct Revisit {
    /// Some may be here twice, and some may turn out not to have changed.
    pub names: Vec<Name>,
    pub renewed_up_to: Option<Name>,
}

impl Revisit {
    /// Gives nothing if the zone has to be built afresh.
    pub fn between(edition: &Edition, sources: &Sources) -> Option<Self> {
        let zone = &edition.zone;
        if edition.is_signed_here != sources.signer.is_some() {
            return None;
        }
        if let Some(signer) = &sources.signer {
            let is_large = zone.tally().extent.nodes > NAMES_RENEWED_AT_ONCE;
            // The negative TTL is that of every NSEC record.
            if zone.negative_ttl() != sources.base.negative_ttl() || is_large && has_unusable_signatures(zone, signer) {
                return None;
            }
        }

        let earlier = edition.sources.as_ref().filter(|earlier| earlier.is_verbatim() == sources.is_verbatim());
        let mut names = match earlier {
            Some(earlier) => compare::changed_names(&earlier.base, &sources.base),
            None => compare::names_with_other_records(zone, &sources.base, |rtype| {
                !(edition.is_signed_here && is_made_by_signing(rtype))
            }),
        };
        let is_of_base_alone =
            |name: &&Name| sources.differences.at(name.wire()).is_none() && sources.services.at(name.wire()).is_none();
        let max_names = MAX_NAMES_EDITED.max(zone.tally().extent.nodes / 8);
        if names.len() > max_names && names.iter().filter(is_of_base_alone).count() > max_names {
            return None;
        }

        match earlier {
            Some(earlier) => names.extend(changed_apart_from_base(earlier, sources)),
            None => names.extend(sources.names_apart_from_base()),
        }
        names.extend(updated_below_dnames(&names, sources));
        // Whatever was in the way of these may have gone.
        names.extend(edition.left_out.iter().map(|record| Name::from_wire(&record.owner)));
        Some(Self { names, renewed_up_to: edition.renewed_up_to.clone() })
    }

    /// Adds the next few names that have signatures of an earlier signer.
    pub fn add_stale_names(&mut self, edition: &Edition, sources: &Sources) {
        let zone = &edition.zone;
        let Some(signer) = sources.signer.as_ref().filter(|signer| signing::has_stale_signatures(zone, signer)) else {
            return;
        };
        let following = signing::stale_names(zone, signer, self.renewed_up_to.as_ref());
        let stale: Vec<Name> = following.take(NAMES_RENEWED_AT_ONCE).collect();
        // Once the zone's end is reached, any that are left lie before where this round began.
        self.renewed_up_to = stale.last().filter(|_| stale.len() == NAMES_RENEWED_AT_ONCE).cloned();
        self.names.extend(stale);
    }
}

/// Whether some signature would not validate while it waits for its turn to be renewed.
fn has_unusable_signatures(zone: &Zone, signer: &Signer) -> bool {
    let is_after_signer = |time: u32| zone::records::is_later(time, signer.made);
    zone.tally().spans().any(|span| is_after_signer(span.start) || !is_after_signer(span.end))
        || zone.tally().key_tags().any(|tag| signer.keys.iter().all(|key| key.tag != tag))
}

/// A DNAME from an update keeps out the updates below it even if it is left out itself, and so is not seen by the edit.
fn updated_below_dnames(names: &[Name], sources: &Sources) -> Vec<Name> {
    let has_added_dname = |name: &&Name| {
        let differences = sources.differences.at(name.wire());
        differences.is_some_and(|differences| differences.added.iter().any(|record| record.rtype == Rtype::DNAME))
    };
    names.iter().filter(has_added_dname).flat_map(|name| sources.differences.names_within(name)).collect()
}

fn changed_apart_from_base(earlier: &Sources, sources: &Sources) -> Vec<Name> {
    let mut names = sources.differences.changed_since(&earlier.differences);
    if !Arc::ptr_eq(&earlier.services, &sources.services) {
        for service in sources.services.changed_since(&earlier.services) {
            // A delegation or DNAME from an update is left out if a service appears below it.
            let updated_above = name::suffixes(service.wire()).filter(|above| sources.differences.at(above).is_some());
            names.extend(updated_above.map(Name::from_wire));
            names.push(service);
        }
    }
    match (&earlier.offered, &sources.offered) {
        _ if earlier.has_secondaries != sources.has_secondaries => names.extend(sources.services.names().cloned()),
        (Some(old), Some(new)) if !Arc::ptr_eq(old, new) => names.extend(owners_that_differ(old, new)),
        (None, Some(_)) => names.extend(sources.services.names().cloned()),
        _ => {}
    }
    let signer_id = |sources: &Sources| sources.signer.as_ref().map(|signer| signer.id);
    if earlier.alias_addresses != sources.alias_addresses || signer_id(earlier) != signer_id(sources) {
        names.push(sources.base.origin().clone());
    }
    names
}

/// The owners of the records that only one of two sorted lists has.
fn owners_that_differ(old: &[Record], new: &[Record]) -> Vec<Name> {
    let mut owners = Vec::new();
    let mut new = new.iter().peekable();
    for record in old {
        while let Some(added) = new.next_if(|new| *new < record) {
            owners.push(Name::from_wire(&added.owner));
        }
        if new.next_if_eq(&record).is_none() {
            owners.push(Name::from_wire(&record.owner));
        }
    }
    owners.extend(new.map(|added| Name::from_wire(&added.owner)));
    owners
}
