//! A name server: it must answer the question, itself.

use std::net::IpAddr;

use bus::Outcome;
use wire::observed::Observed;
use wire::{Name, Rcode, Rtype};

use crate::attempt::{Attempt, Verdict, blame};

pub async fn check(attempt: &mut Attempt<'_>, name: &Name, rtype: Rtype, expect: Option<IpAddr>) -> Verdict {
    let reply = ask::Query::new(name.wire(), rtype, None).whole(attempt.address().await?).await.map_err(blame)?;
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
