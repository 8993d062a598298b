//! A zone as bytes that can be stored: an image of all its nodes, and patches that replace some of them.
//!
//! ```text
//! image:  node...                        in canonical order
//! patch:  1 node  or  0 length name      any number of times
//! ```
//!
//! A zone that is read back has the service numbers of the plan that it was stored under. So it must be edited at each
//! service's name before it is served.

use wire::{Name, name};

use crate::descent::Descent;
use crate::node::{self, Node};
use crate::nodes::Nodes;
use crate::packed::{Arrival, PackedWriter, Written};
use crate::{Extent, Zone};

const REMOVED: u8 = 0;
const PRESENT: u8 = 1;

/// Each node's bytes, in canonical order. Together they have the extent that the zone's tally gives.
pub fn nodes_of(zone: &Zone) -> impl Iterator<Item = &[u8]> {
    zone.nodes.after(None).map(Node::bytes)
}

/// Writes the patch that gives these names the nodes that they have in `zone`.
pub fn write_patch(zone: &Zone, names: &[Name], out: &mut Vec<u8>) {
    for name in names.iter().map(Name::wire) {
        match zone.nodes.get_any(name) {
            Some(node) => {
                out.push(PRESENT);
                out.extend_from_slice(node.bytes());
            }
            None => {
                out.extend([REMOVED, name.len() as u8]);
                out.extend_from_slice(name);
            }
        }
    }
}

/// Applies a patch, or gives nothing if that is malformed.
pub fn patched(zone: Zone, mut patch: &[u8]) -> Option<Zone> {
    let Zone { origin, mut nodes, mut longest_name, .. } = zone;
    while let Some((&kind, rest)) = patch.split_first() {
        let name = node::checked_name(rest).filter(|name| name::is_within(name, origin.wire()))?;
        let node = match kind {
            PRESENT => Some(Node::checked(rest)?),
            REMOVED => None,
            _ => return None,
        };
        nodes.put(name, node);
        longest_name = longest_name.max(name.len());
        patch = &rest[node.map_or(1 + name.len(), |node| node.bytes().len())..];
    }
    let zone = Zone { descent: Descent::original(), ..Zone::of_nodes(&origin, nodes, longest_name)? };
    let chain = crate::chain::ChainKind::at_apex(zone.node(origin.wire())?);
    Some(if chain == *zone.nodes.packed.chain() { zone } else { zone.packed() })
}

/// Reads an image back, a run of whole nodes at a time. Each method gives nothing once the image proves malformed.
pub struct ImageReader {
    origin: Name,
    writer: PackedWriter,
    /// Empty until the first node has come.
    last_name: Vec<u8>,
}

impl ImageReader {
    pub fn new(origin: &Name, extent: Extent) -> Option<Self> {
        Some(Self {
            origin: origin.clone(),
            writer: PackedWriter::new(extent, Arrival::Sorted)?,
            last_name: Vec::new(),
        })
    }

    pub fn take(&mut self, mut bytes: &[u8]) -> Option<()> {
        while !bytes.is_empty() {
            let node = Node::checked(bytes)?;
            let is_in_place = if self.last_name.is_empty() {
                node.name == self.origin.wire()
            } else {
                name::is_within(node.name, self.origin.wire()) && name::order(&self.last_name, node.name).is_lt()
            };
            if !is_in_place {
                return None;
            }
            self.writer.push(node)?;
            node.name.clone_into(&mut self.last_name);
            bytes = &bytes[node.bytes().len()..];
        }
        Some(())
    }

    pub fn finish(self) -> Option<Zone> {
        let Written { packed, longest_name } = self.writer.finish()?;
        Zone::of_nodes(&self.origin, Nodes::new(packed), longest_name)
    }
}
