//! Which NSEC or NSEC3 records prove an answer (RFC 4035, section 3.1.3, and RFC 5155, section 7.2).

use dnssec::Nsec3Parameters;
use wire::{Rtype, name};

use crate::Zone;
use crate::table::{Node, wildcard_at};

/// A signed zone's NSEC or NSEC3 chain. A link is the offset of a node that has such a record.
#[derive(Default)]
pub(crate) struct Chain {
    /// In the canonical order of their names.
    pub links: Vec<u32>,
    /// For NSEC3: the data of the NSEC3PARAM record.
    pub parameters: Option<Box<[u8]>>,
}

/// The links that one reply owes, without repeats.
#[derive(Default)]
pub(crate) struct Proof {
    /// One for each alias that is followed, and three for the name that they lead to.
    links: [u32; crate::answer::MAX_CHAIN + 3],
    len: usize,
}

/// The link that speaks for a name.
#[derive(Clone, Copy)]
struct Link {
    offset: u32,
    /// The link is that of the name itself. Otherwise it covers the name, and so proves that the name does not exist.
    is_match: bool,
}

impl Proof {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Gives the links, and leaves the proof empty.
    pub fn take(&mut self) -> impl Iterator<Item = u32> + use<> {
        self.links.into_iter().take(std::mem::take(&mut self.len))
    }

    fn add(&mut self, link: Option<Link>) {
        if let Some(Link { offset, .. }) = link
            && !self.links[..self.len].contains(&offset)
            && let Some(free) = self.links.get_mut(self.len)
        {
            *free = offset;
            self.len += 1;
        }
    }
}

impl Chain {
    pub fn rtype(&self) -> Rtype {
        if self.parameters.is_some() { Rtype::NSEC3 } else { Rtype::NSEC }
    }
}

impl Zone {
    /// Proves that neither the name exists, nor a wildcard that could stand for it.
    pub(crate) fn prove_no_name(&self, name: &[u8], proof: &mut Proof) {
        let encloser = match self.chain.parameters {
            Some(_) => self.prove_encloser(name, proof),
            None => {
                proof.add(self.link(name));
                name::suffixes(name).find(|above| self.node(above).is_some()).unwrap_or(self.origin.wire())
            }
        };
        proof.add(wildcard_at(encloser, &mut [0; _]).and_then(|wildcard| self.link(wildcard)));
    }

    /// Proves that the node lacks a type. The node may be the wildcard that stands for the name.
    pub(crate) fn prove_no_data(&self, name: &[u8], node: Node<'_>, proof: &mut Proof) {
        let link = self.link(node.name);
        let is_hashed = self.chain.parameters.is_some();
        // Under opt-out an unsigned delegation has no link of its own.
        let has_link = !is_hashed || link.is_some_and(|link| link.is_match);
        if is_hashed && (!has_link || node.name != name) {
            self.prove_encloser(name, proof);
        }
        if has_link {
            proof.add(link);
        }
    }

    /// Proves that nothing is closer to the name than the wildcard.
    pub(crate) fn prove_expansion(&self, name: &[u8], wildcard: &[u8], proof: &mut Proof) {
        proof.add(self.link(name::last_labels(name, name::labels(wildcard))));
    }

    /// Adds NSEC3's closest encloser proof, and returns that encloser: the closest name above that has a link.
    fn prove_encloser<'n>(&self, name: &'n [u8], proof: &mut Proof) -> &'n [u8] {
        let pairs = name::suffixes(name).zip(name::suffixes(name).skip(1));
        for (closer, above) in pairs.filter(|(_, above)| self.node(above).is_some()) {
            if let link @ Some(Link { is_match: true, .. }) = self.link(above) {
                proof.add(link);
                proof.add(self.link(closer));
                return above;
            }
        }
        name
    }

    /// The link of the name, or else the one before it. The last link comes before the first.
    fn link(&self, name: &[u8]) -> Option<Link> {
        let links = &self.chain.links;
        let owner = |link: &u32| self.node_at(*link).name;
        let found = match self.chain.parameters.as_deref().and_then(Nsec3Parameters::parse) {
            Some(parameters) => {
                let label = parameters.label(name);
                links.binary_search_by(|link| owner(link).get(1..=label.len()).cmp(&Some(&label)))
            }
            None => links.binary_search_by(|link| name::order(owner(link), name)),
        };
        match found {
            Ok(at) => Some(Link { offset: links[at], is_match: true }),
            Err(after) => Some(Link { offset: *links[..after].last().or(links.last())?, is_match: false }),
        }
    }
}
