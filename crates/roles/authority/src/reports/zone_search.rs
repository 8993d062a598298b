//! Searches the real zones as for an answer, so that wildcards and chains lead where they do in answers.

use steer::{Lane, Target};
use wire::{CLASS_IN, Header, Name, Query, Reply, Rtype};
use zone::{Catalog, RecordSet, Services};

use super::View;
use crate::answering::answer_builder::record_set;
use crate::answering::snapshot::ServedService;

/// For each service that the search meets, `choose` is given that service and the lane, and returns the records to
/// answer with. The reply is written to `scratch`, and is of no further use.
pub fn search<'a>(
    view: View<'a>,
    name: &Name,
    rtype: Rtype,
    scratch: &mut [u8],
    choose: impl FnMut(&'a ServedService, Lane) -> Vec<Target>,
) {
    let mut services = ChosenByCaller { view, choose, records: Vec::new() };
    answer(&view.plan.catalog, name, rtype, scratch, &mut services);
}

/// The IDs of the services that a search meets if none of them gives anything.
pub fn services_met(catalog: &Catalog, name: &Name, rtype: Rtype, scratch: &mut [u8]) -> Vec<u32> {
    let mut met = Met(Vec::new());
    answer(catalog, name, rtype, scratch, &mut met);
    met.0
}

fn answer(catalog: &Catalog, name: &Name, rtype: Rtype, scratch: &mut [u8], services: &mut impl Services) {
    let query = Query {
        header: Header { id: 0, flags: 0 },
        name: name.wire(),
        rtype,
        class: CLASS_IN,
        options: &[],
        edns: None,
        fault: None,
        has_tsig: false,
    };
    let mut reply = Reply::new(&query, &[], scratch);
    catalog.answer(name.wire(), rtype, &mut reply, services, &mut Default::default());
}

struct ChosenByCaller<'a, F> {
    view: View<'a>,
    choose: F,
    records: Vec<u8>,
}

impl<'a, F: FnMut(&'a ServedService, Lane) -> Vec<Target>> Services for ChosenByCaller<'a, F> {
    fn records(&mut self, id: u32, rtype: Rtype) -> Option<RecordSet<'_>> {
        let served = self.view.service(self.view.position_of(id)?);
        let service = &served.service;
        let lane =
            Lane::of(rtype).filter(|lane| (*lane == Lane::Delegation) == service.lanes[Lane::Delegation as usize])?;
        record_set(&(self.choose)(served, lane), lane, service.steering.ttl, &mut self.records)
    }

    fn is_for_a_reply(&self) -> bool {
        false
    }
}

struct Met(Vec<u32>);

impl Services for Met {
    fn records(&mut self, id: u32, _: Rtype) -> Option<RecordSet<'_>> {
        self.0.push(id);
        None
    }

    fn is_for_a_reply(&self) -> bool {
        false
    }
}
