//! The chain of trust (RFC 4035, section 5). A draft is secure by its signatures, insecure by a proven break in the chain
//! above it, and otherwise bogus.

use std::sync::Arc;

use dnssec::{Anchor, Claim, Flaw, Key, Proof, Signature};
use futures_util::future::BoxFuture;
use wire::{Name, Rtype, Set, name};

use super::Job;
use super::digest::{Draft, MAX_TTL};
use crate::classes::Label;
use crate::link::{self, Link, Note, Says, Shelf, Trust};
use crate::routes::holder;

pub enum Doubt {
    /// Another server may do better.
    Own(Bogus),
    /// A DS or a key that its zone needs has failed, so no other server can do better.
    Above(Note),
    /// It is sound only if it lies in a zone further down, and finding that out has failed. Another server may give a
    /// reply that does not raise the question.
    Undecided(Note),
}

/// The record set that is at fault, and how.
pub struct Bogus {
    pub owner: Name,
    pub rtype: Rtype,
    pub flaw: Flaw,
}

impl Bogus {
    fn of_set(set: &Set, flaw: Flaw) -> Self {
        Self { owner: set.owner.clone(), rtype: set.rtype, flaw }
    }

    /// Blames the draft's records, or for an absence its question.
    fn of_draft(draft: &Draft, flaw: Flaw) -> Self {
        match draft.answer.as_ref().filter(|_| flaw != Flaw::MissingKeys) {
            Some(set) => Self::of_set(set, flaw),
            None => Self { owner: draft.name.clone(), rtype: draft.rtype, flaw },
        }
    }
}

impl From<Bogus> for Doubt {
    fn from(bogus: Bogus) -> Self {
        Self::Own(bogus)
    }
}

/// Why a DS or DNSKEY link has failed. The client did not ask for that link, so the note has to name it.
fn failure_of(link: &Link) -> Option<Note> {
    let why = link.fault()?;
    Some(match link.says {
        Says::Nothing => {
            Note::new(why.code, format!("{} {}: {}", Name::from_wire(link.name()), link.key.rtype, why.text))
        }
        _ => why.clone(),
    })
}

/// What a parent says of a name.
enum Cut {
    Signed(Arc<Link>),
    Unsigned,
    /// The name is within the parent's zone.
    None,
    Absent,
}

impl Cut {
    fn of(link: Arc<Link>) -> Result<Self, Note> {
        if let Some(why) = failure_of(&link) {
            return Err(why);
        }
        Ok(match (link.trust, link.says) {
            (Trust::Insecure | Trust::UnsignedCut, _) => Self::Unsigned,
            (_, Says::Data) if dnssec::usable_digests(link.data(Rtype::DS)).is_empty() => Self::Unsigned,
            (_, Says::Data) => Self::Signed(link),
            (_, Says::NoName) => Self::Absent,
            _ => Self::None,
        })
    }
}

impl Job<'_> {
    /// Takes out of the draft what is not proven, and shortens its TTL to its signatures'. `zone` is an apex at or above it.
    pub(super) async fn validate(&mut self, draft: &mut Draft, zone: &Name) -> Result<Trust, Doubt> {
        let routes = &self.view.rules.routes;
        let owner = draft.answer.as_ref().map_or(&draft.name, |set| &set.owner).clone();
        let subject = if owner == draft.name { holder(owner.wire(), draft.rtype) } else { owner.wire() };
        // A DNAME from above an anchor is not the anchor's word.
        if routes.anchor(draft.name.wire()).is_some_and(|own| !name::is_within(owner.wire(), own.zone.wire())) {
            return Err(Bogus::of_draft(draft, Flaw::NoKey).into());
        }
        let Some(anchor) = routes.anchor(subject) else { return Ok(Trust::Insecure) };
        let could_sign = |signer: &Name| {
            name::is_within(subject, signer.wire()) && name::is_within(signer.wire(), anchor.zone.wire())
        };
        let signed = draft.answer.as_ref().map_or(&draft.authority[..], std::slice::from_ref);
        let signer = signed.iter().flat_map(Signature::of).map(|signature| signature.signer).find(could_sign);
        let top = if could_sign(zone) { zone.wire() } else { anchor.zone.wire() };
        let Some(signer) = signer else { return self.validate_unsigned(draft, top, subject, anchor).await };
        let is_below_top = signer.wire().len() > top.len();
        let bogus = match self.check(draft, signer.wire(), anchor).await {
            Err(Doubt::Own(bogus)) => bogus,
            Err(Doubt::Above(why)) if is_below_top => return Err(Doubt::Undecided(why)),
            outcome => return outcome,
        };
        // An unsigned zone's server may send along signed records of its parent's.
        if !is_below_top && signer.wire() != top && matches!(self.cut(top, anchor).await, Ok(Cut::Unsigned)) {
            return Ok(Trust::Insecure);
        }
        Err(bogus.into())
    }

    /// A draft without a signature is insecure if a delegation between `top` and `subject` is proven to be unsigned.
    async fn validate_unsigned(
        &mut self,
        draft: &Draft,
        top: &[u8],
        subject: &[u8],
        anchor: &Anchor,
    ) -> Result<Trust, Doubt> {
        let mut signed_zone = (top == anchor.zone.wire()).then_some(top);
        let mut failed_lookup = None;
        for labels in name::labels(top).max(name::labels(anchor.zone.wire()) + 1)..=name::labels(subject) {
            let name = name::last_labels(subject, labels);
            match self.cut(name, anchor).await {
                Ok(Cut::Unsigned) => return Ok(Trust::Insecure),
                Ok(Cut::Absent) => break,
                Ok(Cut::Signed(_)) => signed_zone = Some(name),
                Ok(Cut::None) => {}
                Err(why) if name == top => return Err(Doubt::Above(why)),
                Err(why) => {
                    failed_lookup = Some(why);
                    break;
                }
            }
        }
        // If the zone's keys are at fault, all else follows from that, so they get the blame.
        if let Some(zone) = signed_zone {
            if draft.rtype == Rtype::DNSKEY && draft.name.wire() == zone && draft.says != Says::Data {
                return Err(Bogus::of_draft(draft, Flaw::MissingKeys).into());
            }
            let is_fetching_keys = self.path.contains(&(Name::from_wire(zone), Rtype::DNSKEY));
            if !is_fetching_keys && let Some(why) = failure_of(&*self.link(zone, Rtype::DNSKEY).await) {
                return Err(Doubt::Above(why));
            }
        }
        // A zone that signs nothing does not sign the absence of a DS either. That is no second fault.
        match failed_lookup.filter(|why| why.code != Flaw::NoSignature.code()) {
            Some(why) => Err(Doubt::Undecided(why)),
            None => Err(Bogus::of_draft(draft, Flaw::NoSignature).into()),
        }
    }

    async fn check(&mut self, draft: &mut Draft, signer: &[u8], anchor: &Anchor) -> Result<Trust, Doubt> {
        let digests = match signer == anchor.zone.wire() {
            true => None,
            false => match self.cut(signer, anchor).await.map_err(Doubt::Above)? {
                Cut::Signed(digests) => Some(digests),
                Cut::Unsigned => return Ok(Trust::Insecure),
                Cut::None | Cut::Absent => return Err(Bogus::of_draft(draft, Flaw::NoKey).into()),
            },
        };
        if draft.rtype == Rtype::DNSKEY && draft.name.wire() == signer {
            let Some(set) = draft.answer.as_ref().filter(|_| draft.says == Says::Data) else {
                return Err(Bogus::of_draft(draft, Flaw::MissingKeys).into());
            };
            let verified = match digests {
                None => self.engine.anchors.verify(anchor, set, &mut self.checker),
                Some(digests) => {
                    let digests = dnssec::usable_digests(digests.data(Rtype::DS));
                    let named =
                        keys(set.data.iter().map(Vec::as_slice)).filter(|key| key.is_named_by(signer, &digests));
                    self.checker.verify(set, signer, &named.collect::<Vec<_>>())
                }
            };
            draft.ttl = draft.ttl.min(verified.map_err(|flaw| Bogus::of_set(set, flaw))?.ttl);
            return Ok(Trust::Secure);
        }
        let link = self.link(signer, Rtype::DNSKEY).await;
        match (failure_of(&link), link.trust) {
            (Some(why), _) => Err(Doubt::Above(why)),
            (None, Trust::Insecure) => Ok(Trust::Insecure),
            (None, _) => Ok(self.verify(draft, signer, &keys(link.data(Rtype::DNSKEY)).collect::<Vec<_>>())?),
        }
    }

    fn verify(&mut self, draft: &mut Draft, signer: &[u8], keys: &[Key<'_>]) -> Result<Trust, Bogus> {
        let mut ttl = draft.ttl;
        let mut verify = |set: &Set| {
            let verified = self.checker.verify(set, signer, keys).map_err(|flaw| Bogus::of_set(set, flaw));
            verified.inspect(|verified| ttl = ttl.min(verified.ttl))
        };
        let name = draft.answer.as_ref().map_or(&draft.name, |set| &set.owner).wire();
        let claim = match &draft.answer {
            Some(set) => verify(set)?.expanded_from.map(Claim::Wildcard),
            None if draft.says == Says::NoName => Some(Claim::NoName),
            None => Some(Claim::NoData(draft.rtype)),
        };
        let mut proven = Vec::new();
        let mut bogus_proof = None;
        for set in draft.authority.iter().filter(|_| claim.is_some()) {
            match verify(set).map(|verified| verified.expanded_from) {
                Ok(None) => proven.push(set.clone()),
                Ok(Some(_)) if set.rtype == Rtype::SOA => return Err(Bogus::of_set(set, Flaw::NoProof)),
                Err(bogus) if set.rtype == Rtype::SOA => return Err(bogus),
                Ok(Some(_)) => bogus_proof = Some(Bogus::of_set(set, Flaw::NoProof)),
                Err(bogus) => bogus_proof = Some(bogus),
            }
        }
        let proof = claim
            .map(|claim| dnssec::prove(claim, name, signer, &proven))
            .transpose()
            .map_err(|flaw| bogus_proof.unwrap_or_else(|| Bogus::of_draft(draft, flaw)))?;
        draft.authority = proven;
        draft.ttl = ttl;
        Ok(match proof {
            None | Some(Proof::Secure) => Trust::Secure,
            Some(Proof::UnsignedCut) => Trust::UnsignedCut,
            Some(Proof::Insecure) => Trust::Insecure,
        })
    }

    /// Below an unsigned zone nothing is asked if that is known, since such servers may not know what a DS is.
    async fn cut(&mut self, name: &[u8], anchor: &Anchor) -> Result<Cut, Note> {
        let above =
            || (name::labels(anchor.zone.wire()) + 1..name::labels(name)).map(|labels| name::last_labels(name, labels));
        for above in above() {
            let asked = || self.view.cache.fresh(above, (Shelf::Answer, Rtype::DS), Label::Shared, self.engine.now());
            let known = match asked() {
                None => self.referred(above).await,
                asked => asked,
            };
            if matches!(known.map(Cut::of), Some(Ok(Cut::Unsigned))) {
                return Ok(Cut::Unsigned);
            }
        }
        let own = Cut::of(match self.referred(name).await {
            Some(link) => link,
            None => self.link(name, Rtype::DS).await,
        });
        for above in above().filter(|_| own.is_err()) {
            if let Cut::Unsigned = Cut::of(self.link(above, Rtype::DS).await)? {
                return Ok(Cut::Unsigned);
            }
        }
        own
    }

    /// A referral tells of the DS, which saves asking for it.
    fn referred<'s>(&'s mut self, name: &'s [u8]) -> BoxFuture<'s, Option<Arc<Link>>> {
        Box::pin(async move {
            let key = link::Key::shared(Shelf::Referral, Rtype::DS);
            if let Some(link) = self.view.cache.fresh(name, (key.shelf, key.rtype), Label::Shared, self.engine.now()) {
                return Some(link);
            }
            let at = self.referrals.iter().position(|(_, cut, sets)| cut.wire() == name && !sets.is_empty())?;
            let (parent, _, mut sets) = self.referrals.swap_remove(at);
            let ttl = sets.iter().fold(MAX_TTL, |least, set| least.min(set.ttl));
            let mut draft = match sets[0].rtype {
                Rtype::DS => Draft::new(name, Rtype::DS, Says::Data, Some(sets.swap_remove(0)), Vec::new()),
                _ => Draft { ttl, ..Draft::new(name, Rtype::DS, Says::NoData, None, sets) },
            };
            let trust = self.validate(&mut draft, &parent).await.ok()?;
            // Nobody is shown the proof.
            draft.authority.clear();
            let mut link = draft.into_link(key, self.engine.now());
            link.trust = trust;
            Some(self.view.cache.insert(link, self.engine.now()))
        })
    }
}

fn keys<'a>(records: impl Iterator<Item = &'a [u8]>) -> impl Iterator<Item = Key<'a>> {
    records.filter_map(Key::parse).filter(|key| !key.is_revoked())
}
