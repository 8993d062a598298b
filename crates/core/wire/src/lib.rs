//! DNS messages over byte slices: reading a query and writing its reply without allocating, and reading a response.

pub mod client;
mod codes;
pub mod message;
pub mod name;
pub mod observed;
mod query;
mod reply;
mod response;
mod stable;
mod text;
pub mod typed;

pub use codes::{Rcode, Rtype};
pub use name::{FoldedName, Name, reverse_name};
pub use query::{ClientSubnet, Edns, Fault, Header, Query};
pub use reply::{Full, Owner, Reply, Section};
pub use response::{Response, Set, names_in};
pub use stable::{digest, mix};
pub use text::data_text;

pub const HEADER_LEN: usize = 12;
pub const CLASS_IN: u16 = 1;
pub const CLASS_NONE: u16 = 254;
pub const CLASS_ANY: u16 = 255;
/// The largest UDP reply: what passes the least IPv6 MTU unfragmented (RFC 9715).
pub const MAX_UDP_LEN: usize = 1232;
pub const MAX_TCP_LEN: usize = 65_535;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Udp,
    Tcp,
}
