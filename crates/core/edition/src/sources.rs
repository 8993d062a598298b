//! All that an edition is made of.

use std::net::IpAddr;
use std::sync::Arc;

use dnssec::Signer;
use transfer::Differences;
use wire::{Name, Rtype};
use zone::signing::is_made_by_signing;
use zone::{Record, Zone};

use crate::ServiceIndex;

/// It is cheap to clone.
#[derive(Clone)]
pub struct Sources {
    /// The zone of the file, or of the primary.
    pub base: Arc<Zone>,
    /// What changes have made of the file's records.
    pub differences: Differences,
    pub services: Arc<ServiceIndex>,
    /// What secondaries get for the services, sorted. It is absent until the first offer after a start.
    pub offered: Option<Arc<[Record]>>,
    /// That offer was made for these very services, and not for an earlier plan's.
    pub is_offer_current: bool,
    /// If there are any, these replace the A and AAAA records of the apex.
    pub alias_addresses: Vec<IpAddr>,
    pub signer: Option<Arc<Signer>>,
    /// The zone's settings let it have records that its base lacks, whether or not it has any now.
    pub adds_records: bool,
    /// The base is a primary's, and the zone's serial has not run ahead of that primary's.
    pub follows_primary: bool,
    pub has_secondaries: bool,
}

impl Sources {
    fn is_signed_elsewhere(&self) -> bool {
        self.base.signed_span().is_some()
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if self.is_signed_elsewhere() && self.adds_records && self.signer.is_none() {
            return Err(format!(
                "it is signed elsewhere, so what the plan adds would not validate; {}",
                zone::SIGNED_WAY_OUT
            ));
        }
        Ok(())
    }

    /// A verbatim zone is served exactly as it came, with its own serial.
    pub(crate) fn is_verbatim(&self) -> bool {
        !self.adds_records && (self.follows_primary || self.is_signed_elsewhere() || self.base.has_digest())
    }

    /// Whether the base's records of this type are left out, because they would be untrue.
    pub(crate) fn drops(&self, rtype: Rtype) -> bool {
        if self.signer.is_some() { is_made_by_signing(rtype) } else { rtype == Rtype::ZONEMD && !self.is_verbatim() }
    }

    pub(crate) fn is_transferable(&self) -> bool {
        self.has_secondaries && (self.services.is_empty() || self.is_offer_current)
    }

    /// The names at which the zone may have other content than its base.
    pub(crate) fn names_apart_from_base(&self) -> impl Iterator<Item = Name> {
        self.differences.names().chain(self.services.names()).chain([self.base.origin()]).cloned()
    }
}
