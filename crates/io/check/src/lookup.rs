//! Looks up a server's name, and tells a name that has failed from a failure of this node's own resolver.
//!
//! Both give "temporary failure" or silence. If the name's own zone is dead, clients cannot reach the server either, so
//! it is down. If the node's resolver is dead, nothing is known. A second lookup, which any working resolver denies by
//! itself, shows which it is.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;

use ask::web;
use dns_lookup::LookupErrorKind;
use plan::Check;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

/// No such name can exist (RFC 6761, section 6.4).
const ABSENT_NAME: &str = "waypost-check.invalid.";

pub enum LookupFault {
    /// The resolver works, so this is about the name.
    OfName(io::Error),
    /// The same, for a name that got no answer in time.
    NameIsSilent,
    OfResolver,
}

pub async fn addresses(check: &Check, deadline: Instant) -> Result<Vec<SocketAddr>, LookupFault> {
    let host = check.host();
    let mut lookup = pin!(timeout_at(deadline, web::addresses(&host, check.port, false)));
    // A lookup that is slow leaves half of the time for testing the resolver beside it.
    let (result, is_resolver_working) = match timeout_at(deadline - check.timeout / 2, &mut lookup).await {
        Ok(Ok(Ok(addresses))) => (Ok(Ok(addresses)), true),
        Ok(failure) => (failure, resolver_works(deadline).await),
        Err(_) => {
            let test = tokio::spawn(resolver_works(deadline));
            let result = lookup.await;
            let is_found = matches!(result, Ok(Ok(_)));
            (result, is_found || matches!(test.await, Ok(true)))
        }
    };
    match result {
        Ok(Ok(addresses)) => web::permitted(addresses, check.public_only).map_err(LookupFault::OfName),
        _ if !is_resolver_working => Err(LookupFault::OfResolver),
        Ok(Err(error)) => Err(LookupFault::OfName(error)),
        Err(_) => Err(LookupFault::NameIsSilent),
    }
}

async fn resolver_works(deadline: Instant) -> bool {
    let look_up = || match dns_lookup::getaddrinfo(Some(ABSENT_NAME), None, None) {
        Ok(_) => true,
        Err(error) => matches!(error.kind(), LookupErrorKind::NoName | LookupErrorKind::NoData),
    };
    matches!(timeout_at(deadline, spawn_blocking(look_up)).await, Ok(Ok(true)))
}
