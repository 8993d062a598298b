//! `/api/v1/`. Each operation is a function from a caller and an input to a result; `routes` lists them.

pub mod accounts;
pub mod audiences;
pub mod audit;
pub mod billing;
pub mod common;
pub mod consequences;
pub mod delivery;
mod dependants;
pub mod drains;
pub mod edges;
mod export;
pub mod figures;
mod handover;
mod inheritance;
pub mod input;
mod json_reader;
pub mod links;
pub mod logins;
pub mod network;
pub mod openapi;
mod operation;
pub mod page_check;
pub mod plan;
mod pool_drains;
pub mod pools;
pub mod prefills;
pub mod published;
mod routes;
pub mod shifts;
pub mod tokens;
pub mod traffic;
pub mod version;
pub mod withheld;

use std::sync::LazyLock;

pub use export::download;
pub use operation::Operation;

use crate::problem::{Problem, Result};

pub const ROOT: &str = "/api/v1";

pub static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(routes::all);

/// What operations keep between requests.
#[derive(Default)]
pub struct OperationState {
    prefills: prefills::Jobs,
    page_checks: page_check::Running,
    report: traffic::CachedReport,
    audiences: audiences::KeptResults,
}

pub fn by_id(id: &str) -> Result<&'static Operation> {
    OPERATIONS.iter().find(|operation| operation.id == id).ok_or(Problem::missing("operation"))
}
