//! What an address belongs to: prefixes, classes and MaxMind databases, flattened into tables of ranges.
//!
//! Ranges rather than a tree of prefixes, because a client subnet's scope depends on how far the answer stays the same
//! on either side of an address, and a table of merged ranges gives that with the lookup itself.

mod clients;
mod facts;
mod geography;
mod layouts;
mod map;
mod mmdb;
mod ranges;
mod rules;
mod runs;
mod subscriber;
mod view;

pub use clients::{ClassId, ClassMatch, Clients, Matcher, Profile, is_private, is_public, subnet_bits};
pub use facts::{Code, Coordinates, Facts};
pub use geography::{Contents, Geography};
pub use map::AddressMap;
pub use mmdb::DatabaseError;
pub use rules::{Availability, CohortId, Fit, Region, Route, Rule, RuleTable, RuleTables};
pub use subscriber::Subscriber;
pub use view::{ClientView, Treatment};
