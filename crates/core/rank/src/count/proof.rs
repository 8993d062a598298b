//! Whether a lookup shows that its source can receive what is sent to it.

use analysis::{Addr, Lookup, Transport};
use wire::{digest, mix};

/// A cookie is forgotten after about so many others.
const SLOTS: usize = 1 << 20;

pub struct Proof {
    /// By hash, the server cookies that were seen going to each client.
    given: Vec<u32>,
    seen_response: bool,
}

impl Proof {
    pub fn new() -> Self {
        Self { given: vec![0; SLOTS], seen_response: false }
    }

    #[inline]
    pub fn learn(&mut self, lookup: &Lookup<'_>) {
        self.seen_response |= lookup.responded;
        if lookup.hints.cookie != 0 {
            self.given[slot(lookup.client, lookup.hints.cookie)] = lookup.hints.cookie;
        }
    }

    /// Anyone can make up a server cookie, or send one TCP segment. So the cookie must be one that the server gave, and
    /// the query must have been answered, unless the input holds no answers.
    #[inline]
    pub fn is_proven(&self, lookup: &Lookup<'_>) -> bool {
        match lookup.transport {
            Transport::Unknown | Transport::Udp | Transport::DnsCrypt => {
                lookup.cookie != 0 && self.given[slot(lookup.client, lookup.cookie)] == lookup.cookie
            }
            _ => lookup.responded || !self.seen_response,
        }
    }
}

#[inline]
fn slot(client: Addr, cookie: u32) -> usize {
    digest(mix(cookie.into()), &client.bits().to_le_bytes()) as usize % SLOTS
}
