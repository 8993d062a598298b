//! A name server: it must answer the question, itself.

use std::net::IpAddr;

use protocol::Outcome;
use tokio::io::AsyncWriteExt;
use wire::observed::Observed;
use wire::{Name, Rcode, Rtype};

use crate::attempt::{Attempt, Verdict, blame};

pub async fn check(attempt: &mut Attempt<'_>, name: &Name, rtype: Rtype, expect: Option<IpAddr>) -> Verdict {
    let reply = exchange(attempt, &ask::Query::new(name.wire(), rtype, None)).await?;
    let malformed = |_| Outcome::Failed("its reply is malformed".into());
    let mut reply = Observed::new(&reply).map_err(malformed)?;
    let rcode = reply.header.flags & 0xf;
    let answers = reply.answers().map_err(malformed)?;
    if rcode != 0 {
        return Err(Outcome::Failed(rcode_name(rcode)));
    }
    if answers.is_empty() {
        return Err(Outcome::Failed("its answer is empty".into()));
    }
    if let Some(address) = expect
        && !answers.iter().any(|record| is_address(record.data, address))
    {
        return Err(Outcome::Failed(format!("its answer lacks {address}")));
    }
    Ok(None)
}

fn rcode_name(code: u16) -> String {
    let named = Rcode::NAMED.iter().find(|(_, rcode)| *rcode as u16 == code);
    named.map_or_else(|| format!("rcode {code}"), |(name, _)| name.to_string())
}

fn is_address(data: &[u8], address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => data == address.octets(),
        IpAddr::V6(address) => data == address.octets(),
    }
}

/// Asks over UDP, and again over TCP if that reply is truncated. Both leave from the check's source.
async fn exchange(attempt: &mut Attempt<'_>, query: &ask::Query) -> Result<Vec<u8>, Outcome> {
    let reply = query.over_udp(attempt.address(), attempt.source()).await.map_err(blame)?;
    if !ask::is_truncated(&reply) {
        return Ok(reply);
    }
    let mut stream = attempt.connect().await?;
    let length = query.bytes().len() as u16;
    stream.write_all(&[&length.to_be_bytes(), query.bytes()].concat()).await.map_err(blame)?;
    let reply = ask::read_framed(&mut stream).await.map_err(blame)?;
    let has_our_id = reply.get(..2) == query.bytes().get(..2);
    if has_our_id { Ok(reply) } else { Err(Outcome::Failed("the reply is to another question".into())) }
}
