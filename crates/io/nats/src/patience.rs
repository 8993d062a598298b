//! Telling a server that does not reply from a link that is only slow.
//!
//! One connection carries everything in order. So a small request that is sent now is answered only after all that is
//! already on its way, in both directions, and its round trip shows whether the link is clear.

use std::time::{Duration, Instant};

use async_nats::{Request, RequestErrorKind};
use tokio::time::sleep;

use crate::{Link, PATIENCE, subject};

/// For one exchange, however busy the link is.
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
pub async fn patiently<T>(link: &Link, exchange: impl Future<Output = T>) -> Result<T, NoReply> {
    let connection = link.connections();
    let silence = async {
        loop {
            sleep(PATIENCE).await;
            let began = Instant::now();
            if link.connections() != connection || drain(link).await.is_err() || began.elapsed() < CLEAR_ROUND_TRIP {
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
pub async fn drain(link: &Link) -> Result<(), NoReply> {
    let ask = async |subject: String| {
        let request = Request::new().timeout(Some(LONGEST_WAIT));
        match link.0.client.send_request(subject, request).await {
            Err(why) if why.kind() != RequestErrorKind::NoResponders => Err(NoReply),
            _ => Ok(()),
        }
    };
    let connection = link.connections();
    let disconnected = async {
        while link.is_connected() && link.connections() == connection {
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
