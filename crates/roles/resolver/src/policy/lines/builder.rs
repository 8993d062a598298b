//! From a list's entries to the layers that queries are looked up in.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use super::entry::{Action, Entry, Rank, Target};
use super::patterns;
use crate::policy::layer::{ConditionalRule, Conditions, Layer, Patterns};
use crate::policy::{Blocks, Rule};

const MAX_ENTRIES: usize = 20_000_000;
const MAX_PATTERNS: usize = 10_000;
/// The limit on the rules that a query has to try one by one: those with conditions for one domain, and groups of patterns.
const MAX_TRIED_IN_TURN: usize = 100;

/// A limit that a list has passed. It is refused whole, since the part that is left out might hold exceptions.
pub enum TooLarge {
    Entries,
    Patterns,
    Conditions,
}

impl fmt::Display for TooLarge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Entries => write!(f, "the list has more than {MAX_ENTRIES} names; split it"),
            Self::Patterns => {
                write!(f, "the list has more than {MAX_PATTERNS} patterns, or too complex ones; split it")
            }
            Self::Conditions => {
                write!(f, "the list has more than {MAX_TRIED_IN_TURN} sets of conditions for one name; merge them")
            }
        }
    }
}

/// What patterns must share to be matched together.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    rank: Rank,
    action: Action,
    conditions: Conditions,
}

pub struct Builder {
    blocks: Blocks,
    pass: Arc<Rule>,
    unlisted: Arc<Rule>,
    layers: BTreeMap<Rank, Layer>,
    groups: BTreeMap<Group, Vec<String>>,
    entries: usize,
    patterns: usize,
}

impl Builder {
    pub fn new(blocks: Blocks) -> Self {
        Self {
            blocks,
            pass: Rule::Pass.into(),
            unlisted: Rule::Unlisted.into(),
            layers: BTreeMap::new(),
            groups: BTreeMap::new(),
            entries: 0,
            patterns: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries == 0
    }

    pub fn count_pattern(&mut self) -> Result<(), TooLarge> {
        self.patterns += 1;
        if self.patterns > MAX_PATTERNS { Err(TooLarge::Patterns) } else { Ok(()) }
    }

    pub fn add(&mut self, Entry { target, action, rank, conditions }: Entry) -> Result<(), TooLarge> {
        self.entries += 1;
        let rule = self.rule(action, &conditions);
        let layer = self.layers.entry(rank).or_default();
        let tried_in_turn = match target {
            Target::Domain(domain, reach) if conditions.is_empty() => {
                layer.add_domain(domain, reach, rule);
                0
            }
            Target::Domain(domain, reach) => layer.add_conditional(domain, ConditionalRule { reach, conditions, rule }),
            Target::Pattern(pattern) => {
                self.groups.entry(Group { rank, action, conditions }).or_default().push(pattern);
                self.groups.len()
            }
        };
        if self.entries > MAX_ENTRIES {
            Err(TooLarge::Entries)
        } else if tried_in_turn > MAX_TRIED_IN_TURN {
            Err(TooLarge::Conditions)
        } else {
            Ok(())
        }
    }

    fn rule(&self, action: Action, conditions: &Conditions) -> Arc<Rule> {
        Arc::clone(match action {
            // NXDOMAIN for one type would tell a cache that the name has no other types either (RFC 8020).
            Action::Block if conditions.is_by_type() => &self.blocks.no_data,
            Action::Block => &self.blocks.no_name,
            Action::Empty => &self.blocks.no_data,
            Action::Pass => &self.pass,
            Action::Spare | Action::SpareForConditionalException | Action::Redirect => &self.unlisted,
        })
    }

    /// Gives the layers in the order of their ranks.
    pub fn into_layers(mut self) -> Result<Vec<Layer>, TooLarge> {
        for (Group { rank, action, conditions }, patterns) in std::mem::take(&mut self.groups) {
            let set = patterns::compile(&patterns).or(Err(TooLarge::Patterns))?;
            let rule = self.rule(action, &conditions);
            self.layers.entry(rank).or_default().add_patterns(Patterns { set, conditions, rule });
        }
        Ok(self.layers.into_values().collect())
    }
}
