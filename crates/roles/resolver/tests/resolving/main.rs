//! The resolver among simulated servers, on a simulated clock.

mod caching;
mod classes;
mod lists;
mod recursion;
mod servers;
mod validation;
mod world;
