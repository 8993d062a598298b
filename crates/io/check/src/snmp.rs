//! SNMP, versions 2c and 3: a value as a load, or counters as a rate.

use std::time::Instant;

use async_snmp::{Auth, Client, ErrorKind, Oid, PrivProtocol, Retry, UdpClient, UdpTransport, UsmConfig, Value};
use plan::{Security, Snmp, Test};
use protocol::Outcome;

use crate::attempt::{Attempt, Verdict, local_fault_in};
use crate::route;

/// sysUpTime.0, which falls when the agent restarts and its counters begin again.
const UPTIME: [u32; 9] = [1, 3, 6, 1, 2, 1, 1, 3, 0];

#[derive(Default)]
pub struct Memory {
    /// The client is kept, since version 3 takes a round trip and a megabyte of hashing to set up.
    client: Option<Box<UdpClient>>,
    has_answered: bool,
    last: Option<Counters>,
}

struct Counters {
    at: Instant,
    uptime: Option<u32>,
    values: Vec<Value>,
}

impl Memory {
    pub fn has_client(&self) -> bool {
        self.client.is_some()
    }

    pub fn drop_client(&mut self) {
        self.client = None;
    }

    /// An agent says nothing to a wrong community. So one that has never answered may be well, and other checks decide.
    pub fn silence(&mut self, agent: &Snmp, why: String) -> Outcome {
        if self.has_answered {
            return Outcome::Failed(why);
        }
        let secret = if matches!(agent.security, Security::Community(_)) { "`community`" } else { "a password" };
        let why = format!("{why}; the agent is not there, or {secret} is wrong");
        if agent.alone { Outcome::Failed(why) } else { Outcome::Unknown(why) }
    }
}

pub async fn check(attempt: &mut Attempt<'_>, agent: &Snmp, memory: &mut Memory) -> Verdict {
    // The client is put back only if it has worked, so that a restarted agent is discovered anew.
    let client = match memory.client.take() {
        Some(client) => client,
        None => Box::new(connect(attempt, &agent.security).await?),
    };
    let oids: Vec<Oid> = agent.oids.iter().map(Vec::as_slice).chain([&UPTIME[..]]).map(Oid::from_slice).collect();
    let response = client.get_many(&oids).await.map_err(|error| blame(&error))?;
    let mut values: Vec<Value> = response.varbinds.into_iter().map(|binding| binding.value).collect();
    memory.client = Some(client);
    memory.has_answered = true;
    let uptime = if let Some(Value::TimeTicks(ticks)) = values.pop() { Some(ticks) } else { None };
    let missing = |at: usize| {
        values
            .get(at)
            .is_none_or(|value| matches!(value, Value::NoSuchObject | Value::NoSuchInstance | Value::EndOfMibView))
    };
    if let Some(at) = (0..agent.oids.len()).find(|at| missing(*at)) {
        return Err(Outcome::Unknown(format!("the agent has no {}, or does not show it", oids[at])));
    }

    let is_link = matches!(*attempt.check.test, Test::Octets(_));
    if let Some(expected) = &agent.expect {
        let found = text(&values[0]).unwrap_or_default();
        return if found == *expected {
            Ok(None)
        } else {
            Err(Outcome::Failed(format!("its value is {}", input::quote(found))))
        };
    }
    if values.iter().all(|value| matches!(value, Value::Counter32(_) | Value::Counter64(_))) {
        let now = Counters { at: Instant::now(), uptime, values };
        let rate = memory.last.as_ref().and_then(|last| now.rate_since(last));
        memory.last = Some(now);
        return Ok(rate.map(|rate| if is_link { 8.0 * rate } else { rate }));
    }
    if is_link {
        return Err(Outcome::Unknown("not every OID is a counter".into()));
    }
    match text(&values[0]).and_then(|text| text.parse::<f64>().ok()) {
        Some(number) if number.is_finite() => Ok(Some(number.max(0.0))),
        _ => Err(Outcome::Unknown("its value is not a number; set `expect`".into())),
    }
}

impl Counters {
    /// How much the counters together have gained a second, unless one has begun again.
    ///
    /// A 32-bit counter that has fallen has wrapped; a 64-bit one cannot have.
    fn rate_since(&self, last: &Self) -> Option<f64> {
        let seconds = (self.at - last.at).as_secs_f64();
        // An agent that has restarted has been up for less than the time between the two readings, or for less than before.
        if self.uptime.zip(last.uptime).is_some_and(|(now, then)| now < then || f64::from(now) / 100.0 < seconds - 1.0)
        {
            return None;
        }
        let counted = self.values.iter().zip(&last.values).map(|pair| match pair {
            (Value::Counter32(now), Value::Counter32(then)) => Some(f64::from(now.wrapping_sub(*then))),
            (Value::Counter64(now), Value::Counter64(then)) => now.checked_sub(*then).map(|more| more as f64),
            _ => None,
        });
        Some(counted.sum::<Option<f64>>()? / seconds).filter(|rate| rate.is_finite())
    }
}

fn text(value: &Value) -> Option<String> {
    match value {
        Value::Integer(number) => Some(number.to_string()),
        Value::Counter32(number) | Value::Gauge32(number) | Value::UInteger32(number) | Value::TimeTicks(number) => {
            Some(number.to_string())
        }
        Value::Counter64(number) => Some(number.to_string()),
        Value::OctetString(bytes) => Some(String::from_utf8_lossy(bytes).trim().into()),
        _ => None,
    }
}

async fn connect(attempt: &Attempt<'_>, security: &Security) -> Result<UdpClient, Outcome> {
    let auth = match security {
        Security::Community(community) => Auth::v2c(community.clone()),
        Security::User { name, auth: None, .. } => Auth::usm(name),
        Security::User { name, auth: Some((hash, password)), privacy } => {
            let user = UsmConfig::new(name.clone());
            let hash = hash.parse().map_err(|_| Outcome::Unknown(format!("{hash} is not supported")))?;
            let user = match privacy {
                Some(privacy) => user.auth_priv(hash, password, PrivProtocol::Aes128, privacy),
                None => user.auth(hash, password),
            };
            Auth::Usm(user.map_err(|error| Outcome::Unknown(error.to_string()))?)
        }
    };
    let local = route::local_address(attempt.address().ip(), attempt.source());
    let transport = UdpTransport::bind(local.to_string()).await.map_err(|error| blame(&error))?;
    Client::builder(attempt.address(), auth)
        .strict_source(true)
        // The attempt's own timeout comes first.
        .request_timeout(attempt.check.timeout * 2)
        .retry(Retry::none())
        .build_with(&transport)
        .await
        .map_err(|error| blame(&error))
}

/// The texts do not vary from one attempt to the next, so that a fault that lasts is logged once.
fn blame(error: &async_snmp::Error) -> Outcome {
    if let Some(unknown) = local_fault_in(error) {
        return unknown;
    }
    match error.kind() {
        ErrorKind::Auth | ErrorKind::Report | ErrorKind::Privacy => {
            Outcome::Unknown("the agent refuses the user, or its passwords".into())
        }
        ErrorKind::Snmp => Outcome::Unknown(
            "the agent refuses the request; see its access rules, and the user's security level".into(),
        ),
        ErrorKind::Network => Outcome::Failed("the agent cannot be reached".into()),
        kind => Outcome::Failed(format!("SNMP error: {kind}")),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_rate_goes_through_a_wrap_and_is_unknown_after_a_restart() {
        let start = Instant::now();
        let reading = |seconds, uptime, narrow, wide| Counters {
            at: start + Duration::from_secs(seconds),
            uptime: Some(uptime),
            values: vec![Value::Counter32(narrow), Value::Counter64(wide)],
        };
        let last = reading(0, 500, u32::MAX - 99, 5000);
        assert_eq!(reading(10, 1500, 900, 7000).rate_since(&last), Some(300.0));
        for restarted in [reading(10, 300, 900, 7000), reading(60, 700, 900, 7000), reading(10, 1500, 900, 10)] {
            assert_eq!(restarted.rate_since(&last), None);
        }
    }
}
