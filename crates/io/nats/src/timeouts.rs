//! Telling a server that does not reply from a link that is only slow.
//!
//! One connection carries everything in order. So a small request that is sent now is answered only after all that is
//! already on its way, in both directions, and its round trip shows whether the link is clear.

use std::time::{Duration, Instant};

use async_nats::{Request, RequestErrorKind};
use bus::transport::subject;
use tokio::time::sleep;

use crate::connection::Connection;

/// How long one exchange with a server may take on a link that is clear.
pub const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long one exchange may take, however busy the link is.
pub const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A link whose round trip is quicker has nothing queued.
const CLEAR_ROUND_TRIP: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(100);

pub struct NoReply;

impl std::fmt::Display for NoReply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("no reply in time")
    }
}

/// Gives up after a few seconds, unless the link is busy: asking again would then only fetch the same bytes twice.
pub async fn unless_silent<T>(connection: &Connection, exchange: impl Future<Output = T>) -> Result<T, NoReply> {
    let generation = connection.generation();
    let silence = async {
        loop {
            sleep(EXCHANGE_TIMEOUT).await;
            let began = Instant::now();
            if connection.generation() != generation
                || drain(connection).await.is_err()
                || began.elapsed() < CLEAR_ROUND_TRIP
            {
                return;
            }
        }
    };
    tokio::select! {
        biased;
        result = exchange => Ok(result),
        () = silence => Err(NoReply),
    }
}

/// Returns once all that is on its way now has arrived.
pub async fn drain(connection: &Connection) -> Result<(), NoReply> {
    let ask = async |subject: String| {
        let request = Request::new().timeout(Some(LONGEST_WAIT));
        match connection.client.send_request(subject, request).await {
            Err(why) if why.kind() != RequestErrorKind::NoResponders => Err(NoReply),
            _ => Ok(()),
        }
    };
    let generation = connection.generation();
    let disconnected = async {
        while connection.is_connected() && connection.generation() == generation {
            sleep(LOOK_EVERY).await;
        }
    };
    // The server says that nobody hears the first, unless someone watches all subjects. JetStream says that it lacks
    // the second, unless it has no leader.
    tokio::select! {
        biased;
        () = disconnected => Err(NoReply),
        answered = ask(subject("bell", "none")) => answered,
        answered = ask("$JS.API.STREAM.INFO.WAYPOST_NONE".into()) => answered,
    }
}
