//! The authority: answers for zones and services.
//!
//! | Folder | Job |
//! |---|---|
//! | `answering` | what worker threads run for each query, against an immutable snapshot |
//! | `steering` | all that changes: the plan, health, signals, pins and drains. It makes each new snapshot |
//! | `reports` | `explain`, previews and the status, read from steering |
//! | `zones` | signing, transfers, dynamic updates and aliases |
//! | `discovering` | reading pools' sources and looking up hosts, and sharing what is found |
//! | `sharing` | keeping drains, shifts, pins and shards alike with the other authorities |
//! | `storage` | drains, shifts, latencies, pins and health in the data folder |
//!
//! One task, in `control`, owns steering. `calls` answers the bus by way of that task.

mod answering;
mod calls;
mod config;
mod control;
mod discovering;
mod plan_status;
mod reports;
mod role;
mod sharing;
mod steering;
mod storage;
pub mod zones;

pub use answering::responder::Responder;
pub use answering::signing_behind::refuse_signed;
pub use config::Config;
pub use discovering::{FILE as DISCOVERY_FILE, verify_sources, verify_sources_at_node};
pub use plan_status::PlanStatus;
pub use reports::{ExplainCause, ExplainError};
pub use role::{Authority, Predecessor, Setup, Unopened};
pub use sharing::registrations::FILES as REGISTRATION_FILES;
pub use steering::drains::{DrainChange, DrainError, Drains};
pub use steering::health::KnownHealth;
pub use steering::members::{HostDuty, PoolChange};
pub use steering::narrowed_plan::{NarrowedPlan, Previewed};
pub use steering::replay::{Assumed, Assumptions, assumed};
pub use steering::{CheckDuty, Output, PinKind, SharedPin, Steering};
pub use storage::Stores;
use storage::{drains, journal, last_health, shifts};

/// The files that hold what operators have commanded, which a backup must have.
pub const COMMAND_FILES: [&str; 3] = [drains::FILE, drains::TIMED_FILE, shifts::FILE];

/// The files that the role keeps in the data folder.
pub const FILES: [&str; 18] = [
    drains::FILE,
    "drains.json.new",
    drains::TIMED_FILE,
    "timed-drains.json.new",
    shifts::FILE,
    "shifts.json.new",
    journal::LATENCIES,
    "latencies.new",
    journal::PINS,
    "pins.new",
    last_health::FILE,
    "health.json.new",
    discovering::FILE,
    "discovery.json.new",
    REGISTRATION_FILES[0],
    "registrations.json.new",
    REGISTRATION_FILES[1],
    "registrations.journal.new",
];
