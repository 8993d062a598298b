//! The edge, between scripted origins and plain clients.

mod caching;
mod faults;
mod nesting;
pub mod outside;
mod prefilling;
mod publishing;
pub mod secure;
mod slices;
mod streams;
pub mod world;
