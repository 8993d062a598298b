//! Zones that are changed step by step, against the same zones built afresh.

mod checks;
mod costs;
mod hashed;
mod model;
mod stories;
