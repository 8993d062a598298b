//! What a shared web cache may keep, for how long, and for whom (RFC 9110 and RFC 9111).

mod conditions;
mod directives;
pub mod fields;
mod kind;
pub mod links;
mod purges;
mod queue;
mod rules;
pub mod streams;
pub mod target;
mod terms;
pub mod vary;

pub use conditions::{Shape, Wanted, content_range, is_precondition_met, strong_validator};
pub use directives::{Wishes, identifies};
pub use kind::Kind;
pub use purges::Purges;
pub use queue::Queue;
pub use rules::{Query, Rule, Rules};
pub use terms::{Receipt, Standing, Terms, personal_fields};

/// A length of time, or a time since 1970.
pub type Millis = u64;
