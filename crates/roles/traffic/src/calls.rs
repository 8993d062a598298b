//! Hands the role's calls to its thread, which owns the analysis.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};

use bus::Bus;
use net::Spawner;
use protocol::traffic::{CountKinds, GetReport, GetTable, ListRecent, SaveDays};
use protocol::{Call, CallError};
use tokio::sync::oneshot;

const MAX_WAITING: usize = 256;

/// A call on its way to the thread.
pub enum Question {
    Report(GetReport, Asker<GetReport>),
    Table(GetTable, Asker<GetTable>),
    Kinds(Asker<CountKinds>),
    Recent(Asker<ListRecent>),
    SaveDays(Asker<SaveDays>),
}

/// Whoever waits for the reply to a call.
pub struct Asker<C: Call>(oneshot::Sender<Result<C::Reply, CallError>>);

impl<C: Call> Asker<C> {
    pub fn reply(self, result: Result<C::Reply, CallError>) {
        // It fails only if the caller has given up.
        let _ = self.0.send(result);
    }
}

pub fn serve(bus: &Bus, tasks: &Spawner) -> Receiver<Question> {
    let (sender, questions) = mpsc::sync_channel(MAX_WAITING);
    let sender = Arc::new(sender);
    bus.serve(tasks, &sender, |thread, call| ask(thread, |asker| Question::Report(call, asker)));
    bus.serve(tasks, &sender, |thread, call| ask(thread, |asker| Question::Table(call, asker)));
    bus.serve(tasks, &sender, |thread, CountKinds| ask(thread, Question::Kinds));
    bus.serve(tasks, &sender, |thread, ListRecent| ask(thread, Question::Recent));
    bus.serve(tasks, &sender, |thread, SaveDays| ask(thread, Question::SaveDays));
    questions
}

async fn ask<C: Call>(
    thread: Arc<SyncSender<Question>>,
    question: impl FnOnce(Asker<C>) -> Question,
) -> Result<C::Reply, CallError> {
    let (asker, reply) = oneshot::channel();
    thread.try_send(question(Asker(asker))).map_err(|error| match error {
        TrySendError::Full(_) => CallError::Busy,
        TrySendError::Disconnected(_) => CallError::Stopping,
    })?;
    reply.await.unwrap_or(Err(CallError::Stopping))
}
