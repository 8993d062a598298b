//! A DNS query for the address's own PTR record. It asks for no recursion, so any reply is prompt; a refusal will do.

use std::net::IpAddr;
use std::time::Instant;

use wire::{Name, Rtype, reverse_name};

use super::{Measurement, best_of_two};
use crate::path::{Path, REPLY_TIMEOUT};

pub async fn measure(path: &Path, address: IpAddr) -> Measurement {
    let source = path.source(address)?;
    let name = Name::parse(&reverse_name(address)).map_err(|why| why.to_string())?;
    let once = || async {
        let query = ask::Query::new(name.wire(), Rtype::PTR, None);
        let sent = Instant::now();
        let reply = tokio::time::timeout(REPLY_TIMEOUT, query.over_udp((address, 53).into(), source)).await;
        Ok(matches!(reply, Ok(Ok(_))).then(|| sent.elapsed()))
    };
    best_of_two(path, once).await
}
