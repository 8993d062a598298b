//! The review of a change that takes something away, or that cannot be taken back.
//!
//! Such an operation has an optional input, `reviewed`. Without it the change is made at once. With it the change is
//! made only if it has no consequences, or if they are the ones that the caller has been shown.

use schemars::JsonSchema;
use serde::Serialize;

use super::version;
use crate::problem::{Problem, Result};

/// The name of the input.
pub const REVIEWED: &str = "reviewed";
/// A consequence lists at most this many names, and counts the rest.
const MAX_NAMES: usize = 50;

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Consequence {
    /// In whole sentences.
    pub what: String,
    /// What it happens to; the first 50.
    pub names: Vec<String>,
    /// How many more there are.
    pub more: usize,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Consequences {
    /// Send the change again with this as its `reviewed`, to accept them.
    pub reviewed: String,
    pub items: Vec<Consequence>,
}

impl Default for Consequences {
    fn default() -> Self {
        Self { reviewed: "nothing".into(), items: Vec::new() }
    }
}

impl Consequences {
    /// Adds nothing if there are no names.
    pub fn add(&mut self, what: &str, names: impl IntoIterator<Item = String>) {
        let mut names: Vec<String> = names.into_iter().collect();
        if names.is_empty() {
            return;
        }
        self.reviewed = version::of(&(&self.reviewed, what, &names));
        let more = names.len().saturating_sub(MAX_NAMES);
        names.truncate(MAX_NAMES);
        self.items.push(Consequence { what: what.into(), names, more });
    }
}

/// Refuses a change whose consequences are not the ones that were `reviewed`.
pub fn check(reviewed: Option<&String>, consequences: impl FnOnce() -> Result<Consequences>) -> Result<()> {
    let Some(reviewed) = reviewed else { return Ok(()) };
    let consequences = consequences()?;
    if consequences.items.is_empty() || consequences.reviewed == *reviewed {
        return Ok(());
    }
    Err(Problem {
        field: Some(REVIEWED.into()),
        consequences: Some(consequences.into()),
        ..Problem::conflict("nothing is changed yet; read what this would do, and then confirm it")
    })
}
