//! Messages between roles, within one process.

mod messages;
mod status;

pub use messages::{DrainReport, DrainRule, Outcome, Reply, Request, Signal, TrafficRequest};
pub use status::{CheckStatus, Counters, NodeStatus, ServerStatus, Status, ZoneStatus};
use tokio::sync::{mpsc, oneshot};

/// How many messages may wait. Past it a check waits its turn, and a request is refused.
const CAPACITY: usize = 16_384;

pub enum Message {
    Signal(Signal),
    Request(Request, oneshot::Sender<Result<Reply, String>>),
}

/// One role's end of the bus.
pub type Inbox = mpsc::Receiver<Message>;

pub struct Inboxes {
    pub authority: Inbox,
    pub traffic: Inbox,
}

/// The end at which messages go in, each to the role that it concerns.
#[derive(Clone)]
pub struct Bus {
    authority: mpsc::Sender<Message>,
    traffic: mpsc::Sender<Message>,
}

impl Bus {
    pub fn in_process() -> (Self, Inboxes) {
        let [authority, traffic] = [(); 2].map(|()| mpsc::channel(CAPACITY));
        (Self { authority: authority.0, traffic: traffic.0 }, Inboxes { authority: authority.1, traffic: traffic.1 })
    }

    pub async fn publish(&self, signal: Signal) {
        // With nobody listening, the node is stopping.
        let _ = self.authority.send(Message::Signal(signal)).await;
    }

    pub async fn request(&self, request: Request) -> Result<Reply, String> {
        const STOPPING: &str = "the node is stopping";
        let (sender, reply) = oneshot::channel();
        let (role, absent) = match request {
            Request::Traffic(_) => (
                &self.traffic,
                "the node does not analyse its traffic; name a file, or add a [traffic] table and restart it",
            ),
            _ => (&self.authority, STOPPING),
        };
        role.try_send(Message::Request(request, sender)).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => "the node is too busy to take the request; try again",
            mpsc::error::TrySendError::Closed(_) => absent,
        })?;
        reply.await.map_err(|_| STOPPING)?
    }
}
