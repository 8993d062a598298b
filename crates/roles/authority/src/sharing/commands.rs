//! The table `drains`, which holds what operators have commanded of steering: drains, and shifts.
//!
//! A row's key begins with a word for its kind, and a node passes over the words that it does not know. So one of an
//! older release ignores timed drains and shifts altogether, and the commands that make those name such a node.

use std::sync::Arc;

use bus::transport::Stream;
use bus::{Bus, BusError, SharedState, Table};
use net::Spawner;
use protocol::authority::{CatchUpOnDrains, Drain, Undrain};
use protocol::gradual::{
    CancelDrain, CancelShift, CatchUpOnTimedChanges, DrainFor, ShiftReport, StartShift, UndrainOwn,
};
use protocol::{CallError, DrainReport, DrainRule, NodeReply, streams};

use super::drains::{DrainCommand, DrainSharing};
use super::shifts::ShiftSharing;
use crate::Drains;
use crate::control::ControlHandle;
use crate::steering::shifts::HeldShift;
use crate::storage::drains::DrainStore;
use crate::storage::shifts::ShiftStore;

/// What the data folder has, which steering has started with.
pub struct Stored {
    pub drain_store: DrainStore,
    pub drains: Drains,
    pub shift_store: ShiftStore,
    pub shifts: Vec<HeldShift>,
    /// The number of the committed revision.
    pub revision: u64,
}

pub struct CommandSharing {
    bus: Bus,
    table: Table<DrainRule>,
    drains: DrainSharing,
    shifts: ShiftSharing,
}

/// Which nodes can read the rows that a command has written.
#[derive(Clone, Copy)]
enum Readers {
    AllReleases,
    /// Those that know [`CatchUpOnTimedChanges`].
    NewerReleases,
}

impl CommandSharing {
    pub fn start(bus: &Bus, tasks: &Spawner, control: &ControlHandle, stored: Stored) -> anyhow::Result<Arc<Self>> {
        let table = Table::open(bus, streams::DRAINS)?;
        let sharing = Arc::new(Self {
            bus: bus.clone(),
            drains: DrainSharing::new(&table, bus, control, stored.drain_store, stored.drains),
            shifts: ShiftSharing::new(&table, bus, control, stored.shift_store, stored.shifts, stored.revision),
            table,
        });
        bus.serve(tasks, &sharing, async |sharing, Drain(rule)| sharing.drain(DrainCommand::Drain(rule)).await);
        bus.serve(tasks, &sharing, async |sharing, Undrain(rule)| sharing.drain(DrainCommand::Undrain(rule)).await);
        bus.serve(tasks, &sharing, async |sharing, UndrainOwn(rule)| {
            sharing.drain(DrainCommand::UndrainOwn(rule)).await
        });
        bus.serve(tasks, &sharing, async |sharing, call: DrainFor| sharing.drain(DrainCommand::For(call)).await);
        bus.serve(tasks, &sharing, async |sharing, call: CancelDrain| sharing.drain(DrainCommand::Cancel(call)).await);
        bus.serve(tasks, &sharing, async |sharing, call: StartShift| {
            sharing.spread_shift(sharing.shifts.start(call).await?).await
        });
        bus.serve(tasks, &sharing, async |sharing, call: CancelShift| {
            sharing.spread_shift(sharing.shifts.cancel(call).await?).await
        });
        bus.serve(tasks, &sharing, async |sharing, CatchUpOnDrains| sharing.catch_up().await);
        bus.serve(tasks, &sharing, async |sharing, CatchUpOnTimedChanges| sharing.catch_up().await);
        let teller = sharing.clone();
        tasks.keep_running("endings of shifts", move || teller.clone().share_endings());
        Ok(sharing)
    }

    async fn drain(&self, command: DrainCommand) -> Result<DrainReport, CallError> {
        let readers = match &command {
            DrainCommand::For(DrainFor { start, length, .. }) if start.is_some() || length.is_some() => {
                Readers::NewerReleases
            }
            _ => Readers::AllReleases,
        };
        let report = self.drains.change(command).await?;
        Ok(DrainReport { node_warnings: self.spread(readers).await?, ..report })
    }

    async fn spread_shift(&self, report: ShiftReport) -> Result<ShiftReport, CallError> {
        Ok(ShiftReport { node_warnings: self.spread(Readers::NewerReleases).await?, ..report })
    }

    /// Takes a change that is in force here to every authority that can be reached. Returns warnings of the others.
    async fn spread(&self, readers: Readers) -> Result<Vec<String>, CallError> {
        match self.table.exchange().await {
            Ok(()) => {}
            Err(error @ BusError::Disk(_)) => return Err(error.into()),
            Err(error) => return Ok(vec![format!("it holds only at this node until the bus is back: {error}")]),
        }
        let replies = match readers {
            Readers::AllReleases => self.bus.broadcast(CatchUpOnDrains).await,
            Readers::NewerReleases => self.bus.broadcast(CatchUpOnTimedChanges).await,
        };
        let warning = |NodeReply { node, result }: NodeReply<()>| match result.err()? {
            CallError::OtherRelease(_) => {
                Some(format!("node {node} is of an older release, and ignores timed drains and shifts; upgrade it"))
            }
            error => Some(format!("node {node} takes it up when it is back: {}", error.reason())),
        };
        Ok(replies.into_iter().filter_map(warning).collect())
    }

    /// Tells the other nodes at once of each shift that ends here. What fails now is tried at each later catching up.
    async fn share_endings(self: Arc<Self>) -> Result<(), CallError> {
        loop {
            self.shifts.wait_for_own_change().await?;
            let result = self.catch_up().await;
            self.bus.faults().note(Self::JOB, &result);
        }
    }
}

impl SharedState for CommandSharing {
    const JOB: &str = "drains";

    fn stream(&self) -> &dyn Stream {
        self.table.stream()
    }

    async fn catch_up(&self) -> Result<(), CallError> {
        // The endings of shifts go into the table and onto the disk first, since the bus may take long to fail.
        let endings_kept = self.shifts.catch_up().await;
        let exchanged = self.table.exchange().await;
        let drains_applied = self.drains.catch_up().await;
        self.shifts.catch_up().await?;
        endings_kept.and(drains_applied)?;
        Ok(exchanged?)
    }
}
