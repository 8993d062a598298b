//! What DNSSEC adds to an answer (RFC 4035, section 3.1).

use dnssec::Signer;
use wire::{Full, Owner, Reply, Rtype, Section, name};

use super::{Search, Services};
use crate::node::{ALIAS, Node};
use crate::{RecordSet, Variants, Zone};

/// What is needed to sign a set that a service has made.
pub(super) struct Signing<'a> {
    signer: &'a Signer,
    /// The name of the service's node, which may be a wildcard.
    name: &'a [u8],
    variants: &'a mut Variants,
}

impl<'a> Signing<'a> {
    /// Gives nothing unless this node signs the zone and the answer `is_secure`.
    #[inline]
    pub(super) fn of(zone: &'a Zone, is_secure: bool, name: &'a [u8], variants: &'a mut Variants) -> Option<Self> {
        if is_secure { Some(Self { signer: zone.signer.as_deref()?, name, variants }) } else { None }
    }
}

/// Writes a service's set, and its signature if it is to have one.
#[inline]
pub(super) fn write_steered(
    reply: &mut Reply<'_>,
    section: Section,
    owner: Owner<'_>,
    set: RecordSet<'_>,
    signing: Option<Signing<'_>>,
) -> Result<(), Full> {
    let Some(Signing { signer, name, variants }) = signing else {
        return reply.records(section, owner, set.rtype, set.ttl, set);
    };
    let (set, signature) = variants.signed(signer, name, set);
    reply.records(section, owner, set.rtype, set.ttl, set)?;
    reply.records(section, owner, Rtype::RRSIG, set.ttl, [signature])
}

/// A service that has nothing to give for now.
#[derive(Clone, Copy)]
pub(super) struct EmptyService<'a> {
    node: Node<'a>,
    /// How long that may be believed.
    ttl: u32,
}

impl<S: Services> Search<'_, '_, S> {
    pub(super) fn write_steered(
        &mut self,
        section: Section,
        owner: Owner<'_>,
        name: &[u8],
        set: RecordSet<'_>,
    ) -> Result<(), Full> {
        let signing = Signing::of(self.zone, self.is_secure, name, self.variants);
        write_steered(self.reply, section, owner, set, signing)
    }

    /// Writes one of a node's stored sets, and its signatures if the answer is secure.
    #[inline]
    pub(super) fn write_signed(
        &mut self,
        section: Section,
        owner: Owner<'_>,
        node: Node<'_>,
        set: RecordSet<'_>,
    ) -> Result<(), Full> {
        self.write(section, owner, set)?;
        if self.is_secure
            && let Some(signatures) = node.signatures(set.rtype)
        {
            self.write(section, owner, RecordSet { ttl: set.ttl, ..signatures })?;
        }
        Ok(())
    }

    /// Writes what follows the SOA record in a secure negative answer: the SOA's signatures, and the proof.
    pub(super) fn prove_absence(
        &mut self,
        name: &[u8],
        node: Option<Node<'_>>,
        apex: Owner<'_>,
        ttl: u32,
    ) -> Result<(), Full> {
        if let Some(signatures) = self.zone.node(self.zone.origin.wire()).and_then(|apex| apex.signatures(Rtype::SOA)) {
            self.write(Section::Authority, apex, RecordSet { ttl, ..signatures })?;
        }
        match node {
            Some(node) => self.zone.prove_no_data(name, node, &mut self.proof),
            None => self.zone.prove_no_name(name, &mut self.proof),
        }
        self.write_proof(node.filter(|node| node.service().is_some()).map(|node| EmptyService { node, ttl }))
    }

    pub(super) fn prove_delegation(&mut self, cut: Node<'_>, owner: Owner<'_>) -> Result<(), Full> {
        match cut.set(Rtype::DS) {
            Some(set) => self.write_signed(Section::Authority, owner, cut, set)?,
            None => self.zone.prove_no_data(cut.name, cut, &mut self.proof),
        }
        self.write_proof(None)
    }

    /// Writes the NSEC or NSEC3 records that the answer owes so far.
    #[inline]
    pub(super) fn write_proof(&mut self, emptied: Option<EmptyService<'_>>) -> Result<(), Full> {
        if self.proof.is_empty() { Ok(()) } else { self.write_links(emptied) }
    }

    fn write_links(&mut self, emptied: Option<EmptyService<'_>>) -> Result<(), Full> {
        for link in self.proof.take() {
            let Some(set) = link.set(self.zone.chain().rtype()) else { continue };
            let owner = Owner::Name(link.name);
            let mut buffer = [0; _];
            let lacking = if link.has(ALIAS) { Rtype::CNAME } else { self.rtype };
            match emptied.filter(|service| service.node.name == link.name).zip(nsec_without(set, lacking, &mut buffer))
            {
                Some((EmptyService { ttl, .. }, set)) => {
                    self.write_steered(Section::Authority, owner, link.name, RecordSet { ttl, ..set })?
                }
                None => self.write_signed(Section::Authority, owner, link, set)?,
            }
        }
        Ok(())
    }
}

/// The chain lists every type that a service has servers for. So an answer that is empty only for now needs an NSEC
/// record of its own, without that type. Nothing if the chain's does not list it.
fn nsec_without<'r>(set: RecordSet<'_>, rtype: Rtype, buffer: &'r mut [u8; 1024]) -> Option<RecordSet<'r>> {
    let records =
        buffer.get_mut(..set.records.len()).filter(|_| set.rtype == Rtype::NSEC && rtype.0 < Rtype::RRSIG.0)?;
    records.copy_from_slice(set.records);
    // The first window is there, and reaches past the type, since it lists RRSIG.
    let byte = records.get_mut(2 + name::measure(&set.records[2..])? + 2 + usize::from(rtype.0 / 8))?;
    let bit = 0x80 >> (rtype.0 % 8);
    let was_listed = *byte & bit != 0;
    *byte &= !bit;
    was_listed.then_some(RecordSet { records, ..set })
}
