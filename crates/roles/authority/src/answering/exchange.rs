//! The messages that leave the answer path: those with a TSIG signature, transfers, notifications and updates.

use std::net::IpAddr;

use crate::zones::Response;
use flood::Verdict;
use transfer::tsig::Session;
use wire::{Header, Owner, Query, Rcode, Reply, Rtype, Section, Transport};

use crate::Responder;
use crate::answering::counters::Outcome;
use crate::answering::responder::{Answer, ERRORS};

/// Whether it is about a whole zone.
#[inline]
pub fn is_about_a_zone(query: &Query<'_>) -> bool {
    match query.header.opcode() {
        0 => matches!(query.rtype, Rtype::AXFR | Rtype::IXFR),
        opcode => opcode == Header::NOTIFY || opcode == Header::UPDATE,
    }
}

impl Responder {
    #[cold]
    pub(crate) fn exchange(
        &mut self,
        query: &Query<'_>,
        message: &[u8],
        source: IpAddr,
        transport: Transport,
        out: &mut [u8],
    ) -> Answer {
        let snapshot = self.current.load_full();
        let limit = query.reply_limit(transport);
        let plan = &snapshot.generation.plan;
        let accepted =
            query.has_tsig.then(|| Session::accept(message, &plan.tsig, net::Clock::SYSTEM.unix_seconds())).transpose();
        // A signature does not prove the source, but only those who share a secret can make one.
        if !matches!(accepted, Ok(Some(_)))
            && let Some(guard) = &self.guard
            && guard.admit(query, source, transport, self.arrival()).judge(|| ERRORS) != Verdict::Send
        {
            return Answer::Now(Outcome::Dropped);
        }
        let session = match accepted {
            Ok(session) => session,
            Err(rejection) => {
                self.transfer_server
                    .iter()
                    .for_each(|transfer_server| transfer_server.note_bad_signature(source, rejection.cause));
                let rcode = rejection.rcode;
                let mut reply = bare(query, rejection.rcode, 0);
                rejection.finish(&mut reply);
                return copy(&reply, rcode, out);
            }
        };
        let mut sealing = Sealing { session, limit, truncated: bare(query, Rcode::NoError, Header::TRUNCATED) };
        if !is_about_a_zone(query) {
            return match self.look_up(query, None, source, transport, out) {
                Answer::Now(Outcome::Replied { len, rcode, .. }) => copy(&sealing.seal(out[..len].into()), rcode, out),
                Answer::Later(reply) => Answer::Later(Box::pin(sealing.later(reply))),
                other => other,
            };
        }

        let key = sealing.session.as_ref().map(|session| &session.key.name);
        let respond = |transfer_server: &crate::zones::TransferServer| {
            transfer_server.respond(plan, &crate::zones::ZoneRequest { query, message, source, transport, key })
        };
        match self.transfer_server.as_deref().map_or(Response::Code(Rcode::Refused), respond) {
            Response::Code(rcode) => {
                let flags = if rcode == Rcode::NoError { Header::AUTHORITATIVE } else { 0 };
                copy(&sealing.seal(bare(query, rcode, flags)), rcode, out)
            }
            Response::Soa(soa) => {
                let mut reply = Reply::new(query, &[], &mut out[..limit]);
                reply.set_authoritative();
                if reply.records(Section::Answer, Owner::Name(&soa.owner), soa.rtype, soa.ttl, [&*soa.data]).is_err() {
                    reply.truncate();
                }
                let len = reply.finish(Rcode::NoError, 0);
                copy(&sealing.seal(out[..len].into()), Rcode::NoError, out)
            }
            Response::Transfer(messages) => {
                Answer::Stream(Box::new(messages.map(move |message| sealing.seal(message))))
            }
            Response::Later(rcode) => {
                let mut reply = bare(query, Rcode::NoError, 0);
                Answer::Later(Box::pin(sealing.later(async move {
                    reply[3] |= rcode.await as u8;
                    reply
                })))
            }
        }
    }
}

/// Signs the replies to a request that was signed.
struct Sealing {
    session: Option<Session>,
    limit: usize,
    /// What stands for a reply that leaves no room for the signature (RFC 8945, section 5.3).
    truncated: Vec<u8>,
}

impl Sealing {
    fn seal(&mut self, mut reply: Vec<u8>) -> Vec<u8> {
        if let Some(session) = self.session.as_mut().filter(|_| !reply.is_empty()) {
            if reply.len() + session.record_len() > self.limit {
                reply.clone_from(&self.truncated);
            }
            session.sign(&mut reply, net::Clock::SYSTEM.unix_seconds());
        }
        reply
    }

    async fn later(mut self, reply: impl Future<Output = Vec<u8>>) -> Vec<u8> {
        self.seal(reply.await)
    }
}

/// A reply without records.
fn bare(query: &Query<'_>, rcode: Rcode, flags: u16) -> Vec<u8> {
    let mut bytes = vec![0; 512];
    let mut reply = Reply::new(query, &[], &mut bytes);
    reply.set(flags);
    let len = reply.finish(rcode, 0);
    bytes.truncate(len);
    bytes
}

fn copy(reply: &[u8], rcode: Rcode, out: &mut [u8]) -> Answer {
    let Some(room) = out.get_mut(..reply.len()) else { return Answer::Now(Outcome::Dropped) };
    room.copy_from_slice(reply);
    let truncated = ask::is_truncated(reply);
    let fault = None;
    Answer::Now(Outcome::Replied { len: reply.len(), rcode, fault, truncated, client_subnet: false, slipped: false })
}
