//! The way in to this crate's parsers for fuzz/.

pub use crate::hls::resolve as segment_path;
pub use crate::prometheus::sample;
