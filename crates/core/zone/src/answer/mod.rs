//! The authoritative answer to a question.
//!
//! Replies are minimal: the zone's NS records do not ride along with an answer.

use wire::{FoldedName, Full, Owner, Rcode, Reply, Rtype, Section, name};

use crate::chain::Proof;
use crate::draft::hash;
use crate::node::{ALIAS, BELOW_CUT, CUT, Node};
use crate::table::{self, Found};
use crate::{Catalog, RecordSet, Variants, Zone};

mod hints;
mod secure;

use secure::Signing;

/// How many CNAMEs and DNAMEs are followed. The resolver carries on from the last one.
pub(crate) const MAX_CHAIN: usize = 16;
/// For how many hosts of an MX, SRV or NS answer addresses are added as a courtesy.
const MAX_HOSTS: usize = 16;

/// The most name servers in one steered NS set.
pub const MAX_NAME_SERVERS: usize = 13;

/// Where the records of service names come from.
pub trait Services {
    /// The records for this client, if there are any. `rtype` is A, AAAA, CNAME or NS.
    fn records(&mut self, service: u32, rtype: Rtype) -> Option<RecordSet<'_>>;

    /// The addresses for the hints of an HTTPS or SVCB record whose target is the service. `rtype` is A or AAAA.
    fn hints(&mut self, _service: u32, _rtype: Rtype) -> Option<RecordSet<'_>> {
        None
    }

    /// How long an empty answer may be remembered, where it is empty only for now.
    fn negative_ttl(&self) -> u32 {
        u32::MAX
    }

    /// Told what the answer is made from, which many names may share: a wildcard, a delegation, or for a name that does not
    /// exist the zone. An alias or a referral is the same whatever the type, and the rest are `by_type`.
    #[inline]
    fn made_from(&mut self, _name: &[u8], _by_type: bool) {}

    /// Whether a reply is being written. If not, services are asked only on the way to the answer, and not for what
    /// rides along with it.
    fn is_for_a_reply(&self) -> bool {
        true
    }
}

impl Catalog {
    /// Writes the records that answer `name` and `rtype` into `reply`.
    #[inline]
    pub fn answer(
        &self,
        name: &[u8],
        rtype: Rtype,
        reply: &mut Reply<'_>,
        services: &mut impl Services,
        variants: &mut Variants,
    ) -> Rcode {
        let folded = FoldedName::new(name);
        let Some(zone) = self.zone_for(folded.wire(), rtype) else { return Rcode::Refused };
        let answer = |zone: &Zone| {
            let is_secure = zone.signed_span.is_some() && reply.wants_dnssec();
            let proof = Proof::default();
            let mut search = Search { catalog: self, zone, rtype, reply, services, variants, is_secure, proof };
            let rcode = search.name(folded.wire(), Owner::Question(name.len()), None);
            rcode.and_then(|rcode| search.write_proof(None).map(|()| rcode)).unwrap_or_else(|Full| {
                search.reply.truncate();
                Rcode::NoError
            })
        };
        zone.with_latest(answer).unwrap_or(Rcode::ServFail)
    }
}

/// The state of one answer while it is written.
struct Search<'a, 'r, S> {
    catalog: &'a Catalog,
    zone: &'a Zone,
    rtype: Rtype,
    reply: &'a mut Reply<'r>,
    services: &'a mut S,
    variants: &'a mut Variants,
    /// The zone is signed, and the query asks for that.
    is_secure: bool,
    /// What is yet to be written in the authority section.
    proof: Proof<'a>,
}

/// A name that has been left for its alias, and those before it.
struct Hop<'a> {
    name: &'a [u8],
    /// The owner of the DNAME by which it was left, if by one.
    dname: Option<&'a [u8]>,
    before: Option<&'a Hop<'a>>,
}

fn hops<'a>(last: Option<&'a Hop<'a>>) -> impl Iterator<Item = &'a Hop<'a>> {
    std::iter::successors(last, |hop| hop.before)
}

impl<S: Services> Search<'_, '_, S> {
    /// Answers for one name of the chain. `name` is `owner` in lower case.
    fn name(&mut self, name: &[u8], owner: Owner<'_>, before: Option<&Hop<'_>>) -> Result<Rcode, Full> {
        let found = self.zone.find(name, self.rtype);
        match (before, &found) {
            (Some(_), _) => {}
            (None, Found::Data(node)) => self.services.made_from(node.name, !node.has(ALIAS)),
            (None, Found::Cut(node) | Found::Dname(node)) => self.services.made_from(node.name, false),
            (None, Found::Nothing) => self.services.made_from(self.zone.origin.wire(), false),
        }
        if !matches!(found, Found::Cut(_)) {
            self.reply.set_authoritative();
        }
        if self.is_secure
            && let Found::Data(node) = found
            && node.name != name
        {
            self.zone.prove_expansion(name, node.name, &mut self.proof);
        }
        match found {
            Found::Data(node) if node.has(ALIAS) && !self.stops_at_alias(node) => {
                self.alias(node, owner, &Hop { name, dname: None, before })
            }
            Found::Data(node) => {
                let has_records = self.data(node, owner)?;
                if has_records { Ok(Rcode::NoError) } else { self.negative(name, owner, Some(node)) }
            }
            Found::Cut(node) => self.referral(node, owner),
            Found::Dname(node) => self.dname(node, owner, &Hop { name, dname: Some(node.name), before }),
            Found::Nothing => self.negative(name, owner, None),
        }
    }

    /// Whether the question is about the alias itself, or about the DNSSEC records that may stand beside one.
    fn stops_at_alias(&self, node: Node<'_>) -> bool {
        matches!(self.rtype, Rtype::CNAME | Rtype::ANY) || node.set(self.rtype).is_some()
    }

    /// Writes the node's records of the type asked, and says whether it has any.
    #[inline]
    fn data(&mut self, node: Node<'_>, owner: Owner<'_>) -> Result<bool, Full> {
        if let Some(service) = node.service() {
            for rtype in [Rtype::A, Rtype::AAAA, Rtype::CNAME] {
                if (self.rtype == rtype || self.rtype == Rtype::ANY)
                    && let Some(set) = self.services.records(service, rtype)
                {
                    let signing = Signing::of(self.zone, self.is_secure, node.name, self.variants);
                    secure::write_steered(self.reply, Section::Answer, owner, set, signing)?;
                    self.announce_name_servers(owner)?;
                    return Ok(true);
                }
            }
            if self.rtype == Rtype::NS && self.zone.steered_ns == Some(service) {
                let mut copy = [0; _];
                let Some(set) = self.name_servers(service, &mut copy) else { return Ok(false) };
                self.write_steered(Section::Answer, owner, node.name, set)?;
                self.courtesy_addresses(set);
                return Ok(true);
            }
        }
        let set = match self.rtype {
            // One set stands for all (RFC 8482, section 4.1).
            Rtype::ANY => node
                .sets()
                .min_by_key(|set| (set.rtype == Rtype::RRSIG, set.rtype == Rtype::NSEC, set.rtype != Rtype::SOA)),
            rtype => node.set(rtype),
        };
        let Some(set) = set else { return Ok(false) };
        if matches!(set.rtype, Rtype::HTTPS | Rtype::SVCB)
            && self.services.is_for_a_reply()
            && self.write_with_hints(owner, node, set)?
        {
            return Ok(true);
        }
        self.write_signed(Section::Answer, owner, node, set)?;
        match set.rtype {
            Rtype::NS | Rtype::MX | Rtype::SRV => {
                self.write_proof(None)?;
                self.courtesy_addresses(set);
            }
            Rtype::RRSIG => {
                let others = node.sets().filter(|set| set.rtype == Rtype::RRSIG).skip(1);
                for set in others {
                    self.write(Section::Answer, owner, set)?;
                }
            }
            _ => {}
        }
        Ok(true)
    }

    /// A resolver that reached this zone without a referral, because its parent is here too, learns its NS set so.
    #[inline]
    fn announce_name_servers(&mut self, owner: Owner<'_>) -> Result<(), Full> {
        let Some(service) = self.zone.steered_ns.filter(|_| self.services.is_for_a_reply()) else { return Ok(()) };
        self.write_proof(None)?;
        let mut copy = [0; _];
        let apex = self.zone.origin.wire();
        let Some(set) = self.name_servers(service, &mut copy) else { return Ok(()) };
        match self.write_steered(Section::Authority, ending(owner, apex.len()), apex, set) {
            Ok(()) => self.courtesy_addresses(set),
            // The set may be there without its signature.
            Err(Full) if self.is_secure => return Err(Full),
            Err(Full) => {}
        }
        Ok(())
    }

    /// A service's NS set, copied so that the services are not borrowed while the reply is written.
    fn name_servers<'c>(
        &mut self,
        service: u32,
        copy: &'c mut [u8; MAX_NAME_SERVERS * (2 + name::MAX_LEN)],
    ) -> Option<RecordSet<'c>> {
        let set = self.services.records(service, Rtype::NS)?;
        let records = copy.get_mut(..set.records.len())?;
        records.copy_from_slice(set.records);
        Some(RecordSet { rtype: set.rtype, ttl: set.ttl, records })
    }

    fn alias(&mut self, node: Node<'_>, owner: Owner<'_>, hop: &Hop<'_>) -> Result<Rcode, Full> {
        let set = match node.service() {
            Some(service) => self.services.records(service, Rtype::CNAME),
            None => node.set(Rtype::CNAME),
        };
        let mut copy = [0; 2 + name::MAX_LEN];
        let Some(RecordSet { rtype, ttl, records }) = set.map(RecordSet::first) else {
            return self.negative(hop.name, owner, Some(node));
        };
        let copy = &mut copy[..records.len()];
        copy.copy_from_slice(records);
        let set = RecordSet { rtype, ttl, records: copy };
        match node.service() {
            Some(_) => self.write_steered(Section::Answer, owner, node.name, set)?,
            None => self.write_signed(Section::Answer, owner, node, set)?,
        }
        self.follow(set.first_data().unwrap_or(name::ROOT), hop)
    }

    fn dname(&mut self, node: Node<'_>, owner: Owner<'_>, hop: &Hop<'_>) -> Result<Rcode, Full> {
        let Some((set, replacement)) = node.set(Rtype::DNAME).and_then(|set| Some((set, set.first_data()?))) else {
            return self.negative(hop.name, owner, None);
        };
        if !hops(hop.before).any(|earlier| earlier.dname == hop.dname) {
            self.write_signed(Section::Answer, ending(owner, node.name.len()), node, set)?;
        }
        let kept = hop.name.len() - node.name.len();
        let mut target = [0; name::MAX_LEN];
        let Some(target) = target.get_mut(..kept + replacement.len()) else { return Ok(Rcode::YxDomain) };
        target[..kept].copy_from_slice(&self.reply.spelling(owner)[..kept]);
        target[kept..].copy_from_slice(replacement);
        self.reply.records(Section::Answer, owner, Rtype::CNAME, set.ttl, [&*target])?;
        // A DNAME that points below itself would apply again and again.
        let endless = name::is_within(FoldedName::new(replacement).wire(), node.name);
        if endless || matches!(self.rtype, Rtype::CNAME | Rtype::ANY) {
            Ok(Rcode::NoError)
        } else {
            self.follow(target, hop)
        }
    }

    /// A chain is followed only within its zone: a resolver would not believe the rest.
    fn follow(&mut self, target: &[u8], hop: &Hop<'_>) -> Result<Rcode, Full> {
        let folded = FoldedName::new(target);
        let is_answered_here =
            self.catalog.zone_for(folded.wire(), self.rtype).is_some_and(|zone| zone.origin == self.zone.origin);
        let is_answered_here =
            is_answered_here && (self.zone.forward.is_none() || self.zone.steers(folded.wire(), self.rtype));
        if !is_answered_here
            || hops(Some(hop)).count() >= MAX_CHAIN
            || hops(Some(hop)).any(|hop| hop.name == folded.wire())
        {
            return Ok(Rcode::NoError);
        }
        self.name(folded.wire(), Owner::Name(target), Some(hop))
    }

    /// Glue below the cut must all fit; glue from elsewhere in the zone is added if it does (RFC 9471).
    fn referral(&mut self, cut: Node<'_>, owner: Owner<'_>) -> Result<Rcode, Full> {
        let mut copy = None;
        let servers = match cut.service() {
            Some(service) => self.name_servers(service, copy.insert([0; _])),
            None => cut.set(Rtype::NS),
        };
        let Some(servers) = servers else { return Ok(Rcode::ServFail) };
        self.write(Section::Authority, ending(owner, cut.name.len()), servers)?;
        if self.is_secure {
            self.prove_delegation(cut, ending(owner, cut.name.len()))?;
        }
        for is_required in [true, false] {
            for host in servers {
                let folded = FoldedName::new(host);
                if name::is_within(folded.wire(), cut.name) == is_required
                    && let Some(node) = self.zone.node(folded.wire())
                    && self.addresses(node, host).is_err()
                    && is_required
                {
                    return Err(Full);
                }
            }
        }
        Ok(Rcode::NoError)
    }

    /// A service's addresses are left out here: the client subnet's scope speaks for the answer section alone.
    fn courtesy_addresses(&mut self, set: RecordSet<'_>) {
        let mut seen = [0; MAX_HOSTS];
        for (at, host) in set.filter_map(|data| table::target(set.rtype, data)).take(MAX_HOSTS).enumerate() {
            let folded = FoldedName::new(host);
            seen[at] = hash(folded.wire());
            if !seen[..at].contains(&seen[at])
                && let Some(node) = self.zone.node(folded.wire())
                && (set.rtype == Rtype::NS || !node.has(CUT | BELOW_CUT))
                && self.addresses(node, host).is_err()
            {
                return;
            }
        }
    }

    fn addresses(&mut self, node: Node<'_>, host: &[u8]) -> Result<(), Full> {
        let mut sets = node.sets().filter(|set| matches!(set.rtype, Rtype::A | Rtype::AAAA));
        sets.try_for_each(|set| self.write_signed(Section::Additional, Owner::Name(host), node, set))
    }

    /// `node` is the name's, or its wildcard's, unless the name does not exist.
    fn negative(&mut self, name: &[u8], owner: Owner<'_>, node: Option<Node<'_>>) -> Result<Rcode, Full> {
        let apex = ending(owner, self.zone.origin.wire().len());
        let ttl = self.zone.negative_ttl.min(self.services.negative_ttl());
        self.reply.records(Section::Authority, apex, Rtype::SOA, ttl, [&*self.zone.soa])?;
        if self.is_secure {
            self.prove_absence(name, node, apex, ttl)?;
        }
        Ok(if node.is_some() { Rcode::NoError } else { Rcode::NxDomain })
    }

    #[inline]
    fn write(&mut self, section: Section, owner: Owner<'_>, set: RecordSet<'_>) -> Result<(), Full> {
        self.reply.records(section, owner, set.rtype, set.ttl, set)
    }
}

/// The name above `owner` that is `len` bytes long.
fn ending(owner: Owner<'_>, len: usize) -> Owner<'_> {
    match owner {
        Owner::Question(_) => Owner::Question(len),
        Owner::Name(name) => Owner::Name(&name[name.len() - len..]),
    }
}
