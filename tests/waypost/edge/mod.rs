//! The edge, between scripted origins and plain clients.

mod acme;
mod caching;
mod commands;
mod faults;
mod http2;
mod isolation;
mod nesting;
pub mod outside;
mod prefilling;
mod privacy;
mod publishing;
mod relaying;
pub mod secure;
mod slices;
mod streams;
pub mod world;
