//! Traffic analysis: who asks for what, which of it is unwanted, and how many bytes go to each name.
//!
//! This is the pure part. The `capture` crate reads the inputs, and the `traffic` role feeds it a node's own queries.
//!
//! Every source fills a [`Batch`] of events. [`Analysis`] pairs their messages into [`Lookup`]s, tells their kinds and
//! counts them within a memory bound, and [`Report`] is what it found.

mod address;
mod analysis;
mod blocklists;
mod bytes;
mod classifier;
mod conflicts;
mod counts;
mod decode;
mod distinct;
mod event;
mod filter;
mod flat;
mod fold;
mod kinds;
mod limits;
mod pairing;
mod report;
mod series;
mod services;
mod shape;
mod style;
pub mod suggest;
mod tally;
mod tree;

pub use address::{Addr, Prefix};
pub use analysis::{Analysis, Options};
pub use blocklists::Blocklists;
pub use classifier::{Classifier, NonCanonical, Verdict};
pub use event::{
    Answer, Batch, Event, Hints, Message, Micros, Multicast, Packet, Route, SECOND, Span, Subnet, Transport,
};
pub use filter::Filter;
pub use flat::{Flat, FlatFilter, FlatOptions, FlatPage, FlatRow, FlatTable};
pub use fold::fold_tree;
pub use kinds::{Kind, NXDOMAIN, Reason, is_failure};
pub use limits::Limits;
pub use pairing::{Input, Lookup, Pairer};
pub use report::*;
pub use shape::{labels, top_level};
pub use style::{Style, opcode_name, parse_rcode, rcode_name, time_text};

/// Names and addresses come from the network, so every table's hash has a seed that a sender cannot know.
pub type Hasher = foldhash::fast::RandomState;
type Map<K, V> = hashbrown::HashMap<K, V, Hasher>;
