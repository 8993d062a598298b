//! The calls that the command line may make, and what the audit log records of each.

use crate::audit::{MAX_AUDITED_NAMES, NetworkChange};
use crate::edge::{FolderChange, Reach};
use crate::{Call, authority, console, edge, gradual, history, node, resolver, traffic};

/// A call that a command sends over the node's control socket. Each must also be listed in the node's `commands.rs`.
pub trait Command: Call {
    /// What the audit log is to record of the call. There is no default, so that whoever adds a command has to decide.
    fn audited_change(&self) -> Option<NetworkChange>;

    fn effect(_reply: &Self::Reply) -> Effect {
        Effect::Complete
    }
}

/// How far a command's change has come.
pub enum Effect {
    /// The network was already as the command wanted it.
    Nothing,
    Complete,
    /// Some nodes lack the change, as these words say.
    Partial(String),
}

impl From<&Reach> for Effect {
    fn from(reach: &Reach) -> Self {
        reach.shortfall().map_or(Self::Complete, Self::Partial)
    }
}

macro_rules! not_audited {
    ($($call:ty),+ $(,)?) => {
        $(impl Command for $call {
            fn audited_change(&self) -> Option<NetworkChange> {
                None
            }
        })+
    };
}

// These only read, or have figures stored sooner than they would be.
not_audited!(
    node::GetNetworkStatus,
    node::GetOwnStatus,
    node::GatherCensusLogs,
    authority::Explain,
    authority::ExplainHere,
    authority::Preview,
    edge::GetPrefillProgress,
    edge::FindLacking,
    edge::ListFiles,
    edge::ListVersions,
    edge::AwaitEdges,
    resolver::ListCache,
    resolver::ExplainCache,
    traffic::GetReport,
    traffic::GetTable,
    traffic::SaveDays,
    history::Settle,
);

// An upload is not served until it is published, and the console records its own operations.
not_audited!(edge::UploadPieces, console::RunOperation, console::Push, console::PushByDigest);

impl Command for authority::Drain {
    fn audited_change(&self) -> Option<NetworkChange> {
        Some(NetworkChange::Drain(self.0.clone()))
    }
}

impl Command for authority::Undrain {
    fn audited_change(&self) -> Option<NetworkChange> {
        Some(NetworkChange::Undrain(self.0.clone()))
    }
}

impl Command for gradual::DrainFor {
    fn audited_change(&self) -> Option<NetworkChange> {
        Some(NetworkChange::DrainFor(self.clone()))
    }
}

impl Command for gradual::CancelDrain {
    fn audited_change(&self) -> Option<NetworkChange> {
        Some(NetworkChange::CancelDrain(self.clone()))
    }
}

impl Command for gradual::StartShift {
    fn audited_change(&self) -> Option<NetworkChange> {
        Some(NetworkChange::Shift(self.clone()))
    }
}

impl Command for gradual::CancelShift {
    fn audited_change(&self) -> Option<NetworkChange> {
        Some(NetworkChange::CancelShift(self.clone()))
    }
}

impl Command for resolver::FlushCache {
    fn audited_change(&self) -> Option<NetworkChange> {
        Some(NetworkChange::FlushCache(self.0.clone()))
    }
}

impl Command for node::Forget {
    fn audited_change(&self) -> Option<NetworkChange> {
        Some(NetworkChange::ForgetNode(self.node.clone()))
    }
}

impl Command for edge::Prefill {
    fn audited_change(&self) -> Option<NetworkChange> {
        Some(NetworkChange::Prefill {
            urls: self.urls.iter().take(MAX_AUDITED_NAMES).cloned().collect(),
            unnamed: self.urls.len().saturating_sub(MAX_AUDITED_NAMES),
        })
    }
}

impl Command for edge::PurgeEverywhere {
    fn audited_change(&self) -> Option<NetworkChange> {
        Some(NetworkChange::Purge { url: self.url.clone(), prefix: self.prefix })
    }

    fn effect(reply: &Self::Reply) -> Effect {
        Effect::from(&reply.reach)
    }
}

impl Command for edge::ChangeFolderEverywhere {
    fn audited_change(&self) -> Option<NetworkChange> {
        Some(match self.0.clone() {
            FolderChange::Publish { url, .. } => NetworkChange::Publish { url },
            FolderChange::Remove { url } => NetworkChange::Unpublish { url },
            FolderChange::Rollback { url, to } => NetworkChange::ServeVersion { url, version: to },
        })
    }

    fn effect(reply: &Self::Reply) -> Effect {
        if reply.result.is_new { Effect::from(&reply.reach) } else { Effect::Nothing }
    }
}
