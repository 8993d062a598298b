//! The edge, between scripted origins and plain clients.

mod caching;
mod faults;
mod outside;
mod prefilling;
mod publishing;
mod secure;
mod slices;
mod streams;
pub mod world;
