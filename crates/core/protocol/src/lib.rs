//! What roles say to each other: a module of calls for each role, and the data that those carry.
//!
//! A call is a type that implements [`Call`], which fixes its reply and the way to whoever answers it. The `bus` crate
//! carries calls within a node and between nodes.

pub mod audit;
pub mod authority;
mod call;
mod command;
pub mod console;
pub mod discovery;
pub mod edge;
pub mod envelope;
mod error;
pub mod gradual;
pub mod history;
pub mod node;
pub mod pools;
pub mod probe;
pub mod resolver;
mod selection;
mod signals;
mod status;
pub mod streams;
pub mod traffic;
pub mod version_1;
mod zone_status;

pub use authority::{Asked, DrainReport, DrainRule, Forwarded, Shard};
pub use call::{Access, BRIEF, Call, LONG, NodeReply, Route};
pub use command::{Command, Effect};
pub use edge::{
    CertificateStatus, EdgeStatus, EventName, EventState, EventStatus, HostStatus, Prefill, PrefillOutcome,
    PrefillProgress, Prefilled, PublishedFile, Purged, Reach, SharedCertificate, Upload, Version,
};
pub use error::{CallError, Refusal, RefusalKind, Searched, Unreached};
pub use node::Outline;
pub use probe::{PageLoad, PagePart, PageRequest};
pub use resolver::{CacheEntry, CacheListing, CacheSelection, ClassStatus, ClientView, HeldDomain, ResolverStatus};
pub use selection::Selection;
pub use signals::{CheckName, CheckResult, Outcome, ProbeReport, REPORT_EVERY, Signal, SiteResult, Task, TaskKind};
pub use status::{
    CapacityStatus, CheckStatus, Counters, MethodStatus, NodeState, NodeStatus, ProbeState, Role, ServerStatus,
    ServiceStatus, SiteStatus, Status,
};
pub use traffic::Logged;
pub use zone_status::{KeyStatus, ZoneStatus};
