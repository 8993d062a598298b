//! Which queries the rate limit is for, and the cookies of their replies.

use std::net::IpAddr;

use flood::{Cookie, Cookies, Limiter, Proof, Secret, Verdict};
use netmap::AddressMap;
use wire::{Fault, Query, Rcode, Transport};

use crate::Config;

/// What all workers share.
pub struct Guard {
    cookies: Cookies,
    limiter: Option<Limiter>,
    /// Not 0 for those who are.
    exempt: AddressMap,
}

/// What the guard makes of one query.
#[derive(Default)]
pub struct Admission<'a> {
    /// For the reply.
    pub cookie: Option<Cookie>,
    /// The reply, where the cookie decides it.
    pub rcode: Option<Rcode>,
    /// Present unless the source is known to be real, or is exempt.
    limit: Option<(&'a Limiter, IpAddr, u32)>,
}

impl Guard {
    /// Nothing if there is neither a limit nor a secret.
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

    /// A query that another authority has passed on has met the limit there.
    pub fn admit(&self, query: &Query<'_>, source: IpAddr, transport: Transport, is_passed_on: bool) -> Admission<'_> {
        let now = crate::zones::now() as u32;
        let exchanged = query.cookie().map(|option| self.cookies.exchange(option, source, now));
        let (proof, cookie) = exchanged.flatten().unzip();
        // One without a question asks only for a cookie (RFC 7873, section 5.4).
        let is_for_a_cookie = query.fault == Some(Fault::QuestionCount) && query.header.is_standard();
        let rcode = match exchanged {
            Some(None) => Some(Rcode::FormErr),
            Some(Some((Proof::Wrong, _))) if is_for_a_cookie => Some(Rcode::BadCookie),
            Some(_) if is_for_a_cookie => Some(Rcode::NoError),
            _ => None,
        };
        let may_be_forged = transport == Transport::Udp && proof != Some(Proof::Valid) && !is_passed_on;
        let limiter = self.limiter.as_ref().filter(|_| may_be_forged && self.exempt.get(source) == 0);
        Admission { cookie, rcode, limit: limiter.map(|limiter| (limiter, source, now)) }
    }
}

impl Admission<'_> {
    #[inline]
    pub fn is_limited(&self) -> bool {
        self.limit.is_some()
    }

    #[inline]
    pub fn judge(&self, likeness: impl FnOnce() -> u64) -> Verdict {
        self.limit.map_or(Verdict::Send, |(limiter, source, now)| limiter.judge(source, likeness(), now))
    }
}
