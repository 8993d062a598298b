//! Counts of what the workers did. Each has one writer, so counting takes no locked instruction.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use wire::{Fault, Rcode, Transport};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add_one(&self) {
        self.0.store(self.get() + 1, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// For a counter that its worker has done with.
    pub fn reset(&self) {
        self.0.store(0, Relaxed);
    }
}

/// What became of one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Shorter than a header, so there is no ID to reply to.
    Short,
    /// Itself a response. Answering it could start a loop.
    Response,
    /// The reply is to follow: from another server, or in many messages, or once an update is durable.
    Deferred,
    /// Past the rate limit.
    Dropped,
    Replied {
        len: usize,
        rcode: Rcode,
        fault: Option<Fault>,
        truncated: bool,
        client_subnet: bool,
        slipped: bool,
    },
}

const FAULTS: [(&str, Fault); 6] = [
    ("question_count", Fault::QuestionCount),
    ("question", Fault::Question),
    ("record", Fault::Record),
    ("opt", Fault::Opt),
    ("client_subnet", Fault::Subnet),
    ("trailing_bytes", Fault::TrailingBytes),
];

/// One worker's counts, on cache lines of their own.
#[derive(Default)]
#[repr(align(128))]
pub struct WorkerCounters {
    /// Indexed by [`Transport`].
    queries: [Counter; 2],
    client_subnets: Counter,
    truncated: Counter,
    rcodes: [Counter; Rcode::COUNT],
    faults: [Counter; FAULTS.len()],
    short: Counter,
    responses: Counter,
    dropped: Counter,
    slipped: Counter,
}

impl WorkerCounters {
    #[inline]
    pub fn count(&self, transport: Transport, outcome: Outcome) {
        self.queries[transport as usize].add_one();
        match outcome {
            Outcome::Short => self.short.add_one(),
            Outcome::Response => self.responses.add_one(),
            Outcome::Deferred => {}
            Outcome::Dropped => self.dropped.add_one(),
            Outcome::Replied { rcode, fault, truncated, client_subnet, slipped, .. } => {
                if slipped {
                    self.slipped.add_one();
                }
                self.rcodes[rcode as usize].add_one();
                if let Some(fault) = fault {
                    self.faults[fault as usize].add_one();
                }
                if truncated {
                    self.truncated.add_one();
                }
                if client_subnet {
                    self.client_subnets.add_one();
                }
            }
        }
    }

    pub fn add_to(&self, total: &mut protocol::Counters) {
        let add = |counts: &mut BTreeMap<String, u64>, key: &str, counter: &Counter| {
            *counts.entry(key.into()).or_default() += counter.get()
        };
        for (key, transport) in [("udp", Transport::Udp), ("tcp", Transport::Tcp)] {
            add(&mut total.queries, key, &self.queries[transport as usize]);
        }
        for (key, rcode) in Rcode::NAMED {
            add(&mut total.responses, key, &self.rcodes[rcode as usize]);
        }
        for (key, fault) in FAULTS {
            add(&mut total.malformed, key, &self.faults[fault as usize]);
        }
        add(&mut total.malformed, "short", &self.short);
        add(&mut total.malformed, "response", &self.responses);
        add(&mut total.limited, "dropped", &self.dropped);
        add(&mut total.limited, "slipped", &self.slipped);
        total.truncated += self.truncated.get();
        total.client_subnets += self.client_subnets.get();
    }
}
