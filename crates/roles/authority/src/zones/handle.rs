//! How the rest of the node reaches one zone's maintainer, and sees what it has published.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Weak};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use plan::MaintainedZone;
use plan::tenure::Epoch;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use transfer::{History, tsig};
use wire::Name;
use zone::Record;

use super::cluster_sync::RejectedDocument;
use super::shared::Document;
use super::status::ZoneStatus;
use super::updates::{MAX_WAITING, PendingUpdate};

pub enum Command {
    Follow { planned: Arc<MaintainedZone>, tsig_keys: Arc<tsig::Keys>, done: Completion<()> },
    GoLive { done: Completion<()> },
    TakeDocuments { documents: Vec<Document>, done: Completion<Vec<RejectedDocument>> },
    Update(PendingUpdate),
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
struct Offer {
    /// The offer holds only for the zone as this plan has it.
    planned: Weak<MaintainedZone>,
    records: Arc<[Record]>,
}

impl Offer {
    fn is_for(&self, planned: &Arc<MaintainedZone>) -> bool {
        self.planned.as_ptr() == Arc::as_ptr(planned)
    }
}

pub struct ZoneHandle {
    pub name: Name,
    /// Whatever the zone had before this epoch was another holder's.
    pub epoch: Epoch,
    commands: mpsc::Sender<Command>,
    /// Signalled when a primary has sent a NOTIFY.
    pub notified: Notify,
    offer: watch::Sender<Option<Offer>>,
    /// What secondaries can be sent. It is absent while the zone is withheld.
    pub history: ArcSwapOption<History>,
    /// The serial that each secondary was last sent.
    pub sent_serials: Mutex<HashMap<IpAddr, u32>>,
    /// The parts of the zone's status that only its maintainer knows.
    pub status: Mutex<ZoneStatus>,
}

/// The maintainer's end of a [`ZoneHandle`].
pub struct Mailbox {
    pub commands: mpsc::Receiver<Command>,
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
        let (command_sender, command_receiver) = mpsc::channel(MAX_WAITING);
        let (offer_sender, offer_receiver) = watch::channel(None);
        let handle = Self {
            name,
            epoch,
            commands: command_sender,
            notified: Notify::new(),
            offer: offer_sender,
            history: ArcSwapOption::empty(),
            sent_serials: Mutex::default(),
            status: Mutex::default(),
        };
        (Arc::new(handle), Mailbox { commands: command_receiver, offers: OfferChanges(offer_receiver) })
    }

    /// Returns once the zone has an edition for this plan, or is withheld.
    pub async fn follow(&self, planned: Arc<MaintainedZone>, tsig_keys: Arc<tsig::Keys>) {
        self.call(|done| Command::Follow { planned, tsig_keys, done }).await;
    }

    pub async fn go_live(&self) {
        self.call(|done| Command::GoLive { done }).await;
    }

    /// Returns once the documents are served, with those that cannot be.
    pub async fn take_documents(&self, documents: Vec<Document>) -> Vec<RejectedDocument> {
        self.call(|done| Command::TakeDocuments { documents, done }).await.unwrap_or_default()
    }

    /// Returns once the maintainer will write no more.
    pub async fn stop(&self) {
        self.call(|done| Command::Stop { done }).await;
    }

    /// Returns false if too many commands are waiting, or the maintainer has stopped.
    pub fn try_queue_update(&self, update: PendingUpdate) -> bool {
        self.commands.try_send(Command::Update(update)).is_ok()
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

    /// What was last offered for the zone as this plan has it.
    pub fn offered_for(&self, planned: &Arc<MaintainedZone>) -> Option<Arc<[Record]>> {
        let offer = self.offer.borrow();
        offer.as_ref().filter(|offer| offer.is_for(planned)).map(|offer| offer.records.clone())
    }
}
