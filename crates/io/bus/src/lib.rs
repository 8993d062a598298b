//! Messages between roles, within one process.

mod messages;
mod status;

pub use messages::{DrainReport, DrainRule, Outcome, Reply, Request, Signal};
pub use status::{CheckStatus, Counters, NodeStatus, ServerStatus, Status, ZoneStatus};
use tokio::sync::{mpsc, oneshot};

/// How many messages may wait. Past it a check waits its turn, and a request is refused.
const CAPACITY: usize = 16_384;

pub enum Message {
    Signal(Signal),
    Request(Request, oneshot::Sender<Result<Reply, String>>),
}

/// The authority's end of the bus.
pub type Inbox = mpsc::Receiver<Message>;

/// Everyone else's end.
#[derive(Clone)]
pub struct Bus(mpsc::Sender<Message>);

impl Bus {
    pub fn in_process() -> (Self, Inbox) {
        let (sender, inbox) = mpsc::channel(CAPACITY);
        (Self(sender), inbox)
    }

    pub async fn publish(&self, signal: Signal) {
        // With nobody listening, the node is stopping.
        let _ = self.0.send(Message::Signal(signal)).await;
    }

    pub async fn request(&self, request: Request) -> Result<Reply, String> {
        const STOPPING: &str = "the node is stopping";
        let (sender, reply) = oneshot::channel();
        self.0.try_send(Message::Request(request, sender)).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => "the node is too busy to take the request; try again",
            mpsc::error::TrySendError::Closed(_) => STOPPING,
        })?;
        reply.await.map_err(|_| STOPPING)?
    }
}
