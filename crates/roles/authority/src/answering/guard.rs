//! Which queries the rate limit is for, and the cookies of their replies.

use std::net::IpAddr;

use flood::{Cookie, Cookies, Limiter, Proof, Secret, Verdict};
use netmap::AddressMap;
use wire::{Fault, Query, Rcode, Transport};

use crate::Config;

/// The rate limit and the cookie secrets, which all workers share.
pub struct Guard {
    cookies: Cookies,
    limiter: Option<Limiter>,
    /// Maps the addresses that are exempt from the limit to 1, and all others to 0.
    exempt: AddressMap,
}

/// What the guard makes of one query.
#[derive(Default)]
pub struct Admission<'a> {
    /// The cookie to put in the reply.
    pub cookie: Option<Cookie>,
    /// The reply's code, where the cookie decides it.
    pub rcode: Option<Rcode>,
    /// The limit applies unless the source is known to be real, or is exempt.
    limit: Option<Limit<'a>>,
}

#[derive(Clone, Copy)]
struct Limit<'a> {
    limiter: &'a Limiter,
    source: IpAddr,
    now: u32,
}

/// How a query has reached this node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    Direct,
    /// Another authority has passed it on, so it has met the rate limit there.
    PassedOn,
}

impl Guard {
    /// Returns nothing if there is neither a limit nor a secret.
    pub fn new(config: &Config) -> anyhow::Result<Option<Self>> {
        if config.rate.is_none() && config.cookie_secrets.is_empty() {
            return Ok(None);
        }
        let mut random = [Secret::default(); 2];
        aws_lc_rs::rand::fill(random.as_flattened_mut())
            .map_err(|_| anyhow::anyhow!("the system gives no random numbers"))?;
        let (current, others) = config.cookie_secrets.split_first().unwrap_or((&random[0], &[]));
        Ok(Some(Self {
            cookies: Cookies::new(current, others),
            limiter: config.rate.map(|rate| Limiter::new(rate, config.slip, &random[1])),
            exempt: AddressMap::from_prefixes(config.exempt.iter().map(|network| (*network, 1))),
        }))
    }

    /// Checks the query's cookie, and decides whether the rate limit applies to it.
    pub fn admit(&self, query: &Query<'_>, source: IpAddr, transport: Transport, arrival: Arrival) -> Admission<'_> {
        let now = net::Clock::SYSTEM.unix_seconds() as u32;
        let exchanged = query.cookie().map(|option| self.cookies.exchange(option, source, now));
        let (proof, cookie) = exchanged.flatten().unzip();
        // A query without a question asks only for a cookie (RFC 7873, section 5.4).
        let is_for_a_cookie = query.fault == Some(Fault::QuestionCount) && query.header.is_standard();
        let rcode = match exchanged {
            Some(None) => Some(Rcode::FormErr),
            Some(Some((Proof::Wrong, _))) if is_for_a_cookie => Some(Rcode::BadCookie),
            Some(_) if is_for_a_cookie => Some(Rcode::NoError),
            _ => None,
        };
        let may_be_forged = transport == Transport::Udp && proof != Some(Proof::Valid) && arrival == Arrival::Direct;
        let limit = match &self.limiter {
            Some(limiter) if may_be_forged && self.exempt.get(source) == 0 => Some(Limit { limiter, source, now }),
            _ => None,
        };
        Admission { cookie, rcode, limit }
    }
}

impl Admission<'_> {
    #[inline]
    pub fn is_limited(&self) -> bool {
        self.limit.is_some()
    }

    #[inline]
    pub fn judge(&self, likeness: impl FnOnce() -> u64) -> Verdict {
        self.limit.map_or(Verdict::Send, |Limit { limiter, source, now }| limiter.judge(source, likeness(), now))
    }
}
