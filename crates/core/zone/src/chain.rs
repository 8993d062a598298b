//! Which NSEC or NSEC3 records prove an answer (RFC 4035, section 3.1.3, and RFC 5155, section 7.2).

use arrayvec::ArrayVec;
use dnssec::Nsec3Parameters;
use wire::{Rtype, name};

use crate::Zone;
use crate::node::{BELOW_CUT, Node};
use crate::table::{name_below, wildcard_at};

/// Which records make a zone's chain, if it is signed. A link is a node that has such a record.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum ChainKind {
    Nsec,
    /// It holds the data of the NSEC3PARAM record.
    Nsec3(Box<[u8]>),
}

impl ChainKind {
    /// An NSEC3PARAM record with a flag set is for a chain that is not finished, and is passed over (RFC 5155, section
    /// 4.1.2).
    pub fn at_apex(apex: Node<'_>) -> Self {
        let finished = apex.set(Rtype::NSEC3PARAM).and_then(|mut set| set.find(|data| data.starts_with(&[1, 0])));
        finished.map_or(Self::Nsec, |data| Self::Nsec3(data.into()))
    }

    pub fn rtype(&self) -> Rtype {
        match self {
            Self::Nsec => Rtype::NSEC,
            Self::Nsec3(_) => Rtype::NSEC3,
        }
    }

    fn parameters(&self) -> Option<Nsec3Parameters<'_>> {
        match self {
            Self::Nsec => None,
            Self::Nsec3(data) => Nsec3Parameters::parse(data),
        }
    }

    pub fn iterations(&self) -> u16 {
        self.parameters().map_or(0, |parameters| parameters.iterations)
    }

    pub fn has_link_at(&self, node: Node<'_>) -> bool {
        let is_of_chain = |data: &[u8]| *self == Self::Nsec || self.parameters() == Nsec3Parameters::parse(data);
        !node.has(BELOW_CUT) && node.set(self.rtype()).is_some_and(|mut set| set.any(is_of_chain))
    }
}

/// The links that one reply owes, without repeats.
#[derive(Default)]
pub(crate) struct Proof<'z> {
    /// One for each alias that is followed, and three for the name that they lead to.
    links: ArrayVec<Node<'z>, { crate::answer::MAX_CHAIN + 3 }>,
}

/// The link that speaks for a name.
#[derive(Clone, Copy)]
struct Link<'z> {
    node: Node<'z>,
    /// The link is that of the name itself. Otherwise it covers the name, and so proves that the name does not exist.
    is_match: bool,
}

impl<'z> Proof<'z> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.links.is_empty()
    }

    /// Gives the links, and leaves the proof empty.
    pub fn take(&mut self) -> impl Iterator<Item = Node<'z>> + use<'z> {
        self.links.take().into_iter()
    }

    fn add(&mut self, link: Option<Link<'z>>) {
        if let Some(Link { node, .. }) = link
            && !self.links.iter().any(|owed| owed.name == node.name)
            && !self.links.is_full()
        {
            self.links.push(node);
        }
    }
}

impl Zone {
    pub(crate) fn chain(&self) -> &ChainKind {
        self.nodes.packed.chain()
    }

    /// Proves that neither the name exists, nor a wildcard that could stand for it.
    pub(crate) fn prove_no_name<'z>(&'z self, name: &[u8], proof: &mut Proof<'z>) {
        let encloser = match self.chain() {
            ChainKind::Nsec3(_) => self.prove_encloser(name, proof),
            ChainKind::Nsec => {
                proof.add(self.link(name));
                name::suffixes(name).find(|above| self.node(above).is_some()).unwrap_or(self.origin.wire())
            }
        };
        proof.add(wildcard_at(encloser, &mut [0; _]).and_then(|wildcard| self.link(wildcard)));
    }

    /// Proves that the node lacks a type. The node may be the wildcard that stands for the name.
    pub(crate) fn prove_no_data<'z>(&'z self, name: &[u8], node: Node<'_>, proof: &mut Proof<'z>) {
        let link = self.link(node.name);
        let is_hashed = *self.chain() != ChainKind::Nsec;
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
    pub(crate) fn prove_expansion<'z>(&'z self, name: &[u8], wildcard: &[u8], proof: &mut Proof<'z>) {
        proof.add(self.link(name::last_labels(name, name::labels(wildcard))));
    }

    /// Adds NSEC3's closest encloser proof, and returns that encloser: the closest name above that has a link.
    fn prove_encloser<'z, 'n>(&'z self, name: &'n [u8], proof: &mut Proof<'z>) -> &'n [u8] {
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
    fn link(&self, name: &[u8]) -> Option<Link<'_>> {
        let mut buffer = [0; _];
        let (found, owner) = match self.chain().parameters() {
            Some(parameters) => {
                let label = parameters.label(name);
                let owner = name_below(&label, self.origin.wire(), &mut buffer)?;
                (self.nodes.link_up_to(owner, |link| link.get(1..=label.len()).cmp(&Some(&label))), owner)
            }
            None => (self.nodes.link_up_to(name, |link| name::order(link, name)), name),
        };
        let node = found.or_else(|| self.nodes.last_link())?;
        Some(Link { node, is_match: node.name == owner })
    }
}
