mod access;
mod billing;
mod browser;
mod history;
mod plan;
mod tenants;
pub mod world;
