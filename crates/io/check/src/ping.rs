//! A host that answers an ICMP echo.
//!
//! All the pings of a process share one socket for each local address. A raw socket gets a copy of every reply that
//! comes to the host, so with a socket for each attempt the cost would grow with the square of their number.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, LazyLock};

use net::Thread;
use parking_lot::Mutex;
use protocol::Outcome;
use socket2::Socket;

use crate::attempt::{Attempt, Verdict, blame};
use crate::icmp::{self, Pinger};
use crate::route;

/// As many bytes of data as the `ping` command sends.
const DATA_BYTES: usize = 56;

static PINGERS: LazyLock<Mutex<Pingers>> = LazyLock::new(Mutex::default);

#[derive(Default)]
struct Pingers {
    /// Sockets that no check has needed yet, by local address.
    reserved: HashMap<IpAddr, Socket>,
    started: HashMap<IpAddr, Arc<Pinger>>,
    /// Reads the replies. It is started with the first pinger.
    thread: Option<Thread>,
}

/// Opens the sockets for pings from any address and from each of `sources`. A process that is about to give up root
/// calls this, since a later plan may have a `ping` check.
pub fn reserve_sockets(sources: impl IntoIterator<Item = IpAddr>) {
    let any_address = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
    let mut pingers = PINGERS.lock();
    for source in any_address.into_iter().chain(sources) {
        // A check that needs a socket which is missing tries again, and reports why it cannot have one.
        if let Ok(socket) = icmp::socket(source) {
            pingers.reserved.insert(source, socket);
        }
    }
}

impl Pingers {
    fn at(&mut self, source: IpAddr) -> Result<Arc<Pinger>, String> {
        if let Some(pinger) = self.started.get(&source) {
            return Ok(pinger.clone());
        }
        let thread = match self.thread.take() {
            Some(thread) => thread,
            None => Thread::start("pings").map_err(|error| input::cause(&error))?,
        };
        let runtime = self.thread.insert(thread).runtime.clone();
        let socket = self.reserved.remove(&source).map_or_else(|| icmp::socket(source), Ok)?;
        let _on_that_thread = runtime.enter();
        let pinger = Arc::new(Pinger::start(socket).map_err(|error| input::cause(&error))?);
        self.started.insert(source, pinger.clone());
        Ok(pinger)
    }
}

/// Nothing below ICMP repeats a lost packet. So while there is no reply, an echo goes out at the start of each third
/// of the timeout, and a reply to any of them passes.
pub async fn check(attempt: &mut Attempt<'_>) -> Verdict {
    let address = attempt.address().ip().to_canonical();
    let source = route::local_address(address, attempt.source()).ip();
    let pinger = PINGERS.lock().at(source).map_err(|why| Outcome::Unknown(format!("this node cannot ping: {why}")))?;
    let gap = attempt.check.timeout / 3;
    let echo_after = async |gaps: u32| {
        if gaps > 0 {
            tokio::time::sleep(gap * gaps).await;
        }
        pinger.await_echo(address, DATA_BYTES).await
    };
    let round_trip = tokio::select! {
        first = echo_after(0) => first,
        second = echo_after(1) => second,
        third = echo_after(2) => third,
    };
    match round_trip {
        Ok(_) => Ok(None),
        Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {
            Err(Outcome::Unknown("this node cannot ping: too many of its packets wait to be sent".into()))
        }
        Err(error) => Err(blame(error)),
    }
}
