//! The records of one answer, drawn from a service and from those that it nests.

use std::net::IpAddr;

use smallvec::SmallVec;
use steer::{Lane, MAX_ANSWERS, Target};
use zone::RecordSet;

use super::snapshot::ServedService;

/// The most services that are asked for one answer. With several `answers` at each level, there could be millions.
pub const MAX_SERVICES_ASKED: usize = 64;

/// Gathers the servers that are drawn for one answer. It never allocates, since its lists stay within their room.
pub struct AnswerBuilder<'a> {
    lane: Lane,
    /// The service that the query names, and the nested ones that have been drawn.
    services: SmallVec<[&'a ServedService; MAX_SERVICES_ASKED]>,
    /// How many of those have been asked.
    asked: usize,
    targets: SmallVec<[&'a Target; MAX_ANSWERS]>,
    ttl: u32,
}

impl<'a> AnswerBuilder<'a> {
    #[inline]
    pub fn new(service: &'a ServedService, lane: Lane) -> Self {
        let mut answer = Self { lane, services: SmallVec::new(), asked: 0, targets: SmallVec::new(), ttl: u32::MAX };
        answer.services.push(service);
        answer
    }

    /// The next service that is to choose for the client. The caller passes its choice to [`Self::take`].
    #[inline]
    pub fn next_service(&mut self) -> Option<&'a ServedService> {
        let service = *self.services.get(self.asked)?;
        self.asked += 1;
        self.ttl = self.ttl.min(service.service.steering.ttl);
        Some(service)
    }

    /// `chosen` has positions in `service`.
    #[inline]
    pub fn take(&mut self, service: &'a ServedService, chosen: &[u32]) {
        for &position in chosen {
            let position = position as usize;
            let server = &service.service.steering.servers[position];
            for target in service.conditions[position].given(server, self.lane) {
                if self.targets.len() < MAX_ANSWERS && !self.targets.contains(&target) {
                    self.targets.push(target);
                }
            }
            if let Some(nested) = service.nested(position)
                && self.services.len() < MAX_SERVICES_ASKED
                && !self.services.iter().any(|drawn| std::ptr::eq(*drawn, nested))
            {
                self.services.push(nested);
            }
        }
    }

    #[inline]
    pub fn targets(&self) -> &[&'a Target] {
        &self.targets
    }

    /// The shortest TTL of the services that have been asked.
    #[inline]
    pub fn ttl(&self) -> u32 {
        self.ttl
    }
}

/// Packs the targets of one lane into `records`. There is no set without a target.
#[inline]
pub fn record_set<'r, 't>(
    targets: impl IntoIterator<Item = &'t Target>,
    lane: Lane,
    ttl: u32,
    records: &'r mut Vec<u8>,
) -> Option<RecordSet<'r>> {
    records.clear();
    for target in targets {
        match target {
            Target::Address(IpAddr::V4(address)) => RecordSet::pack(&address.octets(), records),
            Target::Address(IpAddr::V6(address)) => RecordSet::pack(&address.octets(), records),
            Target::Alias(name) | Target::NameServer(name) => RecordSet::pack(name.wire(), records),
        }
    }
    (!records.is_empty()).then_some(RecordSet { rtype: lane.rtype(), ttl, records })
}
