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
    Own(Flaw),
    /// A DS or a key that it needs has failed.
    Above(Note),
}

impl From<Flaw> for Doubt {
    fn from(flaw: Flaw) -> Self {
        Self::Own(flaw)
    }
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
    fn of(link: Arc<Link>) -> Result<Self, Doubt> {
        if let Some(why) = link.fault() {
            return Err(Doubt::Above(why.clone()));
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
            return Err(Flaw::NoKey.into());
        }
        let Some(anchor) = routes.anchor(subject) else { return Ok(Trust::Insecure) };
        let could_sign = |signer: &Name| {
            name::is_within(subject, signer.wire()) && name::is_within(signer.wire(), anchor.zone.wire())
        };
        let signed = draft.answer.as_ref().map_or(&draft.authority[..], std::slice::from_ref);
        let signer = signed.iter().flat_map(Signature::of).map(|signature| signature.signer).find(could_sign);
        let flaw = match signer {
            Some(signer) => match self.check(draft, signer.wire(), anchor).await {
                Err(Doubt::Own(flaw)) => flaw,
                outcome => return outcome,
            },
            None => Flaw::NoSignature,
        };
        let top = if could_sign(zone) { zone } else { &anchor.zone };
        for labels in name::labels(top.wire()).max(name::labels(anchor.zone.wire()) + 1)..=name::labels(subject) {
            match self.cut(name::last_labels(subject, labels), anchor).await? {
                Cut::Unsigned => return Ok(Trust::Insecure),
                Cut::Absent => break,
                Cut::Signed(_) | Cut::None => {}
            }
        }
        Err(flaw.into())
    }

    async fn check(&mut self, draft: &mut Draft, signer: &[u8], anchor: &Anchor) -> Result<Trust, Doubt> {
        let digests = match signer == anchor.zone.wire() {
            true => None,
            false => match self.cut(signer, anchor).await? {
                Cut::Signed(digests) => Some(digests),
                Cut::Unsigned => return Ok(Trust::Insecure),
                Cut::None | Cut::Absent => return Err(Flaw::NoKey.into()),
            },
        };
        if draft.rtype == Rtype::DNSKEY && draft.name.wire() == signer {
            let set = draft.answer.as_ref().filter(|_| draft.says == Says::Data).ok_or(Flaw::NoKey)?;
            let verified = match digests {
                None => self.engine.anchors.verify(anchor, set, &mut self.checker)?,
                Some(digests) => {
                    let digests = dnssec::usable_digests(digests.data(Rtype::DS));
                    let named =
                        keys(set.data.iter().map(Vec::as_slice)).filter(|key| key.is_named_by(signer, &digests));
                    self.checker.verify(set, signer, &named.collect::<Vec<_>>())?
                }
            };
            draft.ttl = draft.ttl.min(verified.ttl);
            return Ok(Trust::Secure);
        }
        let link = self.link(signer, Rtype::DNSKEY).await;
        match (link.fault(), link.trust) {
            (Some(why), _) => Err(Doubt::Above(why.clone())),
            (None, Trust::Insecure) => Ok(Trust::Insecure),
            (None, _) => Ok(self.verify(draft, signer, &keys(link.data(Rtype::DNSKEY)).collect::<Vec<_>>())?),
        }
    }

    fn verify(&mut self, draft: &mut Draft, signer: &[u8], keys: &[Key<'_>]) -> Result<Trust, Flaw> {
        let mut ttl = draft.ttl;
        let mut verify =
            |set: &Set| self.checker.verify(set, signer, keys).inspect(|verified| ttl = ttl.min(verified.ttl));
        let (name, claim) = match &draft.answer {
            Some(set) => (set.owner.wire(), verify(set)?.expanded_from.map(Claim::Wildcard)),
            None => (
                draft.name.wire(),
                Some(if draft.says == Says::NoName { Claim::NoName } else { Claim::NoData(draft.rtype) }),
            ),
        };
        let (mut proven, mut flaw) = (Vec::new(), None);
        for set in draft.authority.iter().filter(|_| claim.is_some()) {
            match verify(set).and_then(|verified| verified.expanded_from.map_or(Ok(()), |_| Err(Flaw::NoProof))) {
                Ok(()) => proven.push(set.clone()),
                Err(own) if set.rtype == Rtype::SOA => return Err(own),
                Err(own) => flaw = Some(own),
            }
        }
        let proof = claim
            .map(|claim| dnssec::prove(claim, name, signer, &proven))
            .transpose()
            .map_err(|own| flaw.unwrap_or(own))?;
        (draft.authority, draft.ttl) = (proven, ttl);
        Ok(match proof {
            None | Some(Proof::Secure) => Trust::Secure,
            Some(Proof::UnsignedCut) => Trust::UnsignedCut,
            Some(Proof::Insecure) => Trust::Insecure,
        })
    }

    /// Below an unsigned zone nothing is asked if that is known, since such servers may not know what a DS is.
    async fn cut(&mut self, name: &[u8], anchor: &Anchor) -> Result<Cut, Doubt> {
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
