//! Totals over a zone's nodes, kept so that a change can adjust them without reading the rest.

use wire::Rtype;

use crate::PersistentMap;
use crate::node::Node;
use crate::store::Extent;

/// The fields of an RRSIG record that say when, and by which key, it was made (RFC 4034, section 3.1).
#[derive(Clone, Copy)]
pub struct SignatureHead {
    pub span: Span,
    pub key_tag: u16,
}

/// When a signature is valid, in Unix time. Spans are ordered by their ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub end: u32,
    pub start: u32,
}

impl SignatureHead {
    pub fn parse(data: &[u8]) -> Option<Self> {
        let (end, rest) = data.get(8..)?.split_first_chunk()?;
        let (start, rest) = rest.split_first_chunk()?;
        let span = Span { end: u32::from_be_bytes(*end), start: u32::from_be_bytes(*start) };
        Some(Self { span, key_tag: u16::from_be_bytes(*rest.first_chunk()?) })
    }

    /// Those of every signature at a node, including the ones that only secondaries get.
    pub fn all_at(node: Node<'_>) -> impl Iterator<Item = Self> {
        let sets = node.sets().chain(node.stand_in_sets());
        sets.filter(|set| set.rtype == Rtype::RRSIG).flatten().filter_map(Self::parse)
    }
}

/// Clones are cheap.
#[derive(Clone, Default)]
pub struct Tally {
    pub extent: Extent,
    /// The records that queries are answered from.
    pub records: usize,
    /// The sum of their owners' and their data's lengths.
    pub record_bytes: usize,
    ttls: Counts<u32>,
    spans: Counts<Span>,
    key_tags: Counts<u16>,
}

impl Tally {
    pub(crate) fn add(&mut self, node: Node<'_>) {
        self.adjust(node, 1);
    }

    pub(crate) fn remove(&mut self, node: Node<'_>) {
        self.adjust(node, -1);
    }

    fn adjust(&mut self, node: Node<'_>, sign: isize) {
        let adjust = |total: &mut usize, amount: usize| *total = total.saturating_add_signed(sign * amount as isize);
        adjust(&mut self.extent.nodes, 1);
        adjust(&mut self.extent.bytes, node.bytes().len());
        for set in node.sets() {
            self.ttls.adjust(set.ttl, sign);
            for data in set {
                adjust(&mut self.records, 1);
                adjust(&mut self.record_bytes, node.name.len() + data.len());
            }
        }
        for signature in SignatureHead::all_at(node) {
            self.spans.adjust(signature.span, sign);
            self.key_tags.adjust(signature.key_tag, sign);
        }
    }

    pub fn longest_ttl(&self) -> u32 {
        self.ttls.keys().next_back().unwrap_or(0)
    }

    /// Each span that some signature has, from the one that ends first.
    pub fn spans(&self) -> impl DoubleEndedIterator<Item = Span> {
        self.spans.keys()
    }

    /// The tag of each key that has made some signature.
    pub fn key_tags(&self) -> impl Iterator<Item = u16> {
        self.key_tags.keys()
    }
}

/// How often each value occurs.
#[derive(Clone)]
struct Counts<K: Ord + Clone>(PersistentMap<K, usize>);

impl<K: Ord + Clone> Default for Counts<K> {
    fn default() -> Self {
        Self(PersistentMap::new())
    }
}

impl<K: Ord + Copy> Counts<K> {
    fn adjust(&mut self, key: K, by: isize) {
        match self.0.get_mut_cow(&key) {
            Some(count) => {
                *count = count.saturating_add_signed(by);
                if *count == 0 {
                    self.0.remove_cow(&key);
                }
            }
            None if by > 0 => {
                self.0.insert_cow(key, by.unsigned_abs());
            }
            None => {}
        }
    }

    fn keys(&self) -> impl DoubleEndedIterator<Item = K> {
        self.0.into_iter().map(|(key, _)| *key)
    }
}
