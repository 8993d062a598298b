//! What the client's events say of the connection.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use async_nats::{Event, ServerError};
use bus::BusError;
use input::printable;
use parking_lot::Mutex;
use tokio::sync::watch;

const KEPT_VIOLATIONS: usize = 32;

pub struct Health {
    /// How many times the client has connected.
    pub connections: watch::Sender<u64>,
    last_trouble: Mutex<Instant>,
    /// The last error since the client was connected.
    last_error: Mutex<Option<String>>,
    /// The latest things that the node's user was not permitted, the newest first.
    violations: watch::Sender<VecDeque<Violation>>,
    /// A subscription that is refused stays dead until the next connection.
    refused_subscription: Mutex<Option<Violation>>,
}

/// A server's word that something is not permitted. It then leaves the request unanswered.
///
/// The NATS protocol has no codes for errors. It specifies this one as the text `Permissions Violation for Publish to
/// "SUBJECT"`, or `for Subscription to`.
#[derive(Clone)]
struct Violation {
    is_of_subscription: bool,
    subject: String,
    text: String,
}

impl Violation {
    fn parse(text: &str) -> Option<Self> {
        let folded = text.to_ascii_lowercase();
        let operation = folded.split_once("permissions violation for ")?.1;
        let subject = text.split('"').nth(1).unwrap_or_default().into();
        Some(Self { is_of_subscription: operation.starts_with("subscription"), subject, text: printable(text) })
    }

    fn to_error(&self) -> BusError {
        BusError::NotPermitted(format!("NATS says: {}", self.text))
    }
}

impl Health {
    pub fn new() -> Self {
        Self {
            connections: watch::Sender::new(0),
            last_trouble: Mutex::new(Instant::now()),
            last_error: Mutex::default(),
            violations: watch::Sender::default(),
            refused_subscription: Mutex::default(),
        }
    }

    pub fn take_event(&self, event: Event) {
        match event {
            Event::Connected => {
                *self.last_error.lock() = None;
                self.violations.send_replace(VecDeque::new());
                *self.refused_subscription.lock() = None;
                self.connections.send_modify(|count| *count += 1);
            }
            Event::Disconnected => self.note_trouble(),
            Event::ServerError(ServerError::Other(text)) if let Some(violation) = Violation::parse(&text) => {
                if violation.is_of_subscription {
                    *self.refused_subscription.lock() = Some(violation.clone());
                }
                self.violations.send_modify(|violations| {
                    violations.push_front(violation);
                    violations.truncate(KEPT_VIOLATIONS);
                });
            }
            Event::ServerError(error) => *self.last_error.lock() = Some(error.to_string()),
            Event::ClientError(error) => *self.last_error.lock() = Some(error.to_string()),
            _ => {}
        }
    }

    pub fn note_trouble(&self) {
        *self.last_trouble.lock() = Instant::now();
    }

    pub fn time_since_trouble(&self) -> Duration {
        self.last_trouble.lock().elapsed()
    }

    pub fn why_disconnected(&self) -> BusError {
        let cause = self.last_error.lock().as_ref().map(|why| format!(" ({})", printable(why)));
        BusError::Disconnected(format!("no NATS server can be reached{}", cause.unwrap_or_default()))
    }

    pub fn check_subscriptions(&self) -> Result<(), BusError> {
        match &*self.refused_subscription.lock() {
            Some(violation) => {
                Err(BusError::NotPermitted(format!("{}; permit it, and restart the node", violation.to_error())))
            }
            None => Ok(()),
        }
    }

    /// The latest violation on this connection for a subject that `is_wanted` picks.
    pub fn past_violation(&self, is_wanted: impl Fn(&str) -> bool) -> Option<BusError> {
        self.violations.borrow().iter().find(|violation| is_wanted(&violation.subject)).map(Violation::to_error)
    }

    /// Waits for a violation for this subject, from the moment of this call on.
    pub fn next_violation<'a>(&self, subject: &'a str) -> impl Future<Output = BusError> + use<'a> {
        let mut violations = self.violations.subscribe();
        async move {
            while violations.changed().await.is_ok() {
                if let Some(violation) = violations.borrow().front().filter(|latest| latest.subject == subject) {
                    return violation.to_error();
                }
            }
            std::future::pending().await
        }
    }
}
