//! DNS messages to events.

use wire::observed::{Broken, Observed, Record};
use wire::{Rtype, digest};

use crate::{Addr, Answer, Batch, Event, Hints, Message, Micros, Multicast, NXDOMAIN, Route, Span, Subnet};

const CLIENT_SUBNET: [u8; 2] = [0, 8];
const COOKIE: [u8; 2] = [0, 10];
const AUTHORITATIVE: u16 = 0x0400;
const RECURSION_AVAILABLE: u16 = 0x0080;

impl Batch {
    /// Adds a DNS message, or notes that it is undecodable. Says whether it could be decoded.
    #[inline]
    pub fn add_message(&mut self, time: Micros, route: Route, bytes: &[u8], ip_bytes: u32) -> bool {
        let message = self.decode(Message { bytes: ip_bytes, ..Message::new(time, route) }, bytes);
        self.events.push(message.map_or(Event::Undecodable(time), Event::Message));
        message.is_ok()
    }

    /// The header and question must be whole. Records may be cut off, as by a capture's snap length, but not garbled.
    #[inline]
    fn decode(&mut self, mut message: Message, bytes: &[u8]) -> Result<Message, Broken> {
        let mut observed = Observed::new(bytes)?;
        let header = observed.header;
        let [questions, answers, authorities, additionals] = observed.counts;
        message.id = Some(header.id);
        message.response = header.is_response();
        message.opcode = (header.flags >> 11 & 0xf) as u8;
        for index in 0..questions {
            let start = self.names.len();
            let rtype = match observed.question(&mut self.names) {
                // Still a message, though no name can stand for it.
                Err(Broken::LongName) => {
                    return Ok(Message { rcode: message.response.then_some(header.flags & 0xf), ..message });
                }
                result => result?,
            };
            if index == 0 {
                message.name = Span::between(start, self.names.len());
                message.rtype = Some(rtype);
            } else {
                self.names.truncate(start);
            }
        }
        if !message.response {
            if answers == 0
                && authorities == 0
                && additionals > 0
                && let Ok(Record { rtype: Rtype::OPT, data, .. }) = observed.record(false)
            {
                read_options(data, &mut message.hints);
            }
            return Ok(message);
        }

        let first_answer = self.answers.len();
        let mut rcode = header.flags & 0xf;
        // The later sections are read only if they may hold an OPT record, or the TTL of a referral or a denial.
        let mut records_to_read = usize::from(answers);
        if additionals > 0 || answers == 0 {
            records_to_read += usize::from(authorities) + usize::from(additionals);
        }
        // The lowest TTL of the CNAMEs so far, which bounds that of each address after them.
        let mut chain_ttl = Answer::NO_TTL;
        let mut response_ttl = Answer::NO_TTL;
        for index in 0..records_to_read {
            let in_answer = index < answers.into();
            let record = observed.record(in_answer);
            if let Ok(Record { rtype, ttl, .. }) = record
                && (in_answer || answers == 0 && matches!(rtype, Rtype::NS | Rtype::SOA))
            {
                response_ttl = response_ttl.min(usable(ttl));
            }
            match record {
                Ok(Record { rtype: Rtype::A | Rtype::AAAA, ttl, data, .. }) if in_answer => {
                    if let Some(address) = Addr::from_bytes(data) {
                        self.answers.push(Answer { address, ttl: chain_ttl.min(usable(ttl)) });
                    }
                }
                Ok(Record { rtype: Rtype::CNAME, ttl, .. }) => chain_ttl = chain_ttl.min(usable(ttl)),
                Ok(Record { rtype: Rtype::OPT, ttl, data, .. }) => {
                    rcode |= ((ttl >> 24) as u16) << 4;
                    read_options(data, &mut message.hints);
                }
                Ok(Record { rtype: Rtype::SOA, owner_at, .. }) if Some(rcode) == NXDOMAIN => {
                    message.hints.exists = observed.name_len(owner_at).unwrap_or(0) as u8;
                }
                Ok(_) => {}
                Err(Broken::Garbled) if in_answer => return Err(Broken::Garbled),
                Err(_) => break,
            }
        }
        message.hints.ttl = if response_ttl == Answer::NO_TTL { 0 } else { response_ttl };
        if Some(rcode) == NXDOMAIN && answers > 0 {
            message.hints.exists = self.name(message.name).len() as u8;
        }
        message.referral =
            rcode == 0 && answers == 0 && authorities > 0 && header.flags & (AUTHORITATIVE | RECURSION_AVAILABLE) == 0;
        message.rcode = Some(rcode);
        message.answers = Span::between(first_answer, self.answers.len());
        Ok(message)
    }

    /// Adds what a multicast DNS message asks for or announces.
    pub fn add_multicast(&mut self, time: Micros, source: Addr, bytes: &[u8]) -> Result<(), Broken> {
        let mut observed = Observed::new(bytes)?;
        let response = observed.header.is_response();
        let [questions, answers, ..] = observed.counts;
        // A query's records are what its sender knows already, and a response's questions only repeat the query.
        for index in 0..usize::from(questions) + if response { answers.into() } else { 0 } {
            let start = self.names.len();
            let is_question = index < questions.into();
            if is_question {
                observed.question(&mut self.names)?;
            } else {
                let record = observed.record(true)?;
                observed.name_at(
                    if record.rtype == Rtype::PTR { record.data_at } else { record.owner_at },
                    &mut self.names,
                )?;
            }
            if is_question != response {
                self.events.push(Event::Multicast(Multicast {
                    time,
                    source,
                    name: Span::between(start, self.names.len()),
                    response,
                }));
            }
        }
        Ok(())
    }
}

#[inline]
fn read_options(mut options: &[u8], hints: &mut Hints) {
    while let [code_high, code_low, len_high, len_low, rest @ ..] = options
        && let Some((value, after)) = rest.split_at_checked(u16::from_be_bytes([*len_high, *len_low]).into())
    {
        match ([*code_high, *code_low], value) {
            // A client's 8 bytes alone prove nothing.
            (COOKIE, _) if value.len() >= 16 => hints.cookie = digest(0, value) as u32 | 1,
            (CLIENT_SUBNET, [0, family @ 1..=2, len, _, address @ ..]) => {
                hints.subnet = Subnet::new(*family == 2, address, *len)
            }
            _ => {}
        }
        options = after;
    }
}

/// A TTL with its top bit set counts as 0 (RFC 2181, section 8).
#[inline]
fn usable(ttl: u32) -> u32 {
    if ttl > i32::MAX as u32 { 0 } else { ttl }
}
