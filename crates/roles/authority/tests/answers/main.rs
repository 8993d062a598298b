//! The whole answer path, from a plan's text to a reply's bytes, on a simulated clock.

mod allocation;
mod clock;
mod matching;
mod measuring;
mod members;
mod nesting;
mod protocol;
mod scope;
mod servers;
mod site_votes;
mod slow_start;
mod starting;
mod static_names;
mod steering;
mod world;
