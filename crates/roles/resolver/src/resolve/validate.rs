//! The chain of trust (RFC 4035, section 5). A draft is secure by its signatures, insecure by a proven break in the chain
//! above it, and otherwise bogus.

use std::sync::Arc;

use dnssec::{Anchor, Claim, Flaw, Key, Proof, Signature};
use futures_util::future::BoxFuture;
use wire::{Name, Rtype, Set, name};

use super::interpret::{Draft, MAX_TTL};
use super::{FollowedReferral, Job};
use crate::classes::EcsChoice;
use crate::link::{self, ExtendedError, Link, LinkKind, Says, Trust};
use crate::routes::holder;

/// Why a draft does not validate.
pub enum ValidationError {
    /// The draft itself is bogus. Another server may do better.
    Own(Bogus),
    /// A DS or a key that its zone needs has failed, so no other server can do better.
    Above(ExtendedError),
    /// It is sound only if it lies in a zone further down, and finding that out has failed. Another server may give a
    /// reply that does not raise the question.
    Undecided(ExtendedError),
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
        match &draft.answer {
            Some(set) if flaw != Flaw::MissingKeys => Self::of_set(set, flaw),
            _ => Self { owner: draft.name.clone(), rtype: draft.rtype, flaw },
        }
    }
}

impl From<Bogus> for ValidationError {
    fn from(bogus: Bogus) -> Self {
        Self::Own(bogus)
    }
}

/// Why a DS or DNSKEY link has failed. The client did not ask for that link, so the note has to name it.
fn failure_of(link: &Link) -> Option<ExtendedError> {
    let why = link.fault()?;
    Some(match link.says {
        Says::Nothing => {
            ExtendedError::new(why.code, format!("{} {}: {}", Name::from_wire(link.name()), link.key.rtype, why.text))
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
    fn of(link: Arc<Link>) -> Result<Self, ExtendedError> {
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

/// Takes out of the draft what is not proven, and shortens its TTL to its signatures'. `zone` is an apex at or above it.
pub async fn validate(job: &mut Job<'_>, draft: &mut Draft, zone: &Name) -> Result<Trust, ValidationError> {
    let routes = &job.view.rules.routes;
    let owner = draft.answer.as_ref().map_or(&draft.name, |set| &set.owner).clone();
    let subject = if owner == draft.name { holder(owner.wire(), draft.rtype) } else { owner.wire() };
    // A DNAME from above an anchor is not the anchor's word.
    if routes.anchor(draft.name.wire()).is_some_and(|anchor| !name::is_within(owner.wire(), anchor.zone.wire())) {
        return Err(Bogus::of_draft(draft, Flaw::NoKey).into());
    }
    let Some(anchor) = routes.anchor(subject) else { return Ok(Trust::Insecure) };
    Validator { job, anchor }.run(draft, subject, zone).await
}

/// Follows the chain of trust down from one anchor. The DS records and keys that it needs come out of the job's budget.
struct Validator<'v, 'j> {
    job: &'v mut Job<'j>,
    anchor: &'j Anchor,
}

impl Validator<'_, '_> {
    /// `subject` is a name in the zone that should have signed the draft.
    async fn run(&mut self, draft: &mut Draft, subject: &[u8], zone: &Name) -> Result<Trust, ValidationError> {
        let could_sign = |signer: &Name| {
            name::is_within(subject, signer.wire()) && name::is_within(signer.wire(), self.anchor.zone.wire())
        };
        let signed = draft.answer.as_ref().map_or(&draft.authority[..], std::slice::from_ref);
        let signer = signed.iter().flat_map(Signature::of).map(|signature| signature.signer).find(could_sign);
        let top = if could_sign(zone) { zone.wire() } else { self.anchor.zone.wire() };
        let Some(signer) = signer else { return self.validate_unsigned(draft, top, subject).await };
        let is_below_top = signer.wire().len() > top.len();
        let bogus = match self.validate_signed(draft, signer.wire()).await {
            Err(ValidationError::Own(bogus)) => bogus,
            Err(ValidationError::Above(why)) if is_below_top => return Err(ValidationError::Undecided(why)),
            outcome => return outcome,
        };
        // An unsigned zone's server may send along signed records of its parent's.
        if !is_below_top && signer.wire() != top && matches!(self.cut(top).await, Ok(Cut::Unsigned)) {
            return Ok(Trust::Insecure);
        }
        Err(bogus.into())
    }

    /// A draft without a signature is insecure if a delegation between `top` and `subject` is proven to be unsigned.
    async fn validate_unsigned(&mut self, draft: &Draft, top: &[u8], subject: &[u8]) -> Result<Trust, ValidationError> {
        let mut signed_zone = (top == self.anchor.zone.wire()).then_some(top);
        let mut failed_lookup = None;
        for labels in name::labels(top).max(name::labels(self.anchor.zone.wire()) + 1)..=name::labels(subject) {
            let name = name::last_labels(subject, labels);
            match self.cut(name).await {
                Ok(Cut::Unsigned) => return Ok(Trust::Insecure),
                Ok(Cut::Absent) => break,
                Ok(Cut::Signed(_)) => signed_zone = Some(name),
                Ok(Cut::None) => {}
                Err(why) if name == top => return Err(ValidationError::Above(why)),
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
            let is_fetching_keys = self.job.path.contains(&(Name::from_wire(zone), Rtype::DNSKEY));
            if !is_fetching_keys && let Some(why) = failure_of(&*self.job.link(zone, Rtype::DNSKEY).await) {
                return Err(ValidationError::Above(why));
            }
        }
        // A zone that signs nothing does not sign the absence of a DS either. That is no second fault.
        match failed_lookup.filter(|why| why.code != Flaw::NoSignature.code()) {
            Some(why) => Err(ValidationError::Undecided(why)),
            None => Err(Bogus::of_draft(draft, Flaw::NoSignature).into()),
        }
    }

    /// Gets the keys of the zone that has signed a draft, and checks the draft with them.
    async fn validate_signed(&mut self, draft: &mut Draft, signer: &[u8]) -> Result<Trust, ValidationError> {
        let digests = if signer == self.anchor.zone.wire() {
            None
        } else {
            match self.cut(signer).await.map_err(ValidationError::Above)? {
                Cut::Signed(digests) => Some(digests),
                Cut::Unsigned => return Ok(Trust::Insecure),
                Cut::None | Cut::Absent => return Err(Bogus::of_draft(draft, Flaw::NoKey).into()),
            }
        };
        if draft.rtype == Rtype::DNSKEY && draft.name.wire() == signer {
            let set = match &draft.answer {
                Some(set) if draft.says == Says::Data => set,
                _ => return Err(Bogus::of_draft(draft, Flaw::MissingKeys).into()),
            };
            let verified = match digests {
                None => self.job.engine.anchors.verify(self.anchor, set, &mut self.job.checker),
                Some(digests) => {
                    let digests = dnssec::usable_digests(digests.data(Rtype::DS));
                    let named =
                        keys(set.data.iter().map(Vec::as_slice)).filter(|key| key.is_named_by(signer, &digests));
                    self.job.checker.verify(set, signer, &named.collect::<Vec<_>>())
                }
            };
            draft.ttl = draft.ttl.min(verified.map_err(|flaw| Bogus::of_set(set, flaw))?.ttl);
            return Ok(Trust::Secure);
        }
        let link = self.job.link(signer, Rtype::DNSKEY).await;
        if let Some(why) = failure_of(&link) {
            return Err(ValidationError::Above(why));
        }
        if link.trust == Trust::Insecure {
            return Ok(Trust::Insecure);
        }
        let keys: Vec<_> = keys(link.data(Rtype::DNSKEY)).collect();
        Ok(self.verify(draft, signer, &keys)?)
    }

    /// Checks a draft's signatures, and the proof of what it denies or of the wildcard that it comes from.
    fn verify(&mut self, draft: &mut Draft, signer: &[u8], keys: &[Key<'_>]) -> Result<Trust, Bogus> {
        let mut ttl = draft.ttl;
        let mut verify = |set: &Set| {
            let verified = self.job.checker.verify(set, signer, keys).map_err(|flaw| Bogus::of_set(set, flaw))?;
            ttl = ttl.min(verified.ttl);
            Ok::<_, Bogus>(verified)
        };
        let name = draft.answer.as_ref().map_or(&draft.name, |set| &set.owner).wire();
        let claim = match &draft.answer {
            Some(set) => verify(set)?.expanded_from.map(Claim::Wildcard),
            None if draft.says == Says::NoName => Some(Claim::NoName),
            None => Some(Claim::NoData(draft.rtype)),
        };
        let mut proven = Vec::new();
        let mut bogus_proof = None;
        let evidence = if claim.is_some() { &draft.authority[..] } else { &[] };
        for set in evidence {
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

    /// Finds out whether a name is a zone cut, and a signed one.
    ///
    /// Below an unsigned zone nothing is asked if that is known, since such servers may not know what a DS is.
    async fn cut(&mut self, name: &[u8]) -> Result<Cut, ExtendedError> {
        let anchor_labels = name::labels(self.anchor.zone.wire());
        let above = || (anchor_labels + 1..name::labels(name)).map(|labels| name::last_labels(name, labels));
        for above in above() {
            let mut known =
                self.job.view.cache.fresh(above, LinkKind::Answer, Rtype::DS, EcsChoice::Shared, self.job.engine.now());
            if known.is_none() {
                known = self.ds_from_referral(above).await;
            }
            if matches!(known.map(Cut::of), Some(Ok(Cut::Unsigned))) {
                return Ok(Cut::Unsigned);
            }
        }
        let cut = Cut::of(match self.ds_from_referral(name).await {
            Some(link) => link,
            None => self.job.link(name, Rtype::DS).await,
        });
        if cut.is_err() {
            // The failure does not matter if a zone further up turns out to be unsigned.
            for above in above() {
                if let Cut::Unsigned = Cut::of(self.job.link(above, Rtype::DS).await)? {
                    return Ok(Cut::Unsigned);
                }
            }
        }
        cut
    }

    /// A name's DS link, made from what the referral to it has shown. That saves asking for it.
    fn ds_from_referral<'s>(&'s mut self, name: &'s [u8]) -> BoxFuture<'s, Option<Arc<Link>>> {
        Box::pin(async move {
            let key = link::Key::shared(LinkKind::Referral, Rtype::DS);
            if let Some(link) =
                self.job.view.cache.fresh(name, key.kind, key.rtype, EcsChoice::Shared, self.job.engine.now())
            {
                return Some(link);
            }
            let at = self
                .job
                .referrals
                .iter()
                .position(|referral| referral.child.wire() == name && !referral.security.is_empty())?;
            let FollowedReferral { parent, security: mut sets, .. } = self.job.referrals.swap_remove(at);
            let ttl = sets.iter().fold(MAX_TTL, |least, set| least.min(set.ttl));
            let mut draft = match sets[0].rtype {
                Rtype::DS => Draft::new(name, Rtype::DS, Says::Data, Some(sets.swap_remove(0)), Vec::new()),
                _ => Draft { ttl, ..Draft::new(name, Rtype::DS, Says::NoData, None, sets) },
            };
            let trust = validate(self.job, &mut draft, &parent).await.ok()?;
            // Nobody is shown the proof.
            draft.authority.clear();
            let mut link = draft.into_link(key, self.job.engine.now());
            link.trust = trust;
            Some(self.job.view.cache.insert(link, self.job.engine.now()))
        })
    }
}

fn keys<'a>(records: impl Iterator<Item = &'a [u8]>) -> impl Iterator<Item = Key<'a>> {
    records.filter_map(Key::parse).filter(|key| !key.is_revoked())
}
