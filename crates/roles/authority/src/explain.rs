//! The reply to `explain`. It puts the question to the real zones, so wildcards and chains lead where they do in answers.

use std::net::IpAddr;

use input::{did_you_mean, quote};
use steer::{Case, Chooser, Client, Explanation, Lane};
use wire::{CLASS_IN, ClientSubnet, Header, MAX_TCP_LEN, Name, Query, Reply, Rtype};
use zone::{Holding, RecordSet, Services};

use crate::State;
use crate::responder::record_set;

/// How many times a chain is followed into another zone, as a resolver would.
const MAX_ZONES: usize = 4;

impl State {
    /// A public client comes as the client subnet of a query from `resolver`. A private one that has none asks itself.
    pub fn explain(
        &self,
        name: &str,
        client: IpAddr,
        resolver: Option<IpAddr>,
        rtype: Rtype,
    ) -> Result<Explanation, String> {
        let name = Name::parse(name).map_err(|why| format!("{} is not a domain name: {why}", quote(name)))?;
        let subnet = Some(ClientSubnet { address: Some(client), source_len: if client.is_ipv4() { 32 } else { 128 } });
        let nobody = Client { source: [0; 4].into(), subnet };
        let is_public = self.live.plan.terrain.address_of(nobody) == client;
        let mut chooser = Chooser::new(fastrand::u64(..));
        let mut out = vec![0; MAX_TCP_LEN];
        let mut met = Vec::<Explanation>::new();
        let mut next = Some(name.clone());
        for _ in 0..MAX_ZONES {
            let Some(name) = next.take() else { break };
            self.walk((&name, rtype), &mut out, |service, lane| {
                let source =
                    resolver.unwrap_or(if is_public && lane != Lane::Delegation { nobody.source } else { client });
                let question = self.question(service, lane, Client { source, subnet });
                let standings: Vec<_> =
                    (0..question.service.servers.len()).map(|server| self.standing(service, server)).collect();
                let (explanation, chosen) = steer::explain(
                    &Case { question, standings: &standings, limits: &|id| self.describe_limit(id) },
                    &mut chooser,
                );
                next = explanation
                    .answer
                    .first()
                    .filter(|_| lane == Lane::Alias && rtype != Rtype::CNAME)
                    .and_then(|target| Name::parse(target).ok());
                met.push(explanation);
                chosen
            });
        }
        let chain = met.into_iter().rev().reduce(|then, first| Explanation { then: Some(Box::new(then)), ..first });
        chain.ok_or_else(|| format!("no service steers {rtype} for `{name}`: {}", self.fate(&name)))
    }

    /// Searches the zones as for an answer. `choose` gives the servers for each service that is met.
    pub(crate) fn walk(
        &self,
        (name, rtype): (&Name, Rtype),
        out: &mut [u8],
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
        let mut walker = Walker { state: self, choose, records: Vec::new() };
        self.live.plan.catalog.answer(
            name.wire(),
            rtype,
            &mut Reply::new(&query, &[], out),
            (&mut walker, &mut Default::default()),
        );
    }

    fn describe_limit(&self, id: usize) -> String {
        let status = self.capacity_status(&self.live.plan.capacities[id]);
        let used =
            status.used_percent.map_or("has no reading".into(), |used| format!("is at {used:.0}% of its capacity"));
        format!(
            "{} {used}, and sheds the {:.0}% of its networks that lose least by moving",
            status.name, status.shed_percent
        )
    }

    fn fate(&self, name: &Name) -> String {
        let services: Vec<String> =
            self.live.plan.services.iter().map(|service| service.steering.name.to_string()).collect();
        let hint = did_you_mean(&name.to_string(), services.iter().map(String::as_str));
        let hint = hint.as_deref().unwrap_or("`waypost status` lists the services");
        match self.live.plan.catalog.holding(name.wire()) {
            Holding::OutsideZones => format!("it lies in no zone, so it is REFUSED; {hint}"),
            Holding::Absent => format!("its zone answers NXDOMAIN; {hint}"),
            Holding::Forwarded => format!("its zone forwards it to the server behind; {hint}"),
            Holding::Delegated => "it is delegated, so every client gets the same referral".into(),
            Holding::Static => {
                "the zone file has that name, which hides any wildcard, and answers every client alike".into()
            }
            Holding::Service => "its service steers only A and AAAA, or else only NS".into(),
        }
    }
}

struct Walker<'a, F> {
    state: &'a State,
    choose: F,
    records: Vec<u8>,
}

impl<F: FnMut(usize, Lane) -> Vec<u32>> Services for Walker<'_, F> {
    fn records(&mut self, id: u32, rtype: Rtype) -> Option<RecordSet<'_>> {
        let service = &self.state.live.plan.services[id as usize];
        let lane =
            Lane::of(rtype).filter(|lane| (*lane == Lane::Delegation) == service.lanes[Lane::Delegation as usize])?;
        record_set(&service.steering, lane, &(self.choose)(id as usize, lane), &mut self.records)
    }

    fn is_for_a_reply(&self) -> bool {
        false
    }
}
