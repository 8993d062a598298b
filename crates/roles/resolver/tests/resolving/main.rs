//! The resolver among simulated servers, on a simulated clock.

mod broken_servers;
mod caching;
mod classes;
mod dead_zones;
mod list_formats;
mod lists;
mod recursion;
mod servers;
mod validation;
mod world;
