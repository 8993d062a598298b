//! What a response means. Only records that bear on the question, and that its server may speak of, are ever taken.

use dnssec::Signature;
use wire::{Header, Name, Rcode, Response, Rtype, Section, Set, name};

use crate::link::{Key, Link, Millis, Packed, Record, Says};

/// RFC 8767, section 4, allows a week, and RFC 2308, section 5, finds one to three hours sensible for an absence.
pub const MAX_TTL: u32 = 86_400;
const MAX_NEGATIVE_TTL: u32 = 3600;
/// Three NSEC3 records prove anything; a chain from a forwarder may have a few such proofs.
const MAX_PROOFS: usize = 8;
const MAX_DRAFTS: usize = 16;

pub enum Meaning {
    Referral(Referral),
    /// The draft for the name that was asked, and then those for the names that its aliases lead to.
    Answer(Vec<Draft>),
}

/// Whether a response is what a zone's own server should give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyQuality {
    Proper,
    /// It looks like the reply of a cache, or of a server that lacks the zone. But some zones have only such servers, and
    /// load balancers deny other types this way, so it is taken when no server does better.
    LastResort,
}

pub struct Referral {
    pub servers: Set,
    pub glue: Vec<Set>,
    /// The DS set, or the records that deny it.
    pub security: Vec<Set>,
}

/// A link before it is validated.
pub struct Draft {
    pub name: Name,
    pub rtype: Rtype,
    pub says: Says,
    /// The data, the CNAME or the DNAME.
    pub answer: Option<Set>,
    /// The target of the CNAME that a DNAME makes.
    pub synthesized: Option<Vec<u8>>,
    pub authority: Vec<Set>,
    pub ttl: u32,
}

impl Draft {
    pub fn new(name: &[u8], rtype: Rtype, says: Says, answer: Option<Set>, authority: Vec<Set>) -> Self {
        let minimum = |soa: &Set| soa.data[0].last_chunk().map_or(0, |minimum| u32::from_be_bytes(*minimum));
        // An absence without an SOA is not kept.
        let absence =
            || authority.iter().find(|set| set.rtype == Rtype::SOA).map_or(0, |soa| minimum(soa).min(MAX_NEGATIVE_TTL));
        let base_ttl = answer.as_ref().map_or_else(absence, |set| set.ttl.min(MAX_TTL));
        let ttl = authority.iter().fold(base_ttl, |least, set| least.min(set.ttl));
        Self { name: Name::from_wire(name), rtype, says, answer, synthesized: None, authority, ttl }
    }

    pub fn into_link(self, key: Key, now: Millis) -> Link {
        let mut packed = Packed::new(self.name.wire());
        if let Some(set) = &self.answer {
            packed.add_set(Section::Answer, set);
        }
        if let Some(data) = &self.synthesized {
            packed.add(Record { section: Section::Answer, owner: None, rtype: Rtype::CNAME, data });
        }
        for set in &self.authority {
            packed.add_set(Section::Authority, set);
        }
        Link::new(key, self.says, packed, self.ttl, now)
    }

    /// The name that the draft leads on to, if it is an alias that the question follows.
    fn target(&self) -> Option<Name> {
        if self.says != Says::Alias || self.rtype == Rtype::CNAME {
            return None;
        }
        let target = match &self.synthesized {
            Some(synthesized) => synthesized,
            None => &self.answer.as_ref()?.data[0],
        };
        Some(Name::from_wire(target))
    }
}

/// How a response is to be read.
pub struct ReplyReader<'a> {
    /// The server's bailiwick: the zone that it may speak of.
    pub zone: &'a [u8],
    pub name: &'a [u8],
    pub rtype: Rtype,
    pub is_forwarded: bool,
    /// Whether the server would be asked in just the same way for a name that an alias leads to.
    pub is_alike: &'a (dyn Fn(&[u8]) -> bool + Sync),
}

impl ReplyReader<'_> {
    /// The error says what is wrong with the server.
    pub fn interpret(&self, response: &Response) -> Result<(Meaning, ReplyQuality), String> {
        if ![Rcode::NoError, Rcode::NxDomain, Rcode::YxDomain].iter().any(|rcode| *rcode as u16 == response.rcode) {
            let named = Rcode::NAMED.iter().find(|(_, rcode)| *rcode as u16 == response.rcode);
            return Err(named.map_or_else(
                || format!("replied with code {}", response.rcode),
                |(name, _)| format!("replied {name}"),
            ));
        }
        let first = self.positive(self.name, response);
        if first.is_none() && response.rcode == Rcode::YxDomain as u16 {
            return Err("replied YXDOMAIN without a DNAME".into());
        }
        let has_soa = self.soa(self.name, response).is_some();
        // Old servers give their glue as an answer, beside the referral. The zone below has the last word on it.
        let may_refer = !has_soa && (first.is_none() || !response.header.has(Header::AUTHORITATIVE));
        if may_refer
            && response.rcode == 0
            && !self.is_forwarded
            && let Some(referral) = self.referral(response)
        {
            return Ok((Meaning::Referral(referral), ReplyQuality::Proper));
        }
        let quality = self.quality(response, first.is_none() && !has_soa)?;
        let mut drafts = vec![first.unwrap_or_else(|| self.negative(self.name, response))];
        while let Some(next) = drafts.last().and_then(Draft::target)
            && drafts.len() < MAX_DRAFTS
            && drafts.iter().all(|draft| draft.name != next)
            && name::is_within(next.wire(), self.zone)
            && (self.is_alike)(next.wire())
        {
            // An authority that lacks the target may only have stopped short, or it may lie below a cut.
            let is_denied = self.is_forwarded || response.rcode == Rcode::NxDomain as u16;
            match self.positive(next.wire(), response) {
                Some(draft) => drafts.push(draft),
                None if is_denied && self.soa(next.wire(), response).is_some() => {
                    drafts.push(self.negative(next.wire(), response))
                }
                None => break,
            }
        }
        Ok((Meaning::Answer(drafts), quality))
    }

    /// For a response that refers to no zone further down. `is_bare` says that it has neither an answer nor an SOA.
    fn quality(&self, response: &Response, is_bare: bool) -> Result<ReplyQuality, String> {
        let is_authority = response.header.has(Header::AUTHORITATIVE);
        let is_cache = !is_authority && response.header.has(Header::RECURSION_AVAILABLE);
        let servers = response.sets(Section::Authority).iter().find(|set| set.rtype == Rtype::NS);
        let may_be_referral = is_bare && response.rcode == 0;
        let referred_to = if may_be_referral { servers.map(|set| set.owner.wire()) } else { None };
        let Some(referred_to) = referred_to else {
            let is_empty_without_aa = is_bare && !is_authority;
            let is_proper = self.is_forwarded || !(is_cache || is_empty_without_aa);
            return Ok(if is_proper { ReplyQuality::Proper } else { ReplyQuality::LastResort });
        };
        let is_upward_referral = !name::is_within(referred_to, self.zone);
        if is_authority {
            Ok(if is_upward_referral && !self.is_forwarded { ReplyQuality::LastResort } else { ReplyQuality::Proper })
        } else if self.is_forwarded {
            Err("gave a referral, and not an answer".into())
        } else if referred_to == self.zone && !is_cache {
            // From a cache, the zone's own NS set would only say that it does not know the answer.
            Ok(ReplyQuality::LastResort)
        } else {
            Err("does not have the zone".into())
        }
    }

    fn positive(&self, name: &[u8], response: &Response) -> Option<Draft> {
        let sets = || response.sets(Section::Answer).iter().filter(|set| name::is_within(set.owner.wire(), self.zone));
        let is_above = |set: &&Set| {
            set.rtype == Rtype::DNAME && set.owner.wire() != name && name::is_within(name, set.owner.wire())
        };
        let at_name = |rtype| sets().find(|set| set.rtype == rtype && set.owner.wire() == name);
        let mut set = sets().find(is_above).or_else(|| at_name(self.rtype)).or_else(|| at_name(Rtype::CNAME))?.clone();
        let synthesized =
            (set.owner.wire() != name).then(|| [&name[..name.len() - set.owner.wire().len()], &set.data[0]].concat());
        let says = match &synthesized {
            Some(synthesized) if synthesized.len() > name::MAX_LEN => Says::TooLong,
            None if set.rtype != Rtype::CNAME => Says::Data,
            _ => Says::Alias,
        };
        if says != Says::Data {
            // A name has only one CNAME or DNAME.
            set.data.truncate(1);
        }
        let signer = Signature::of(&set)
            .find(|signature| signature.is_expanded(set.owner.wire()))
            .map(|signature| signature.signer);
        let proofs = signer.map_or(Vec::new(), |zone| self.proofs(zone.wire(), response).collect());
        Some(Draft {
            synthesized: if says == Says::Alias { synthesized } else { None },
            ..Draft::new(name, self.rtype, says, Some(set), proofs)
        })
    }

    fn negative(&self, name: &[u8], response: &Response) -> Draft {
        let says = if response.rcode == Rcode::NxDomain as u16 { Says::NoName } else { Says::NoData };
        let soa = self.soa(name, response);
        let apex = soa.map(|soa| soa.owner.wire()).filter(|apex| self.is_forwarded || apex.len() > self.zone.len());
        let proofs = self.proofs(apex.unwrap_or(self.zone), response);
        Draft::new(name, self.rtype, says, None, soa.cloned().into_iter().chain(proofs).collect())
    }

    fn referral(&self, response: &Response) -> Option<Referral> {
        let authority = response.sets(Section::Authority);
        let holder = crate::routes::holder(self.name, self.rtype);
        let is_closer = |owner: &[u8]| owner.len() > self.zone.len() && name::is_within(holder, owner);
        // Old servers put a delegation in the answer section.
        let misplaced = if response.header.has(Header::AUTHORITATIVE) { &[] } else { response.sets(Section::Answer) };
        let servers =
            authority.iter().chain(misplaced).find(|set| set.rtype == Rtype::NS && is_closer(set.owner.wire()))?;
        let ds = authority.iter().filter(|set| set.rtype == Rtype::DS && set.owner == servers.owner).cloned();
        let security = ds.chain(self.proofs(self.zone, response)).collect();
        Some(Referral { glue: self.glue(servers, response), servers: servers.clone(), security })
    }

    pub fn glue(&self, servers: &Set, response: &Response) -> Vec<Set> {
        let is_glue = |set: &&Set| {
            matches!(set.rtype, Rtype::A | Rtype::AAAA)
                && name::is_within(set.owner.wire(), self.zone)
                && servers.data.iter().any(|host| host.eq_ignore_ascii_case(set.owner.wire()))
        };
        response
            .sets(Section::Additional)
            .iter()
            .chain(response.sets(Section::Answer))
            .filter(is_glue)
            .cloned()
            .collect()
    }

    /// Load balancers and stubs often name a zone above their own. It only gives the absence its TTL.
    fn soa<'r>(&self, name: &[u8], response: &'r Response) -> Option<&'r Set> {
        response
            .sets(Section::Authority)
            .iter()
            .find(|set| set.rtype == Rtype::SOA && name::is_within(name, set.owner.wire()))
    }

    fn proofs(&self, zone: &[u8], response: &Response) -> impl Iterator<Item = Set> {
        let is_proof = move |set: &&Set| {
            matches!(set.rtype, Rtype::NSEC | Rtype::NSEC3) && name::is_within(set.owner.wire(), zone)
        };
        response.sets(Section::Authority).iter().filter(is_proof).take(MAX_PROOFS).cloned()
    }
}
