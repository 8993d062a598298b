//! What a changing zone is made of, to its next edition.
//!
//! An [`Edition`] remembers its [`Sources`]. Given new ones, it finds the names at which they differ, and edits only
//! those. Making an edition has no effects, so an update or a transfer can be tried before it is taken.

mod content;
mod revisit;
mod serial;
mod services;
mod sources;

use std::sync::Arc;

use content::ContentMaker;
use dnssec::Ttls;
use revisit::Revisit;
pub use serial::{Serial, SerialStart};
pub use services::ServiceIndex;
pub use sources::Sources;
use transfer::{History, Step};
use wire::Name;
use zone::compare::{self, NameChanged};
use zone::signing::{self, Signing};
use zone::{Record, Zone};

/// One version of a zone: what is served, and what secondaries are given. It is cheap to clone.
#[derive(Clone)]
pub struct Edition {
    pub zone: Arc<Zone>,
    pub serial: Serial,
    /// It is empty for a zone without secondaries.
    pub history: History,
    pub is_signed_here: bool,
    /// Records from updates that cannot stand with what the file or the plan has now.
    pub left_out: Vec<Record>,
    /// Absent for an edition that was read from the disk, which may not be served as it is.
    sources: Option<Sources>,
    /// Some secondary may have been sent this serial, so it must go on standing for the same records.
    may_have_been_sent: bool,
    /// The name at which the renewal of signatures has last stopped.
    renewed_up_to: Option<Name>,
}

/// An edition, and what it takes to get there from the last.
pub struct Built {
    pub edition: Edition,
    /// Absent if the edition was built afresh.
    pub amendment: Option<Amendment>,
}

pub struct Amendment {
    /// The names whose stored nodes have changed.
    pub names: Vec<Name>,
    /// The step that was added to the history, if one was.
    pub step: Option<Step>,
}

/// What bears on an edition, beside its sources.
#[derive(Clone, Copy, Default)]
pub struct Circumstances {
    /// The highest serial that has been used apart from the last edition: by another node, or in editions that were lost.
    pub serial_in_use: Option<u64>,
    /// Some of the signatures that an earlier signer made are to be made anew.
    pub renews_signatures: bool,
}

impl Edition {
    /// The first edition of a zone of which none is stored.
    pub fn first(sources: Sources, start: SerialStart, circumstances: Circumstances) -> Result<Built, String> {
        sources.check()?;
        let mut content = ContentMaker::new(&sources, None);
        let unsigned = unsigned_zone(&sources, &mut content)?;
        let has_changed = !start.stands_for(&unsigned, &sources);
        let serial = Serial::next(start.serial, circumstances.serial_in_use, has_changed, &sources);
        afresh(unsigned, serial, &sources, content, None)
    }

    /// An edition that was stored. It is only a start for the [next](Self::next).
    pub fn restored(zone: Arc<Zone>, serial: Serial, history: History, is_signed_here: bool) -> Self {
        Self {
            zone,
            serial,
            history,
            is_signed_here,
            left_out: Vec::new(),
            sources: None,
            may_have_been_sent: true,
            renewed_up_to: None,
        }
    }

    pub fn next(&self, sources: Sources, circumstances: Circumstances) -> Result<Built, String> {
        sources.check()?;
        let mut content = ContentMaker::new(&sources, Some(&self.zone));
        let Some(mut revisit) = Revisit::between(self, &sources) else {
            let unsigned = unsigned_zone(&sources, &mut content)?;
            let serial = Serial::next(Some(self.serial), circumstances.serial_in_use, true, &sources);
            return afresh(unsigned, serial, &sources, content, Some(&self.zone));
        };
        if circumstances.renews_signatures {
            revisit.add_stale_names(self, &sources);
        }

        // The serial depends on whether anything has changed. So the first edit keeps the old one.
        let signer = sources.signer.as_ref();
        content.set_serial(self.zone.serial());
        let zone = zone::edit(&self.zone, revisit.names, |name| content.at(name), signer)?;
        let mut changed_names = compare::changed_names(&self.zone, &zone);
        let has_changed =
            changed_names.iter().any(|name| self.needs_new_serial(compare::at_name(&self.zone, &zone, name)));
        let serial = Serial::next(Some(self.serial), circumstances.serial_in_use, has_changed, &sources);
        let zone = with_serial(zone, serial, &sources, &mut content)?;
        changed_names.push(zone.origin().clone());
        changed_names.sort_unstable();
        changed_names.dedup();
        changed_names.retain(|name| compare::at_name(&self.zone, &zone, name).stored);

        let is_later = zone::records::is_later(zone.serial(), self.zone.serial());
        let had_secondaries = self.sources.as_ref().is_none_or(|earlier| earlier.has_secondaries);
        let continues_history = sources.has_secondaries && had_secondaries && (is_later || !has_changed);
        let mut history = if continues_history { self.history.clone() } else { History::default() };
        let step = (continues_history && is_later).then(|| Step::between(&self.zone, &zone, &changed_names));
        if let Some(step) = &step {
            history.push(step.clone(), &zone);
        }
        let edition = Self {
            may_have_been_sent: sources.is_transferable()
                || self.may_have_been_sent && zone.serial() == self.zone.serial(),
            zone: zone.into(),
            serial,
            history,
            is_signed_here: self.is_signed_here,
            left_out: content.into_left_out(),
            sources: Some(sources),
            renewed_up_to: revisit.renewed_up_to,
        };
        Ok(Built { edition, amendment: Some(Amendment { names: changed_names, step }) })
    }

    /// A change to the records that stand in for services needs no new serial if no secondary can have fetched this one. With
    /// a history it always does, since the last step has to end at what the serial stands for.
    fn needs_new_serial(&self, changed: NameChanged) -> bool {
        changed.served || changed.transferred && (self.may_have_been_sent || !self.history.is_empty())
    }

    /// Whether [`Self::next`] can do without reading the whole zone.
    pub fn is_close_to(&self, sources: &Sources) -> bool {
        self.is_signed_here == sources.signer.is_some()
            && self.sources.as_ref().is_some_and(|earlier| compare::are_close(&earlier.base, &sources.base))
    }

    /// Whether secondaries can be sent it. They cannot while it is not known what to offer for the services.
    pub fn is_transferable(&self) -> bool {
        self.sources.as_ref().is_some_and(Sources::is_transferable)
    }

    pub fn has_stale_signatures(&self) -> bool {
        let signer = self.sources.as_ref().and_then(|sources| sources.signer.as_ref());
        signer.is_some_and(|signer| signing::has_stale_signatures(&self.zone, signer))
    }

    pub fn ttls(&self) -> Ttls {
        let of_services = self.sources.as_ref().map_or(0, |sources| sources.services.longest_ttl());
        Ttls { keys: signing::key_ttl(self.zone.soa().ttl), longest: self.zone.tally().longest_ttl().max(of_services) }
    }

    pub fn check_nothing_left_out(&self) -> Result<(), String> {
        let Some(Record { owner, rtype, .. }) = self.left_out.first() else { return Ok(()) };
        let owner = Name::from_wire(owner);
        let count = self.left_out.len();
        let records = if count == 1 { "record" } else { "records" };
        Err(format!(
            "a service or a DNAME is in the way of {count} {records} from updates, such as the {rtype} of `{owner}`; delete each"
        ))
    }
}

/// The base with all else laid over it. It shares the base's memory, unless records have to be dropped from that.
fn unsigned_zone<'a>(sources: &'a Sources, content: &mut ContentMaker<'a>) -> Result<Zone, String> {
    let base = &sources.base;
    let stripped;
    let start = if base.types().into_iter().any(|rtype| sources.drops(rtype)) {
        stripped =
            zone::assemble(base.origin(), base.by_name().flatten().filter(|record| !sources.drops(record.rtype)))?;
        &stripped
    } else {
        &**base
    };
    zone::edit(start, sources.names_apart_from_base(), |name| content.at(name), None)
}

/// Finishes an edition that does not follow from the last by a step. Signatures are taken from `earlier` where they fit.
fn afresh<'a>(
    unsigned: Zone,
    serial: Serial,
    sources: &'a Sources,
    mut content: ContentMaker<'a>,
    earlier: Option<&Zone>,
) -> Result<Built, String> {
    content.set_serial(serial.served());
    let mut zone = zone::edit(&unsigned, [unsigned.origin().clone()], |name| content.at(name), None)?;
    if let Some(signer) = &sources.signer {
        let service_at = |name: &[u8]| sources.services.at(name);
        let signing = Signing { signer, service_at: &service_at, has_secondaries: sources.has_secondaries, earlier };
        zone = signing::sign(&zone, &signing)?;
    }
    let edition = Edition {
        zone: zone.into(),
        serial,
        history: History::default(),
        is_signed_here: sources.signer.is_some(),
        left_out: content.into_left_out(),
        sources: Some(sources.clone()),
        may_have_been_sent: sources.is_transferable(),
        renewed_up_to: None,
    };
    Ok(Built { edition, amendment: None })
}

fn with_serial(zone: Zone, serial: Serial, sources: &Sources, content: &mut ContentMaker<'_>) -> Result<Zone, String> {
    if sources.is_verbatim() || zone.serial() == serial.served() {
        return Ok(zone);
    }
    content.set_serial(serial.served());
    zone::edit(&zone, [zone.origin().clone()], |name| content.at(name), sources.signer.as_ref())
}
