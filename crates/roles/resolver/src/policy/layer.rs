//! Rules of equal rank, and the search among them. The search allocates nothing, since every query goes through it.

use std::sync::Arc;

use arrayvec::ArrayVec;
use foldhash::{HashMap, HashSet};
use regex::bytes::RegexSet;
use wire::{Name, Rtype, name};

use super::Rule;

/// Which names a rule for a domain covers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reach {
    Alone,
    Below,
    AndBelow,
}

/// What a query must meet, beside having a name that the rule covers. The default is met by every query.
#[derive(Clone, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Conditions {
    /// If there are any, the query's type must be one of them.
    pub types: Vec<Rtype>,
    pub spared_types: Vec<Rtype>,
    /// These names, and all below them, are left alone.
    pub spared_domains: Vec<Name>,
}

impl Conditions {
    pub fn is_by_type(&self) -> bool {
        !self.types.is_empty() || !self.spared_types.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        !self.is_by_type() && self.spared_domains.is_empty()
    }

    fn are_met(&self, name: &[u8], rtype: Rtype) -> bool {
        (self.types.is_empty() || self.types.contains(&rtype))
            && !self.spared_types.contains(&rtype)
            && !self.spared_domains.iter().any(|domain| name::is_within(name, domain.wire()))
    }
}

pub struct ConditionalRule {
    pub reach: Reach,
    pub conditions: Conditions,
    pub rule: Arc<Rule>,
}

/// Regular expressions that share a rule, and so are matched in one pass.
pub struct Patterns {
    pub set: RegexSet,
    pub conditions: Conditions,
    pub rule: Arc<Rule>,
}

#[derive(Default)]
pub struct Layer {
    exact: HashMap<Name, Arc<Rule>>,
    below: HashMap<Name, Arc<Rule>>,
    conditional: HashMap<Name, Vec<ConditionalRule>>,
    /// The top-level domains of all the names above. Looking here first spares most queries the search.
    tops: HashSet<Name>,
    patterns: Vec<Patterns>,
}

impl Layer {
    /// `owner` is as in a zone file, where `*` stands for all names below. The first rule for a name stands.
    pub fn add(&mut self, owner: &[u8], rule: Arc<Rule>) {
        match owner.strip_prefix(b"\x01*") {
            Some(above) => self.add_domain(Name::from_wire(above), Reach::Below, rule),
            None => self.add_domain(Name::from_wire(owner), Reach::Alone, rule),
        }
    }

    pub fn add_domain(&mut self, domain: Name, reach: Reach, rule: Arc<Rule>) {
        self.note_top(&domain);
        if reach != Reach::Alone {
            self.below.entry(domain.clone()).or_insert_with(|| rule.clone());
        }
        if reach != Reach::Below {
            self.exact.entry(domain).or_insert(rule);
        }
    }

    /// Returns how many such rules the domain now has.
    pub fn add_conditional(&mut self, domain: Name, rule: ConditionalRule) -> usize {
        self.note_top(&domain);
        let rules = self.conditional.entry(domain).or_default();
        rules.push(rule);
        rules.len()
    }

    pub fn add_patterns(&mut self, patterns: Patterns) {
        self.patterns.push(patterns);
    }

    fn note_top(&mut self, domain: &Name) {
        let top = name::last_labels(domain.wire(), 1);
        if !self.tops.contains(top) {
            self.tops.insert(Name::from_wire(top));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.tops.is_empty() && self.patterns.is_empty()
    }

    /// How many domains and patterns have a rule.
    pub fn len(&self) -> usize {
        let only_below = self.below.keys().filter(|domain| !self.exact.contains_key(*domain)).count();
        let patterns: usize = self.patterns.iter().map(|patterns| patterns.set.len()).sum();
        self.exact.len() + only_below + self.conditional.len() + patterns
    }

    pub fn has_rule_below(&self, domain: &[u8]) -> bool {
        self.below.contains_key(domain)
    }

    /// `top` is the name's last label.
    #[inline]
    pub fn find(&self, name: &[u8], top: &[u8], rtype: Rtype) -> Option<&Rule> {
        let has_top = self.tops.contains(top) || self.tops.contains(name::ROOT);
        let by_domain = if has_top { self.nearest(name).or_else(|| self.first_conditional(name, rtype)) } else { None };
        by_domain.or_else(|| self.first_pattern(name, rtype)).map(|rule| &**rule)
    }

    /// The name's own rule, or else that of the nearest domain above it.
    #[inline]
    fn nearest(&self, name: &[u8]) -> Option<&Arc<Rule>> {
        self.exact.get(name).or_else(|| name::suffixes(name).skip(1).find_map(|above| self.below.get(above)))
    }

    #[inline]
    fn first_conditional(&self, name: &[u8], rtype: Rtype) -> Option<&Arc<Rule>> {
        if self.conditional.is_empty() {
            return None;
        }
        name::suffixes(name).find_map(|domain| {
            let too_narrow = if domain == name { Reach::Below } else { Reach::Alone };
            let applies = |rule: &&ConditionalRule| rule.reach != too_narrow && rule.conditions.are_met(name, rtype);
            Some(&self.conditional.get(domain)?.iter().find(applies)?.rule)
        })
    }

    #[inline]
    fn first_pattern(&self, name: &[u8], rtype: Rtype) -> Option<&Arc<Rule>> {
        if self.patterns.is_empty() || name == name::ROOT {
            return None;
        }
        let text = dotted(name);
        let applies = |patterns: &&Patterns| patterns.conditions.are_met(name, rtype) && patterns.set.is_match(&text);
        self.patterns.iter().find(applies).map(|patterns| &patterns.rule)
    }
}

/// A name's labels with dots between them, as patterns expect it.
fn dotted(name: &[u8]) -> ArrayVec<u8, { name::MAX_LEN }> {
    let mut text = ArrayVec::new();
    for suffix in name::suffixes(name).take_while(|suffix| *suffix != name::ROOT) {
        text.extend(suffix[1..=usize::from(suffix[0])].iter().copied());
        text.push(b'.');
    }
    text.pop();
    text
}
