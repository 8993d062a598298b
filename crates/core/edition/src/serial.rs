//! Choosing an edition's serial.

use wire::Rtype;
use zone::records::is_later;
use zone::{Record, Zone};

use crate::Sources;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Serial {
    /// This count does not wrap. Its low 32 bits are the serial that is served, unless the zone is served verbatim.
    pub count: u64,
    /// The serial has run ahead of the one in the zone's file, or of its primary's.
    pub is_ahead: bool,
}

impl Serial {
    pub(crate) fn served(self) -> u32 {
        self.count as u32
    }

    /// The serial is the zone's own where that is later than any so far, and else one more for each change.
    pub(crate) fn next(last: Option<Self>, in_use: Option<u64>, has_changed: bool, sources: &Sources) -> Self {
        let own = sources.base.serial();
        let highest_known = last.map(|last| last.count).max(in_use);
        let count = match highest_known.map(|known| known.saturating_add(has_changed.into())) {
            Some(next) if is_later(own, next as u32) => next.saturating_add(own.wrapping_sub(next as u32).into()),
            Some(next) => next,
            None => own.into(),
        };
        Self { count, is_ahead: count as u32 != own && !sources.is_verbatim() }
    }
}

/// What is known of a zone's past when no edition of it is stored.
#[derive(Clone, Copy, Default)]
pub struct SerialStart {
    /// No higher serial than this has been served.
    pub serial: Option<Serial>,
    /// Release 0.1.0 stored no editions, but a digest of what its last serial stood for.
    pub content_digest: Option<u64>,
}

impl SerialStart {
    /// Whether the last serial is known to stand for this very zone. The digest cannot tell for signatures, which were new
    /// at each start, nor for what secondaries were given in place of services.
    pub(crate) fn stands_for(self, zone: &Zone, sources: &Sources) -> bool {
        let can_tell = sources.signer.is_none() && (sources.services.is_empty() || !sources.has_secondaries);
        can_tell && self.content_digest.is_some_and(|stored| stored == digest(zone))
    }
}

/// A digest of the sorted records, which leaves out the SOA's serial.
fn digest(zone: &Zone) -> u64 {
    let mut sum = 0;
    for mut records in zone.by_name() {
        records.sort();
        for record in records {
            let Record { owner, rtype, ttl, data } =
                if record.rtype == Rtype::SOA { record.with_serial(0) } else { record };
            let head = wire::digest(sum ^ (u64::from(rtype.0) << 32 | u64::from(ttl)), &owner);
            sum = wire::digest(head, &data);
        }
    }
    sum
}
