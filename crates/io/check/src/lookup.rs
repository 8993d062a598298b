//! Looks up a server's name, and tells a name that has failed from a failure of this node's own resolver.
//!
//! Both give "temporary failure" or silence. If the name's own zone is dead, clients cannot reach the server either, so
//! it is down. If the node's resolver is dead, nothing is known. A second lookup, which any working resolver denies by
//! itself, shows which it is.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::pin::pin;

use dns_lookup::LookupErrorKind;
use net::tcp;
use plan::Check;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout, timeout_at};

use crate::pool::{Claim, Permit};
use crate::response_history::Resources;

/// No such name can exist (RFC 6761, section 6.4).
const ABSENT_NAME: &str = "waypost-check.invalid.";

pub enum LookupFault {
    /// The resolver works, so this is about the name.
    OfName(io::Error),
    /// The resolver works, but gave no answer for this name in time.
    NameIsSilent,
    /// The resolver does not work, so nothing is known of the name.
    OfResolver,
}

/// A lookup cannot be cancelled, and one of a dead name holds its thread for many seconds. So checks take turns. This
/// gives up after the check's timeout.
pub async fn wait_for_turn(check: &Check, claim: Claim) -> Option<Permit> {
    timeout(check.timeout, Resources::of_process().lookups.take(Claim { units: 1, ..claim })).await.ok()
}

/// The server's addresses that the check may be sent to.
pub async fn addresses(check: &Check, turn: Permit, deadline: Instant) -> Result<Vec<SocketAddr>, LookupFault> {
    let mut lookup = pin!(look_up(check, turn, deadline));
    let mut resolver_test = None;
    let lookup = match timeout_at(deadline - check.timeout / 2, &mut lookup).await {
        Ok(lookup) => lookup,
        // A lookup that is slow leaves half of the time for testing the resolver beside it.
        Err(_still_running) => {
            resolver_test = Some(tokio::spawn(resolver_works(deadline)));
            lookup.await
        }
    };
    let fault_of_name = match lookup {
        Lookup::Found(addresses) => return tcp::permitted(addresses, check.public_only).map_err(LookupFault::OfName),
        Lookup::Failed(error) => LookupFault::OfName(error),
        Lookup::TimedOut => LookupFault::NameIsSilent,
    };
    let is_resolver_working = match resolver_test {
        Some(test) => test.await.unwrap_or(false),
        None => resolver_works(deadline).await,
    };
    Err(if is_resolver_working { fault_of_name } else { LookupFault::OfResolver })
}

/// What the system's resolver said of the server's name.
enum Lookup {
    Found(Vec<SocketAddr>),
    Failed(io::Error),
    TimedOut,
}

async fn look_up(check: &Check, turn: Permit, deadline: Instant) -> Lookup {
    let server = (check.host(), check.port);
    let lookup = spawn_blocking(move || {
        let _until_the_thread_is_free = turn;
        server.to_socket_addrs()
    });
    match timeout_at(deadline, lookup).await {
        Ok(Ok(Ok(found))) => Lookup::Found(found.collect()),
        Ok(Ok(Err(error))) => Lookup::Failed(error),
        Ok(Err(lost_thread)) => Lookup::Failed(lost_thread.into()),
        Err(_elapsed) => Lookup::TimedOut,
    }
}

async fn resolver_works(deadline: Instant) -> bool {
    let denies_absent_name = || match dns_lookup::getaddrinfo(Some(ABSENT_NAME), None, None) {
        Ok(_) => true,
        Err(error) => matches!(error.kind(), LookupErrorKind::NoName | LookupErrorKind::NoData),
    };
    matches!(timeout_at(deadline, spawn_blocking(denies_absent_name)).await, Ok(Ok(true)))
}
