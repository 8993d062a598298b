//! Versions of stored state, by which a write that rests on an old reading is refused.
//!
//! An operation that replaces something takes an optional `base`: the version that its caller read. A form always
//! sends it, through `Form::base`. The check belongs in the transaction that writes, where no other console can come
//! between the two.

use hyper::StatusCode;
use serde::Serialize;

use crate::problem::{Problem, Result};

/// The name of the input, in every operation that has one.
pub const BASE: &str = "base";

/// The version of something that has no number of its own: a digest of its content.
pub fn of(state: &impl Serialize) -> String {
    // What is stored as JSON can always be written as JSON.
    let json = serde_json::to_vec(state).unwrap_or_default();
    blake3::hash(&json).to_hex()[..16].into()
}

/// Refuses a `base` that is not the `current` version. `what` names the state, as in "the account's terms".
pub fn check<V: PartialEq + ?Sized>(base: Option<&V>, current: &V, what: &str) -> Result<()> {
    match base {
        Some(base) if base != current => Err(stale(format!("someone has changed {what} meanwhile"))),
        _ => Ok(()),
    }
}

pub fn stale(detail: String) -> Problem {
    Problem { field: Some(BASE.into()), ..Problem::conflict(detail) }
}

pub fn is_stale(problem: &Problem) -> bool {
    problem.code() == StatusCode::CONFLICT && problem.field.as_deref() == Some(BASE)
}
