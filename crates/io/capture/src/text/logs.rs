//! The query logs of BIND, Unbound and dnsmasq, in their own files or among a system log's other lines.

use traffic::{Batch, Event, Message, Route, Transport, parse_rcode};
use wire::Rtype;

use super::dnsmasq::Dnsmasq;
use super::time::Clock;
use super::{add_name, endpoint};

#[derive(Default)]
pub struct Logs {
    /// Some line has been from one of the daemons.
    pub recognised: bool,
    dnsmasq: Dnsmasq,
}

impl Logs {
    /// A line that is not about a query is passed over. One that is, but cannot be read, is an error.
    pub fn line(&mut self, line: &str, clock: &Clock, batch: &mut Batch) -> Result<(), String> {
        let after = |daemon: &str| {
            line.split_once(daemon)
                .and_then(|(_, rest)| rest.split_once("]:").or(rest.split_once("] ")))
                .map(|(_, rest)| rest)
        };
        let result = if let Some((client, query)) =
            line.split_once(": query: ").filter(|(before, _)| before.contains("client "))
        {
            bind(client, query, clock.line(line), batch)
        } else if let Some(text) =
            after("dnsmasq[").or_else(|| after("pihole-FTL[")).or_else(|| Some(line.split_once("dnsmasq: ")?.1))
        {
            self.dnsmasq.line(text, clock.line(line), batch)
        } else if let Some(text) = after("unbound[").or_else(|| after("unbound: [")) {
            unbound(text, clock.line(line), batch)
        } else {
            self.recognised |= line.contains(" named[");
            return Ok(());
        };
        self.recognised = true;
        result
    }

    pub fn finish(&mut self, batch: &mut Batch) {
        self.dnsmasq.flush(batch);
    }
}

/// `client @0x1 192.0.2.1#5353 (name): [view v: ]query: name IN A +E(0)T (192.0.2.53)`
fn bind(client: &str, query: &str, time: u64, batch: &mut Batch) -> Result<(), String> {
    let odd = || "this line of BIND's cannot be read".to_owned();
    let words = client.split_once("client ").map_or("", |(_, rest)| rest).split(' ');
    // A signed query has its key's name after the port.
    let (source, source_port) =
        words.take(2).find_map(|word| endpoint(word.split('/').next()?.trim_end_matches(':'))).ok_or_else(odd)?;
    let [name, _class, rtype, flags, ref rest @ ..] = query.split(' ').collect::<Vec<_>>()[..] else {
        return Err(odd());
    };
    let destination = rest.first().and_then(|server| endpoint(server.trim_matches(['(', ')']))).unwrap_or_default().0;
    let transport = if flags.contains('T') { Transport::Tcp } else { Transport::Udp };
    let route = Route { source, source_port, destination, destination_port: 0, transport };
    let message = Message {
        name: add_name(name, batch)?,
        rtype: Some(Rtype::parse(rtype.as_bytes()).ok_or_else(odd)?),
        ..Message::new(time, route)
    };
    batch.events.push(Event::Message(message));
    Ok(())
}

/// `info: 192.0.2.1 name. A IN`, and for a reply then `NOERROR 0.000404 0 61`.
fn unbound(text: &str, time: u64, batch: &mut Batch) -> Result<(), String> {
    let words = text.split_ascii_whitespace().skip_while(|word| !["info:", "query:", "reply:"].contains(word)).skip(1);
    let [client, name, rtype, _class, ref rest @ ..] = words.collect::<Vec<_>>()[..] else { return Ok(()) };
    let (Some((source, _)), Some(rtype)) = (endpoint(client), Rtype::parse(rtype.as_bytes())) else { return Ok(()) };
    let mut message = Message {
        name: add_name(name, batch)?,
        rtype: Some(rtype),
        ..Message::new(time, Route { source, ..Route::default() })
    };
    if let Some(rcode) = rest.first() {
        message.rcode = Some(parse_rcode(rcode).ok_or_else(|| format!("`{rcode:.40}` is not a response code"))?);
        (message.response, message.route) = (true, message.route.reversed());
    }
    batch.events.push(Event::Message(message));
    Ok(())
}
