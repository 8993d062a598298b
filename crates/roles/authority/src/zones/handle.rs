//! How the rest of the node reaches one zone's maintainer, and sees what it has published.

use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use plan::MaintainedZone;
use plan::tenure::Epoch;
use tokio::sync::oneshot::error::TryRecvError;
use tokio::sync::{Notify, Semaphore, mpsc, oneshot, watch};
use transfer::{Transferable, tsig};
use wire::Name;
use zone::Record;

use super::cluster_sync::RejectedDocument;
use super::sent_serials::SentSerials;
use super::shared::SharedRow;
use super::status::ZoneStatus;
use super::updates::queue::{MAX_WAITING, MAX_WAITING_IN_OWN_ROOM, PendingUpdate};

/// Each sender of a command waits for its outcome, and there are only a few.
const MAX_COMMANDS: usize = 8;
/// How long one zone may hold up the delivery of the cluster's documents to the others.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(2);

pub enum Command {
    Follow { planned: Arc<MaintainedZone>, tsig_keys: Arc<tsig::Keys>, done: Completion<()> },
    GoLive { done: Completion<()> },
    TakeDocuments { documents: Vec<SharedRow>, done: Completion<Vec<RejectedDocument>> },
    Stop { done: Completion<()> },
}

/// Tells the sender of a command how it went.
pub struct Completion<T>(oneshot::Sender<T>);

impl<T> Completion<T> {
    pub fn channel() -> (Self, oneshot::Receiver<T>) {
        let (sender, receiver) = oneshot::channel();
        (Self(sender), receiver)
    }

    pub fn send(self, outcome: T) {
        // A sender that has stopped waiting needs no outcome.
        let _ = self.0.send(outcome);
    }
}

/// The records that secondaries are given in place of a zone's services.
#[derive(Clone)]
pub struct Offer {
    /// The offer holds only for the zone as this plan has it.
    planned: Weak<MaintainedZone>,
    pub records: Arc<[Record]>,
}

impl Offer {
    pub fn is_for(&self, planned: &Arc<MaintainedZone>) -> bool {
        self.planned.as_ptr() == Arc::as_ptr(planned)
    }
}

pub struct ZoneHandle {
    pub name: Name,
    /// Whatever the zone had before this epoch was another holder's.
    pub epoch: Epoch,
    commands: mpsc::Sender<Command>,
    updates: mpsc::Sender<PendingUpdate>,
    /// The room that waiting updates have here, whatever other zones' take.
    pub room_for_updates: Arc<Semaphore>,
    /// The outcome of the last delivery of documents that took too long.
    overdue_delivery: Mutex<Option<oneshot::Receiver<Vec<RejectedDocument>>>>,
    /// Signalled when a primary has sent a NOTIFY.
    pub notified: Notify,
    offer: watch::Sender<Option<Offer>>,
    /// What secondaries can be sent. It is absent while the zone is withheld.
    pub transferable: ArcSwapOption<Transferable>,
    pub sent_serials: SentSerials,
    /// The parts of the zone's status that only its maintainer knows.
    pub status: Mutex<ZoneStatus>,
}

/// The maintainer's end of a [`ZoneHandle`].
pub struct Mailbox {
    pub commands: mpsc::Receiver<Command>,
    pub updates: mpsc::Receiver<PendingUpdate>,
    pub offers: OfferChanges,
}

pub struct OfferChanges(watch::Receiver<Option<Offer>>);

impl OfferChanges {
    /// Returns once the offer differs from when this, or [`Self::take_change`], last said so.
    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            // The handle is gone, so no offer will change again.
            std::future::pending().await
        }
    }

    pub fn take_change(&mut self) -> bool {
        self.0.borrow_and_update().has_changed()
    }
}

impl ZoneHandle {
    pub fn new(name: Name, epoch: Epoch) -> (Arc<Self>, Mailbox) {
        let (command_sender, command_receiver) = mpsc::channel(MAX_COMMANDS);
        let (update_sender, update_receiver) = mpsc::channel(MAX_WAITING);
        let (offer_sender, offer_receiver) = watch::channel(None);
        let handle = Self {
            name,
            epoch,
            commands: command_sender,
            updates: update_sender,
            room_for_updates: Arc::new(Semaphore::new(MAX_WAITING_IN_OWN_ROOM)),
            overdue_delivery: Mutex::default(),
            notified: Notify::new(),
            offer: offer_sender,
            transferable: ArcSwapOption::empty(),
            sent_serials: SentSerials::default(),
            status: Mutex::default(),
        };
        (
            Arc::new(handle),
            Mailbox { commands: command_receiver, updates: update_receiver, offers: OfferChanges(offer_receiver) },
        )
    }

    /// Returns once the maintainer has been told of the plan. What it returns is ready once the zone has an edition for
    /// that plan or is withheld, or the maintainer has stopped.
    pub async fn follow(&self, planned: Arc<MaintainedZone>, tsig_keys: Arc<tsig::Keys>) -> oneshot::Receiver<()> {
        let (done, outcome) = Completion::channel();
        // If the maintainer has stopped, the command is dropped, which ends the wait for its outcome.
        let _ = self.commands.send(Command::Follow { planned, tsig_keys, done }).await;
        outcome
    }

    pub async fn go_live(&self) {
        self.call(|done| Command::GoLive { done }).await;
    }

    /// Returns once the documents are served, with those that cannot be. All zones' documents come in one queue. So those
    /// of a maintainer that is busy for long, as with a first signing, are given back to be delivered again.
    pub async fn take_documents(&self, documents: Vec<SharedRow>) -> Vec<RejectedDocument> {
        let reject =
            |document: &SharedRow| RejectedDocument { key: document.key.clone(), reason: "the zone is busy".into() };
        let all_rejected = documents.iter().map(reject).collect();
        let is_pending = |outcome: &mut oneshot::Receiver<_>| matches!(outcome.try_recv(), Err(TryRecvError::Empty));
        if self.overdue_delivery.lock().as_mut().is_some_and(is_pending) {
            return all_rejected;
        }
        let (done, mut outcome) = Completion::channel();
        // If the maintainer has stopped, the command is dropped, which ends the wait for its outcome.
        let _ = self.commands.send(Command::TakeDocuments { documents, done }).await;
        match tokio::time::timeout(DELIVERY_TIMEOUT, &mut outcome).await {
            Ok(rejected) => rejected.unwrap_or_default(),
            Err(_elapsed) => {
                *self.overdue_delivery.lock() = Some(outcome);
                all_rejected
            }
        }
    }

    /// Returns once the maintainer will write no more.
    pub async fn stop(&self) {
        self.call(|done| Command::Stop { done }).await;
    }

    /// Returns false if too many are waiting, or the maintainer has stopped.
    pub fn try_queue_update(&self, update: PendingUpdate) -> bool {
        self.updates.try_send(update).is_ok()
    }

    /// Returns the command's outcome, or nothing if the maintainer has stopped.
    async fn call<T>(&self, command: impl FnOnce(Completion<T>) -> Command) -> Option<T> {
        let (done, outcome) = Completion::channel();
        self.commands.send(command(done)).await.ok()?;
        outcome.await.ok()
    }

    /// Sets what secondaries are given for the zone's services. The maintainer is woken only if that has changed.
    pub fn offer(&self, planned: &Arc<MaintainedZone>, mut records: Vec<Record>) {
        records.sort();
        self.offer.send_if_modified(|offer| {
            let is_known = offer.as_ref().is_some_and(|known| known.is_for(planned) && *known.records == *records);
            if !is_known {
                *offer = Some(Offer { planned: Arc::downgrade(planned), records: records.into() });
            }
            !is_known
        });
    }

    pub fn last_offer(&self) -> Option<Offer> {
        self.offer.borrow().clone()
    }
}
