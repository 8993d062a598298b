//! What DNSSEC adds to an answer (RFC 4035, section 3.1).

use dnssec::Signer;
use wire::{Full, Owner, Reply, Rtype, Section, name};

use super::{Search, Services};
use crate::table::{ALIAS, Node};
use crate::{RecordSet, Variants};

/// A service's set, with its signature if there is a signer. The name is that of the service's node.
#[inline]
pub(super) fn write_steered(
    reply: &mut Reply<'_>,
    (section, owner): (Section, Owner<'_>),
    set: RecordSet<'_>,
    (signer, name, variants): (Option<&Signer>, &[u8], &mut Variants),
) -> Result<(), Full> {
    let Some(signer) = signer else { return reply.records(section, owner, set.rtype, set.ttl, set) };
    let (set, signature) = variants.signed(signer, name, set);
    reply.records(section, owner, set.rtype, set.ttl, set)?;
    reply.records(section, owner, Rtype::RRSIG, set.ttl, [signature])
}

impl<S: Services> Search<'_, '_, S> {
    pub(super) fn write_steered(
        &mut self,
        section: Section,
        owner: Owner<'_>,
        (name, set): (&[u8], RecordSet<'_>),
    ) -> Result<(), Full> {
        let signer = self.zone.signer.as_deref().filter(|_| self.is_secure);
        write_steered(self.reply, (section, owner), set, (signer, name, self.variants))
    }

    /// One of a node's own sets.
    #[inline]
    pub(super) fn write_signed(
        &mut self,
        section: Section,
        owner: Owner<'_>,
        (node, set): (Node<'_>, RecordSet<'_>),
    ) -> Result<(), Full> {
        self.write(section, owner, set)?;
        match self.is_secure.then(|| node.signatures(set.rtype)).flatten() {
            Some(signatures) => self.write(section, owner, RecordSet { ttl: set.ttl, ..signatures }),
            None => Ok(()),
        }
    }

    /// After the SOA record of a negative answer.
    pub(super) fn prove_absence(
        &mut self,
        (name, node): (&[u8], Option<Node<'_>>),
        apex: Owner<'_>,
        ttl: u32,
    ) -> Result<(), Full> {
        if let Some(signatures) = self.zone.node_at(0).signatures(Rtype::SOA) {
            self.write(Section::Authority, apex, RecordSet { ttl, ..signatures })?;
        }
        match node {
            Some(node) => self.zone.prove_no_data(name, node, &mut self.proof),
            None => self.zone.prove_no_name(name, &mut self.proof),
        }
        self.write_proof(node.filter(|node| node.service().is_some()).map(|node| (node, ttl)))
    }

    pub(super) fn prove_delegation(&mut self, cut: Node<'_>, owner: Owner<'_>) -> Result<(), Full> {
        match cut.set(Rtype::DS) {
            Some(set) => self.write_signed(Section::Authority, owner, (cut, set))?,
            None => self.zone.prove_no_data(cut.name, cut, &mut self.proof),
        }
        self.write_proof(None)
    }

    /// `emptied` is a service that has nothing to give, and how long that may be believed.
    #[inline]
    pub(super) fn write_proof(&mut self, emptied: Option<(Node<'_>, u32)>) -> Result<(), Full> {
        if self.proof.is_empty() { Ok(()) } else { self.write_links(emptied) }
    }

    fn write_links(&mut self, emptied: Option<(Node<'_>, u32)>) -> Result<(), Full> {
        for link in self.proof.take().map(|link| self.zone.node_at(link)) {
            let Some(set) = link.set(self.zone.chain.rtype()) else { continue };
            let owner = Owner::Name(link.name);
            let mut room = [0; _];
            let lacking = if link.has(ALIAS) { Rtype::CNAME } else { self.rtype };
            match emptied.filter(|(node, _)| node.name == link.name).zip(without(set, lacking, &mut room)) {
                Some(((_, ttl), set)) => {
                    self.write_steered(Section::Authority, owner, (link.name, RecordSet { ttl, ..set }))?
                }
                None => self.write_signed(Section::Authority, owner, (link, set))?,
            }
        }
        Ok(())
    }
}

/// The chain lists every type that a service has servers for. So an answer that is empty only for now needs an NSEC
/// record of its own, without that type. Nothing if the chain's does not list it.
fn without<'r>(set: RecordSet<'_>, rtype: Rtype, room: &'r mut [u8; 1024]) -> Option<RecordSet<'r>> {
    let records = room.get_mut(..set.records.len()).filter(|_| set.rtype == Rtype::NSEC && rtype.0 < Rtype::RRSIG.0)?;
    records.copy_from_slice(set.records);
    // The first window is there, and reaches past the type, since it lists RRSIG.
    let byte = records.get_mut(2 + name::measure(&set.records[2..])? + 2 + usize::from(rtype.0 / 8))?;
    let bit = 0x80 >> (rtype.0 % 8);
    let was_listed = *byte & bit != 0;
    *byte &= !bit;
    was_listed.then_some(RecordSet { records, ..set })
}
