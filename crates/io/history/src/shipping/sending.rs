//! From a node's spool to the log.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bus::transport::{NewEntry, Stream};
use bus::{Bus, BusError};
use net::Spawner;
use protocol::CallError;
use protocol::streams::Position;
use stored::Spool;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::{SETTLING_TIMEOUT, stream_of};
use crate::{Outlet, Pipeline};

/// One round sends for this long at most, and then looks at what has been written meanwhile.
const MAX_ROUND: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);
const PAUSE_WHILE_BEHIND: Duration = Duration::from_millis(20);
const PAUSE_WHILE_IDLE: Duration = Duration::from_secs(2);

pub struct PipelineSender {
    bus: Bus,
    outlet: Arc<Outlet>,
    pipeline: Pipeline,
    log: Box<dyn Stream>,
    /// The number in the spool of the last parcel that is on the bus.
    last_sent: watch::Sender<u64>,
}

/// The parcels that are in the log and not yet in the store, as known on one connection.
#[derive(Default)]
struct InLog {
    parcels: VecDeque<SentParcel>,
    connection: u64,
}

struct SentParcel {
    number_in_spool: u64,
    position: Position,
}

impl PipelineSender {
    pub fn start(bus: &Bus, tasks: &Spawner, outlet: &Arc<Outlet>, pipeline: Pipeline) -> Arc<Self> {
        let log = bus.stream(stream_of(pipeline));
        let sender = Arc::new(Self {
            bus: bus.clone(),
            outlet: outlet.clone(),
            pipeline,
            log,
            last_sent: watch::Sender::new(0),
        });
        let running = sender.clone();
        tasks.keep_running(sender.job(), move || running.clone().run());
        sender
    }

    /// How long the oldest parcel that is not on the bus has waited.
    pub fn oldest_wait(&self) -> Option<Duration> {
        self.spool().wait_after(*self.last_sent.borrow())
    }

    pub fn spooled_bytes(&self) -> u64 {
        self.spool().bytes()
    }

    /// Returns once all that is spooled now is on the bus. A node that is cut off does not wait.
    pub async fn wait_until_sent(&self) -> Result<(), CallError> {
        let last_spooled = self.spool().last();
        let mut last_sent = self.last_sent.subscribe();
        if self.bus.connection().is_connected
            && timeout(SETTLING_TIMEOUT, last_sent.wait_for(|sent| *sent >= last_spooled)).await.is_err()
        {
            return Err(CallError::Bus("its history waits in its spool".into()));
        }
        Ok(())
    }

    fn job(&self) -> &'static str {
        match self.pipeline {
            Pipeline::Figures => "sending of figures",
            Pipeline::Traffic => "sending of lookups",
        }
    }

    fn spool(&self) -> &Spool {
        self.outlet.spool(self.pipeline)
    }

    async fn run(self: Arc<Self>) -> Result<(), Infallible> {
        let mut in_log = InLog::default();
        loop {
            let result = if self.spool().bytes() > 0 { self.send_round(&mut in_log).await } else { Ok(()) };
            self.bus.faults().note(self.job(), &result);
            if result.is_err() {
                sleep(PAUSE_AFTER_FAILURE).await;
            } else {
                let pause = if self.oldest_wait().is_some() { PAUSE_WHILE_BEHIND } else { PAUSE_WHILE_IDLE };
                let _filled_or_not = timeout(pause, self.outlet.filled(self.pipeline)).await;
            }
        }
    }

    /// Lets go of the parcels that have been written, and sends those that wait.
    async fn send_round(&self, in_log: &mut InLog) -> Result<(), BusError> {
        let bounds = self.log.bounds().await?;
        let began = Instant::now();
        let connection = self.bus.connection().generation;
        let has_log_lost_some = in_log.parcels.back().is_some_and(|last| {
            !last.position.is_in_same_stream(&bounds.end) || last.position.sequence > bounds.end.sequence
        });
        if has_log_lost_some || in_log.connection != connection {
            *in_log = InLog { parcels: VecDeque::new(), connection };
            self.last_sent.send_replace(0);
        }
        let trimmed = in_log.parcels.partition_point(|parcel| parcel.position.sequence < bounds.first);
        if let Some(last_written) = in_log.parcels.drain(..trimmed).next_back() {
            self.spool().release(last_written.number_in_spool);
        }
        // Parcels must arrive in order, so none may follow on a new connection: the old one may have lost some.
        while began.elapsed() < MAX_ROUND && self.bus.connection().generation == connection {
            let Some((number_in_spool, parcel)) = self.spool().after(*self.last_sent.borrow()) else { break };
            let appended = self.log.append(NewEntry::plain(&parcel)).await?;
            in_log.parcels.push_back(SentParcel { number_in_spool, position: bounds.end.at(appended.last) });
            self.last_sent.send_replace(number_in_spool);
        }
        Ok(())
    }
}
