//! Searches the real zones as for an answer, so that wildcards and chains lead where they do in answers.

use steer::Lane;
use wire::{CLASS_IN, Header, Name, Query, Reply, Rtype};
use zone::{RecordSet, Services};

use super::View;
use crate::answering::responder::record_set;

/// For each service that the search meets, `choose` is given its position and the lane, and returns the servers to
/// answer with. The reply is written to `scratch`, and is of no further use.
pub fn search(
    view: View<'_>,
    name: &Name,
    rtype: Rtype,
    scratch: &mut [u8],
    choose: impl FnMut(usize, Lane) -> Vec<u32>,
) {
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
    let mut services = ChosenByCaller { view, choose, records: Vec::new() };
    let mut reply = Reply::new(&query, &[], scratch);
    view.plan.catalog.answer(name.wire(), rtype, &mut reply, &mut services, &mut Default::default());
}

struct ChosenByCaller<'a, F> {
    view: View<'a>,
    choose: F,
    records: Vec<u8>,
}

impl<F: FnMut(usize, Lane) -> Vec<u32>> Services for ChosenByCaller<'_, F> {
    fn records(&mut self, id: u32, rtype: Rtype) -> Option<RecordSet<'_>> {
        let service = &self.view.service(id as usize).service;
        let lane =
            Lane::of(rtype).filter(|lane| (*lane == Lane::Delegation) == service.lanes[Lane::Delegation as usize])?;
        record_set(&service.steering, lane, &(self.choose)(id as usize, lane), &mut self.records)
    }

    fn is_for_a_reply(&self) -> bool {
        false
    }
}
