//! What an address belongs to: prefixes, classes and MaxMind databases, flattened into tables of ranges.
//!
//! Ranges rather than a tree of prefixes, because a client subnet's scope depends on how far the answer stays the same
//! on either side of an address, and a table of merged ranges gives that with the lookup itself.

mod clients;
mod geo;
mod layouts;
mod map;
mod ranges;
mod subscriber;

pub use clients::{ClassId, Clients, Matcher, Profile, is_private, is_public, subnet_bits};
pub use geo::{Code, Contents, Coordinates, Facts, Geography};
pub use map::AddressMap;
pub use subscriber::Subscriber;
