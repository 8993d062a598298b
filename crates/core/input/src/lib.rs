//! Reading what users write, and saying what is wrong with it.
//!
//! Readers do not stop at a fault: they add it to [`Problems`] and go on, so that one run reports everything.
//! Only a flood of errors stops them.

mod diagnosis;
mod document;
mod files;
mod network;
mod problem;
mod reuse;
mod secret;
mod sections;
pub mod sheet;
mod show;
mod table;
pub mod text;
pub mod time;
mod toml_size;
mod trust;
mod unread;
mod value;

pub use diagnosis::{Diagnosis, Hint, ProblemKind};
pub use document::{read_despite_errors, read_document, read_document_lazily};
pub use files::{CLOSED_ROOT, Files, Fingerprint, MemoryFiles, Seekable, beside, is_hidden_name};
pub use network::{network, parse_network};
pub use problem::{MAX_ERRORS, Place, Problem, Problems, Severity, cause, did_you_mean, printable, quote, quote_path};
pub use reuse::{CompileCache, Identity, LoadCache, ReusingFiles, reuse, with_previous};
pub use secret::login;
pub use show::{count, large_count, plural, thousands, time_text};
pub use table::Table;
pub use trust::Trust;
pub use unread::{Digest, UnreadTable};
pub use value::{Value, parse_duration, parse_rate, parse_server, parse_size};
