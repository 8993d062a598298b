//! What is answered without asking anyone: local records, block lists, and the zones that are local everywhere.

mod built_in;
mod layer;
mod lines;
mod policy_zone;
mod read;
mod records;
mod unpack;

use std::sync::Arc;

use layer::Layer;
pub use read::Reader;
use wire::{Rtype, Section, name};

use crate::link::{ExtendedError, Key, Link, LinkKind, NEVER, Packed, Record, Says, code};
use crate::routes::Routes;

/// The TTL of an empty answer. It is short, so that a name that is unblocked soon works.
const NEGATIVE_TTL: u32 = 60;

pub enum Rule {
    Answer {
        /// A link for each type that the name has.
        links: Vec<Arc<Link>>,
        /// The link for any other type.
        otherwise: Arc<Link>,
    },
    /// No later list applies.
    Pass,
    /// Its list has no say about the name, whatever wider rule that has.
    Unlisted,
    Drop,
    TcpOnly,
}

impl Rule {
    #[inline]
    pub fn link(&self, rtype: Rtype) -> Option<&Arc<Link>> {
        let Self::Answer { links, otherwise } = self else { return None };
        let alias = || links.iter().find(|link| link.says == Says::Alias);
        links.iter().find(|link| link.key.rtype == rtype).or_else(alias).or(Some(otherwise))
    }
}

/// The two ways in which one list blocks a name. Both tell the client which list it was.
struct Blocks {
    no_name: Arc<Rule>,
    no_data: Arc<Rule>,
}

impl Blocks {
    fn new(why: &str) -> Self {
        let note = ExtendedError::new(code::BLOCKED, why);
        let block = |says| Arc::new(Rule::Answer { links: Vec::new(), otherwise: negative(says, None, Some(&note)) });
        Self { no_name: block(Says::NoName), no_data: block(Says::NoData) }
    }
}

#[derive(Default)]
pub struct List {
    /// Where the list comes from, for those who ask why a name is blocked.
    pub source: String,
    /// The first layer that has a rule for a name decides. So exceptions come before blocks.
    layers: Vec<Layer>,
    has_only_exceptions: bool,
    /// How many domains and patterns have a rule. Counting them takes a pass over the layers.
    names: usize,
}

impl List {
    fn new(source: String, layers: Vec<Layer>) -> Self {
        Self { source, names: layers.iter().map(Layer::len).sum(), layers, has_only_exceptions: false }
    }

    fn of(source: String, layer: Layer) -> Self {
        Self::new(source, vec![layer])
    }

    #[inline]
    fn find(&self, name: &[u8], top: &[u8], rtype: Rtype) -> Option<&Rule> {
        let rule = self.layers.iter().find_map(|layer| layer.find(name, top, rtype));
        rule.filter(|rule| !matches!(rule, Rule::Unlisted))
    }
}

pub struct Policy {
    by_class: Vec<Vec<Arc<List>>>,
    shared: Vec<Arc<List>>,
    built_in: List,
    /// Some class has lists of its own, so any answer may be for one class alone.
    pub differs_by_class: bool,
}

impl Policy {
    pub fn new(by_class: Vec<Vec<Arc<List>>>, shared: Vec<Arc<List>>) -> Self {
        Self {
            differs_by_class: by_class.iter().any(|lists| !lists.is_empty()),
            by_class,
            shared,
            built_in: built_in::list(),
        }
    }

    pub fn names(&self) -> usize {
        let lists: foldhash::HashMap<_, _> =
            self.by_class.iter().flatten().chain(&self.shared).map(|list| (Arc::as_ptr(list), list)).collect();
        lists.values().map(|list| list.names).sum()
    }

    /// The first rule for a name in the operator's lists, and its list. The class's lists come before everyone's.
    #[inline]
    pub fn written(&self, name: &[u8], rtype: Rtype, class: usize) -> Option<(&Rule, &List)> {
        let mut lists = self.by_class[class].iter().chain(&self.shared).peekable();
        lists.peek()?;
        let top = name::last_labels(name, 1);
        lists.find_map(|list| Some((list.find(name, top, rtype)?, &**list)))
    }

    /// A zone that the operator has sent somewhere is not local. Nor is its DS, which shows others that it is unsigned.
    #[inline]
    pub fn built_in(&self, name: &[u8], rtype: Rtype, routes: &Routes) -> Option<(&Rule, &List)> {
        let top = name::last_labels(name, 1);
        let rule = self.built_in.find(name, top, rtype)?;
        let is_parents = rtype == Rtype::DS && self.built_in.layers.iter().any(|layer| layer.has_rule_below(name));
        (!is_parents && routes.route(name, Rtype::A).zone.wire() == name::ROOT).then_some((rule, &self.built_in))
    }
}

/// A link that stands for whatever name leads to it.
fn link<'a>(
    says: Says,
    rtype: Rtype,
    ttl: u32,
    records: impl IntoIterator<Item = Record<'a>>,
    note: Option<&ExtendedError>,
) -> Arc<Link> {
    let mut packed = Packed::new(&[]);
    for record in records {
        packed.add(record);
    }
    let mut link = Link::new(Key::shared(LinkKind::Answer, rtype), says, packed, ttl, NEVER);
    link.note = note.cloned().map(Box::new);
    link.into()
}

fn data<'a>(
    rtype: Rtype,
    ttl: u32,
    data: impl IntoIterator<Item = &'a [u8]>,
    note: Option<&ExtendedError>,
) -> Arc<Link> {
    let records = data.into_iter().map(|data| Record { section: Section::Answer, owner: None, rtype, data });
    link(if rtype == Rtype::CNAME { Says::Alias } else { Says::Data }, rtype, ttl, records, note)
}

/// Without a `zone`, its SOA is at the name that was asked.
fn negative(says: Says, zone: Option<&[u8]>, note: Option<&ExtendedError>) -> Arc<Link> {
    let soa = Record { section: Section::Authority, owner: zone, rtype: Rtype::SOA, data: &soa() };
    link(says, Rtype::ANY, NEGATIVE_TTL, [soa], note)
}

/// With the names and timers of RFC 6303, section 3, but our own negative TTL.
fn soa() -> Vec<u8> {
    let numbers = [1, 3600, 1200, 604_800, NEGATIVE_TTL].map(u32::to_be_bytes);
    [built_in::LOCALHOST, b"\x06nobody\x07invalid\0", numbers.as_flattened()].concat()
}
