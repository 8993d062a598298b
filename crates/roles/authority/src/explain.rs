//! The reply to `explain`. It puts the question to the real zones, so wildcards and chains lead where they do in answers.

use std::net::IpAddr;

use input::{did_you_mean, quote};
use steer::{Case, Chooser, Explanation, Lane};
use wire::{CLASS_IN, Header, MAX_TCP_LEN, Name, Query, Reply, Rtype};
use zone::{Holding, RecordSet, Services};

use crate::State;
use crate::responder::record_set;

impl State {
    pub fn explain(&self, name: &str, client: IpAddr, rtype: Rtype) -> Result<Explanation, String> {
        let name = Name::parse(name).map_err(|why| format!("{} is not a domain name: {why}", quote(name)))?;
        let header = Header { id: 0, flags: 0 };
        let query = Query { header, name: name.wire(), rtype, class: CLASS_IN, edns: None, fault: None };
        let mut out = vec![0; MAX_TCP_LEN];
        let chooser = Chooser::new(fastrand::u64(..));
        let mut recorder = Recorder { state: self, client, chooser, records: Vec::new(), met: Vec::new() };
        let catalog = &self.live.plan.catalog;
        catalog.answer(name.wire(), rtype, &mut Reply::new(&query, &[], &mut out), &mut recorder);

        let chain =
            recorder.met.into_iter().rev().reduce(|then, first| Explanation { then: Some(Box::new(then)), ..first });
        chain.ok_or_else(|| {
            let services: Vec<String> =
                self.live.plan.services.iter().map(|service| service.steering.name.to_string()).collect();
            let hint = did_you_mean(&name.to_string(), services.iter().map(String::as_str));
            let hint = hint.as_deref().unwrap_or("`waypost status` lists the services");
            let fate = match catalog.holding(name.wire()) {
                Holding::OutsideZones => format!("it lies in no zone, so it is REFUSED; {hint}"),
                Holding::Absent => format!("its zone answers NXDOMAIN; {hint}"),
                Holding::Delegated => "it is delegated, so every client gets the same referral".into(),
                Holding::Static => {
                    "the zone file has that name, which hides any wildcard, and answers every client alike".into()
                }
                Holding::Service => "its service steers only A and AAAA".into(),
            };
            format!("no service steers {rtype} for `{name}`: {fate}")
        })
    }
}

struct Recorder<'a> {
    state: &'a State,
    client: IpAddr,
    chooser: Chooser,
    records: Vec<u8>,
    met: Vec<Explanation>,
}

impl Services for Recorder<'_> {
    fn records(&mut self, id: u32, rtype: Rtype) -> Option<RecordSet<'_>> {
        let (id, lane, plan) = (id as usize, Lane::of(rtype)?, &self.state.live.plan);
        let service = &plan.services[id];
        let standings: Vec<_> =
            (0..service.steering.servers.len()).map(|server| self.state.standing(id, server)).collect();
        let case = Case {
            terrain: &plan.terrain,
            service: &service.steering,
            view: &service.views[lane as usize],
            lineup: &self.state.lineups[id],
            standings: &standings,
            lane,
            client: self.client,
        };
        let (explanation, chosen) = steer::explain(&case, &mut self.chooser);
        self.met.push(explanation);
        record_set(&service.steering, lane, &chosen, &mut self.records)
    }
}
