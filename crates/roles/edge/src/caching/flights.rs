//! Requests that are with the origin, so that others for the same thing can wait for them.

use std::sync::Arc;

use foldhash::HashMap;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::feed::Feed;
use crate::message::Request;
use crate::origin::Failure;
use crate::store::{Id, Object, Ticket};

#[derive(Clone)]
pub enum Outcome {
    Answer(Answer),
    /// The response was for the one who asked alone.
    Unshared,
    Error(StatusCode),
    Failed(Failure),
}

#[derive(Clone)]
pub struct Answer {
    pub object: Arc<Object>,
    pub slot: Id,
    /// Where its body is coming in.
    pub feed: Option<Arc<Feed>>,
    pub asked_by: Arc<Request>,
}

#[derive(Clone)]
pub struct Flight {
    ticket: Ticket,
    outcome: watch::Receiver<Option<Outcome>>,
}

#[derive(Clone, Default)]
pub struct Flights(Arc<Mutex<HashMap<Id, Flight>>>);

pub enum Turn {
    Lead(Lead),
    Wait(Flight),
}

/// Others can join the flight until this is dropped.
pub struct Lead {
    flights: Flights,
    flight: Flight,
    slot: Id,
    outcome: watch::Sender<Option<Outcome>>,
}

impl Flights {
    /// A flight whose ticket is no longer honoured began before a purge, so nobody joins it.
    pub fn join(&self, slot: Id, ticket: Ticket, is_honoured: impl Fn(&Ticket) -> bool) -> Turn {
        let mut flights = self.0.lock();
        if let Some(flight) = flights.get(&slot).filter(|flight| is_honoured(&flight.ticket)) {
            return Turn::Wait(flight.clone());
        }
        let (sender, outcome) = watch::channel(None);
        let flight = Flight { ticket, outcome };
        flights.insert(slot, flight.clone());
        Turn::Lead(Lead { flights: self.clone(), flight, slot, outcome: sender })
    }
}

impl Flight {
    /// Nothing if the lead gave up. Also says whether there was a wait.
    pub async fn outcome(mut self) -> (Option<Outcome>, bool) {
        let must_wait = self.outcome.borrow().is_none();
        (self.outcome.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone()), must_wait)
    }
}

impl Lead {
    pub fn land(&mut self, outcome: Outcome) {
        // A response that varies belongs in another slot than was known when it was asked for.
        if let Outcome::Answer(Answer { slot, .. }) = &outcome
            && self.slot != *slot
        {
            self.leave();
            self.flights.0.lock().entry(*slot).or_insert_with(|| self.flight.clone());
            self.slot = *slot;
        }
        self.outcome.send_replace(Some(outcome));
    }

    fn leave(&self) {
        let mut flights = self.flights.0.lock();
        if flights.get(&self.slot).is_some_and(|flight| flight.outcome.same_channel(&self.flight.outcome)) {
            flights.remove(&self.slot);
        }
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        self.leave();
    }
}
