//! A name server: it must answer the question, itself.

use std::net::IpAddr;

use bus::Outcome;
use tokio::io::AsyncWriteExt;
use wire::observed::Observed;
use wire::{Name, Rcode, Rtype};

use crate::attempt::{Attempt, Verdict, blame};

pub async fn check(attempt: &mut Attempt<'_>, name: &Name, rtype: Rtype, expect: Option<IpAddr>) -> Verdict {
    let reply = exchange(attempt, &ask::Query::new(name.wire(), rtype, None)).await?;
    let fail = |why: String| Err(Outcome::Failed(why));
    let answers = match Observed::new(&reply).and_then(|mut reply| Ok((reply.header.flags & 0xf, reply.answers()?))) {
        Ok((0, answers)) => answers,
        Ok((code, _)) => {
            return fail(
                Rcode::NAMED
                    .iter()
                    .find(|named| named.1 as u16 == code)
                    .map_or(format!("rcode {code}"), |named| named.0.into()),
            );
        }
        Err(_) => return fail("its reply is malformed".into()),
    };
    let octets = expect.map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    match expect {
        _ if answers.is_empty() => fail("its answer is empty".into()),
        Some(address) if !answers.iter().any(|record| Some(record.data) == octets.as_deref()) => {
            fail(format!("its answer lacks {address}"))
        }
        _ => Ok(None),
    }
}

/// Over UDP, and again over TCP if that reply is truncated. Both leave from the check's source.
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
