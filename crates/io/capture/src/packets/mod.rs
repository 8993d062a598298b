//! Frames to events. Every IP byte is passed on exactly once, at the outermost header's length.

mod fragments;
mod ip;
mod link;
mod tcp;

use analysis::{Batch, Event, Micros, Packet, Route, Transport};
use etherparse::TcpHeaderSlice;
use fragments::{Fragments, Partial};
use ip::Ip;
pub use link::Link;
use tcp::{Segment, Streams};
use wire::{HEADER_LEN, name};

use crate::{Notes, Settings};

const TCP: u8 = 6;
const UDP: u8 = 17;
const GRE: u8 = 47;
const IPV4_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const MDNS_PORT: u16 = 5353;
const LLMNR_PORT: u16 = 5355;
const NETBIOS_PORT: u16 = 137;
/// IANA's, and the one that Linux used first.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
const MAX_TUNNELS: usize = 8;

pub struct Decoder {
    ports: Vec<u16>,
    expression: Option<String>,
    fragments: Fragments,
    streams: Streams,
    seen_dns: bool,
    has_warned_of_cut: bool,
}

/// What stays the same through a packet's layers.
#[derive(Clone, Copy)]
struct Outer {
    time: Micros,
    bytes: u32,
    tunnels: usize,
}

impl Decoder {
    pub fn new(settings: &Settings) -> Self {
        let ports = settings.ports.clone();
        let expression = settings.expression.clone();
        Self {
            ports,
            expression,
            fragments: Fragments::default(),
            streams: Streams::default(),
            seen_dns: false,
            has_warned_of_cut: false,
        }
    }

    pub fn link(&self, number: u16) -> Result<Link, String> {
        Link::new(number, self.expression.as_deref())
    }

    /// `len` is the frame's length on the wire.
    #[inline]
    pub fn frame(&mut self, time: Micros, link: &Link, frame: &[u8], len: u32, batch: &mut Batch, notes: &mut Notes) {
        if link.expression.as_ref().is_some_and(|expression| !expression.matches(frame, len)) {
            return;
        }
        for partial in self.fragments.overdue(time) {
            self.abandon(&partial, batch);
        }
        let ip = match link.ip(frame) {
            Ok(Some(bytes)) => Ip::parse(bytes, (len as usize).saturating_sub(frame.len())),
            Ok(None) => return,
            Err(_) => None,
        };
        match ip {
            Some(ip) => self.packet(Outer { time, bytes: ip.len, tunnels: 0 }, &ip, batch, notes),
            None => batch.events.push(Event::Undecodable(time)),
        }
    }

    /// Passes on all that is still waiting.
    pub fn finish(&mut self, batch: &mut Batch) {
        for partial in self.fragments.overdue(Micros::MAX) {
            self.abandon(&partial, batch);
        }
        self.streams.close_until(Micros::MAX, batch);
    }

    #[inline]
    fn packet(&mut self, outer: Outer, ip: &Ip<'_>, batch: &mut Batch, notes: &mut Notes) {
        let route = route(ip);
        if let Some(fragment) = ip.fragment {
            if ip.payload.is_empty() && ip.missing == 0 {
                let route = Route { source_port: 0, destination_port: 0, ..route };
                batch.events.extend([Event::Undecodable(outer.time), packet_event(outer, route, false)]);
            } else if let Some(whole) = self.fragments.add(outer.time, ip, fragment, outer.bytes) {
                let payload = whole.payload();
                let mut ip = Ip { protocol: whole.protocol, payload: &payload, fragment: None, missing: 0, ..*ip };
                ip.pass_extensions();
                ip.fragment = None;
                self.packet(Outer { bytes: whole.wire_bytes, ..outer }, &ip, batch, notes);
            }
            return;
        }
        let dns = self.is_dns(route);
        self.seen_dns |= dns;
        if dns && ip.missing > 0 && !self.has_warned_of_cut {
            self.has_warned_of_cut = true;
            notes.warn(None, || {
                "some DNS packets were cut short when captured, so answers may be missing; capture with -s 0".into()
            });
        }
        // Each arm gives the IP packet inside this one, if this one is a tunnel's.
        let inner = match ip.protocol {
            UDP if dns => {
                if batch.add_message(outer.time, route, udp_payload(ip.payload), outer.bytes) {
                    return;
                }
                None
            }
            TCP if dns => {
                self.segment(outer.time, route, ip, batch);
                None
            }
            UDP if VXLAN_PORTS.contains(&route.destination_port) => {
                link::ip_in_vxlan(udp_payload(ip.payload)).ok().flatten()
            }
            UDP if route.source_port == MDNS_PORT || route.destination_port == MDNS_PORT && is_multicast(route) => {
                // Multicast DNS is not counted among the messages, so neither is what cannot be read of it.
                let _ = batch.add_multicast(outer.time, route.source, udp_payload(ip.payload));
                self.note_likely_port(route, ip, notes);
                None
            }
            GRE => link::ip_in_gre(ip.payload).ok().flatten(),
            IPV4_IN_IP | IPV6_IN_IP => Some(ip.payload),
            _ => {
                self.note_likely_port(route, ip, notes);
                None
            }
        };
        match inner.filter(|_| outer.tunnels < MAX_TUNNELS).and_then(|bytes| Ip::parse(bytes, ip.missing)) {
            Some(inner) => self.packet(Outer { tunnels: outer.tunnels + 1, ..outer }, &inner, batch, notes),
            None => batch.events.push(packet_event(outer, route, dns)),
        }
    }

    #[inline]
    fn is_dns(&self, route: Route) -> bool {
        let ports = [route.source_port, route.destination_port];
        ports.contains(&53) || ports.iter().any(|port| self.ports.contains(port)) && !is_multicast(route)
    }

    fn segment(&mut self, time: Micros, route: Route, ip: &Ip<'_>, batch: &mut Batch) {
        match TcpHeaderSlice::from_slice(ip.payload) {
            // A reset's payload is only a note on why.
            Ok(header) if header.rst() => {}
            Ok(header) => {
                let sequence = header.sequence_number();
                let acknowledged = header.ack().then(|| header.acknowledgment_number());
                let payload = &ip.payload[header.slice().len()..];
                self.streams.add(
                    &Segment { time, route, sequence, acknowledged, syn: header.syn(), payload, missing: ip.missing },
                    batch,
                );
            }
            Err(_) => batch.events.push(Event::Undecodable(time)),
        }
    }

    /// A packet whose fragments never all came. A capture filtered by port has only first fragments, so one counts as
    /// its message.
    fn abandon(&mut self, partial: &Partial, batch: &mut Batch) {
        let Partial { time, source, destination, protocol, wire_bytes, .. } = *partial;
        let payload = partial.payload();
        let route = route(&Ip { source, destination, protocol, len: 0, payload: &payload, missing: 0, fragment: None });
        let dns = self.is_dns(route);
        let is_message = dns && protocol == UDP && batch.add_message(time, route, udp_payload(&payload), wire_bytes);
        if !is_message {
            batch.events.push(packet_event(Outer { time, bytes: wire_bytes, tunnels: 0 }, route, dns));
        }
    }

    /// Until there is DNS on a DNS port, notes the other ports that seem to have some.
    fn note_likely_port(&self, route: Route, ip: &Ip<'_>, notes: &mut Notes) {
        let message = match ip.protocol {
            _ if self.seen_dns || is_multicast(route) => return,
            UDP => udp_payload(ip.payload),
            TCP => TcpHeaderSlice::from_slice(ip.payload)
                .ok()
                .and_then(|header| ip.payload.get(header.slice().len() + 2..))
                .unwrap_or_default(),
            _ => return,
        };
        if likeness(message, message.len()) == Likeness::Likely {
            let port = if message[2] & 0x80 == 0 { route.destination_port } else { route.source_port };
            if ![LLMNR_PORT, NETBIOS_PORT].contains(&port) {
                *notes.likely_ports.entry(port).or_default() += 1;
            }
        }
    }
}

#[inline]
fn route(ip: &Ip<'_>) -> Route {
    let (transport, [a, b, c, d]) = match (ip.protocol, ip.payload.first_chunk()) {
        (UDP, Some(ports)) => (Transport::Udp, *ports),
        (TCP, Some(ports)) => (Transport::Tcp, *ports),
        _ => (Transport::Unknown, [0; 4]),
    };
    let source_port = u16::from_be_bytes([a, b]);
    let destination_port = u16::from_be_bytes([c, d]);
    Route { source: ip.source, destination: ip.destination, source_port, destination_port, transport }
}

fn is_multicast(route: Route) -> bool {
    route.destination.ip().is_multicast()
}

#[inline]
fn udp_payload(datagram: &[u8]) -> &[u8] {
    let stated = datagram.get(4..6).map_or(0, |len| usize::from(u16::from_be_bytes([len[0], len[1]])));
    datagram.get(8..stated).or(datagram.get(8..)).unwrap_or_default()
}

fn packet_event(outer: Outer, route: Route, dns: bool) -> Event {
    Event::Packet(Packet::new(outer.time, route, outer.bytes.into(), dns))
}

#[derive(PartialEq)]
enum Likeness {
    Likely,
    Unlikely,
    TooSoon,
}

/// Whether `start` begins an ordinary DNS message of `len` bytes: one question, a usual opcode, and room for its records.
fn likeness(start: &[u8], len: usize) -> Likeness {
    let Some((header, rest)) = start.split_first_chunk::<HEADER_LEN>() else { return Likeness::TooSoon };
    let count = |at: usize| usize::from(u16::from_be_bytes([header[at], header[at + 1]]));
    let questions = count(4);
    let records = count(6) + count(8) + count(10);
    // A question takes 5 bytes or more, and a record 11.
    let least_len = HEADER_LEN + 5 + 11 * records;
    let is_query_notify_or_update = matches!(header[2] >> 3 & 0xf, 0 | 4 | 5);
    let has_reserved_bit = header[3] & 0x40 != 0;
    if questions != 1 || !is_query_notify_or_update || has_reserved_bit || len < least_len {
        return Likeness::Unlikely;
    }
    match name::measure(rest).and_then(|name_len| rest.get(name_len + 2..name_len + 4)) {
        // The class is IN, CH or ANY.
        Some([0, 1 | 3 | 255]) => Likeness::Likely,
        None if start.len() < len.min(HEADER_LEN + name::MAX_LEN + 4) => Likeness::TooSoon,
        _ => Likeness::Unlikely,
    }
}
