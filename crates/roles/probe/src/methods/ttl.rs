//! For a host that answers nothing: the round trip to the last router on the way that does. That is a lower bound.

use std::net::IpAddr;

use super::{Measurement, udp};
use crate::path::Path;

const STEP: u8 = 4;
const MAX_HOPS: u8 = 32;

/// Goes out by fours until there is silence, and then back by ones until there is a reply.
pub async fn measure(path: &Path, address: IpAddr) -> Measurement {
    let hop = async |hops: u8| {
        path.wait_to_send().await;
        udp::send(path, address, Some(hops)).await
    };
    let mut last = None;
    for hops in (STEP..=MAX_HOPS).step_by(STEP.into()) {
        match hop(hops).await? {
            Some(reply) if !reply.partial => return Ok(Some(reply)),
            Some(reply) => last = Some(reply),
            None => {
                for hops in (hops + 1 - STEP..hops).rev() {
                    if let Some(reply) = hop(hops).await? {
                        return Ok(Some(reply));
                    }
                }
                break;
            }
        }
    }
    Ok(last)
}
