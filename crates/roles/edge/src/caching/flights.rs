//! Requests that are with the origin, so that others for the same thing can wait for them.

use std::sync::Arc;

use foldhash::HashMap;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::fill::Fill;
use crate::message::Request;
use crate::origin::Failure;
use crate::store::{Id, Object, Ticket};

#[derive(Clone)]
pub enum Outcome {
    Answer(Answer),
    /// The response was only for the client that asked.
    Unshared,
    Error(StatusCode),
    Failed(Failure),
}

#[derive(Clone)]
pub struct Answer {
    pub object: Arc<Object>,
    pub slot: Id,
    /// The fill that is bringing the object's body, unless that is stored already.
    pub fill: Option<Arc<Fill>>,
    pub asked_by: Arc<Request>,
}

#[derive(Clone)]
pub struct Flight {
    ticket: Ticket,
    outcome: watch::Receiver<Option<Outcome>>,
}

#[derive(Clone, Default)]
pub struct Flights(Arc<Mutex<HashMap<Id, Flight>>>);

pub enum FlightRole {
    Leader(Leader),
    Follower(Flight),
}

/// Held by the request that asks the origin. Others can join the flight until this is dropped.
pub struct Leader {
    flights: Flights,
    flight: Flight,
    slot: Id,
    outcome: watch::Sender<Option<Outcome>>,
}

impl Flights {
    /// A flight whose ticket is no longer valid began before a purge, so nobody joins it.
    pub fn join(&self, slot: Id, ticket: Ticket, is_valid: impl Fn(&Ticket) -> bool) -> FlightRole {
        let mut flights = self.0.lock();
        if let Some(flight) = flights.get(&slot).filter(|flight| is_valid(&flight.ticket)) {
            return FlightRole::Follower(flight.clone());
        }
        let (sender, outcome) = watch::channel(None);
        let flight = Flight { ticket, outcome };
        flights.insert(slot, flight.clone());
        FlightRole::Leader(Leader { flights: self.clone(), flight, slot, outcome: sender })
    }
}

impl Flight {
    pub fn is_pending(&self) -> bool {
        self.outcome.borrow().is_none()
    }

    /// Waits for the outcome. There is none if the leader gave up.
    pub async fn outcome(mut self) -> Option<Outcome> {
        self.outcome.wait_for(Option::is_some).await.ok()?.clone()
    }
}

impl Leader {
    /// Tells the requests that wait what has come of the flight.
    pub fn announce(&mut self, outcome: Outcome) {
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

impl Drop for Leader {
    fn drop(&mut self) {
        self.leave();
    }
}
