//! Telling what a change has touched, without comparing all that was there before with all that is there after.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use wire::Name;

/// Identifies one version of a large value, and says at which names it differs from the version that it was made from.
#[derive(Clone)]
pub struct Descent {
    id: u64,
    parent: Option<Arc<Parent>>,
}

struct Parent {
    id: u64,
    changed_names: Vec<Name>,
}

impl Descent {
    /// For a version that is not made from another.
    pub fn original() -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self { id: NEXT_ID.fetch_add(1, Relaxed), parent: None }
    }

    /// For a version that differs from this one at no other names than these.
    pub fn child(&self, changed_names: Vec<Name>) -> Self {
        if changed_names.is_empty() {
            return self.clone();
        }
        Self { parent: Some(Parent { id: self.id, changed_names }.into()), ..Self::original() }
    }

    /// The names that may differ, if `earlier` is this very version or its parent.
    pub fn changed_since(&self, earlier: &Self) -> Option<&[Name]> {
        if self.id == earlier.id {
            return Some(&[]);
        }
        self.parent.as_ref().filter(|parent| parent.id == earlier.id).map(|parent| &parent.changed_names[..])
    }
}
