//! pcap and pcapng files.

use std::io::BufRead;

use analysis::{Batch, Event, Micros, SECOND};
use pcap_parser::pcapng::{Block, parse_block_be, parse_block_le};
use pcap_parser::{
    PcapHeader, nom, parse_pcap_frame, parse_pcap_frame_be, parse_pcap_frame_modified, parse_pcap_header,
};

use crate::packets::{Decoder, Link};
use crate::stream::Stream;
use crate::{Notes, Settings, Source};

/// libpcap's own limit is a sixteenth of this. A longer record is a sign of damage.
const MAX_RECORD_BYTES: usize = 4 << 20;
const MAX_INTERFACES: usize = 4096;
const SECTION: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

pub fn recognises(start: &[u8]) -> bool {
    let known = |magic| [0xa1b2_c3d4, 0xa1b2_3c4d, 0xa1b2_cd34].contains(&magic);
    start.first_chunk().is_some_and(|magic| {
        known(u32::from_le_bytes(*magic)) || known(u32::from_be_bytes(*magic)) || *magic == SECTION
    })
}

pub struct Capture {
    stream: Stream,
    parser: Parser,
}

struct Parser {
    decoder: Decoder,
    /// Present once the header of a pcap file has been read. A pcapng file has `interfaces` instead.
    header: Option<(PcapHeader, Link)>,
    /// The byte order of the present pcapng section.
    big_endian: bool,
    interfaces: Vec<Interface>,
    /// Why some packets could not be read, and whether any others could.
    unsupported: Option<String>,
    any_supported: bool,
    time: Micros,
}

struct Interface {
    link: Result<Link, String>,
    ticks_a_second: u64,
    offset_seconds: i64,
}

/// A packet of a pcapng file.
struct PacketBlock<'a> {
    interface: u32,
    /// A simple packet block has no time, and is given that of the packet before it.
    ticks: Option<u64>,
    data: &'a [u8],
    wire_len: u32,
}

/// Why no record could be taken.
enum Stop {
    NeedsMore,
    Damaged,
    Refused(String),
}

impl<E> From<nom::Err<E>> for Stop {
    fn from(error: nom::Err<E>) -> Self {
        if error.is_incomplete() { Self::NeedsMore } else { Self::Damaged }
    }
}

impl Capture {
    pub fn new(stream: Stream, settings: &Settings) -> Self {
        let decoder = Decoder::new(settings);
        let interfaces = Vec::new();
        Self {
            stream,
            parser: Parser {
                decoder,
                interfaces,
                header: None,
                big_endian: false,
                unsupported: None,
                any_supported: false,
                time: 0,
            },
        }
    }
}

impl Source for Capture {
    fn fill(&mut self, batch: &mut Batch, notes: &mut Notes) -> Result<bool, String> {
        loop {
            match self.parser.record(self.stream.available(), batch, notes) {
                Ok(len) => self.stream.consume(len),
                Err(Stop::Refused(why)) => return Err(why),
                // What a pipe has given so far is passed on before waiting for more.
                Err(Stop::NeedsMore) if !batch.events.is_empty() => return Ok(true),
                Err(Stop::NeedsMore) if self.stream.available().len() <= MAX_RECORD_BYTES => {
                    if !self.stream.more() {
                        self.stream.warn_if_cut("packet", notes);
                        break;
                    }
                }
                Err(_) => {
                    notes.warn(None, || "the file is damaged; the results are for what comes before the damage".into());
                    break;
                }
            }
            if batch.is_full() {
                return Ok(true);
            }
        }
        if !self.stream.available().is_empty() {
            batch.events.push(Event::Undecodable(self.parser.time));
        }
        self.parser.decoder.finish(batch);
        match self.parser.unsupported.take() {
            Some(why) if !self.parser.any_supported => return Err(why),
            Some(why) => notes.warn(None, || format!("some packets were passed over: {why}")),
            None => {}
        }
        Ok(false)
    }
}

impl Parser {
    /// Takes one record from the start of `bytes`, and returns its length.
    #[inline]
    fn record(&mut self, bytes: &[u8], batch: &mut Batch, notes: &mut Notes) -> Result<usize, Stop> {
        let Some((header, link)) = &self.header else { return self.block(bytes, batch, notes) };
        let (rest, frame) = if header.is_modified_format() {
            parse_pcap_frame_modified(bytes)?
        } else if header.is_bigendian() {
            parse_pcap_frame_be(bytes)?
        } else {
            parse_pcap_frame(bytes)?
        };
        // Zeros follow the last packet of a file whose space was set aside, or whose writer lost power.
        if frame.origlen == 0 && frame.data.is_empty() && frame.ts_sec == 0 {
            return Err(Stop::Damaged);
        }
        self.time = u64::from(frame.ts_sec) * SECOND
            + u64::from(frame.ts_usec / if header.is_nanosecond_precision() { 1000 } else { 1 });
        self.decoder.frame(self.time, link, frame.data, frame.origlen, batch, notes);
        Ok(bytes.len() - rest.len())
    }

    /// Takes a pcapng block, or the header of a pcap file, and returns its length.
    fn block(&mut self, bytes: &[u8], batch: &mut Batch, notes: &mut Notes) -> Result<usize, Stop> {
        let start = bytes.first_chunk::<12>().ok_or(Stop::NeedsMore)?;
        if start.starts_with(&SECTION) {
            self.big_endian = start[8] == 0x1a;
        } else if recognises(start) {
            let (rest, header) = parse_pcap_header(bytes)?;
            // The upper bits say whether frames end in a check sequence.
            let link = self.decoder.link(header.network.0 as u16).map_err(Stop::Refused)?;
            self.header = Some((header, link));
            return Ok(bytes.len() - rest.len());
        }
        let (rest, block) = if self.big_endian { parse_block_be(bytes) } else { parse_block_le(bytes) }?;
        match block {
            Block::SectionHeader(_) => self.interfaces.clear(),
            Block::InterfaceDescription(_) if self.interfaces.len() == MAX_INTERFACES => return Err(Stop::Damaged),
            Block::InterfaceDescription(interface) => {
                let base = if interface.if_tsresol & 0x80 == 0 { 10u64 } else { 2 };
                let exponent = interface.if_tsresol & 0x7f;
                let ticks_a_second = base.checked_pow(exponent.into()).ok_or(Stop::Damaged)?;
                let link = self.decoder.link(interface.linktype.0 as u16);
                self.interfaces.push(Interface { link, ticks_a_second, offset_seconds: interface.if_tsoffset });
            }
            Block::EnhancedPacket(packet) => {
                let ticks = Some(u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low));
                let data = packet.data.get(..packet.caplen as usize).unwrap_or(packet.data);
                self.packet(
                    PacketBlock { interface: packet.if_id, ticks, data, wire_len: packet.origlen },
                    batch,
                    notes,
                );
            }
            Block::SimplePacket(packet) => {
                self.packet(
                    PacketBlock { interface: 0, ticks: None, data: packet.data, wire_len: packet.origlen },
                    batch,
                    notes,
                );
            }
            _ => {}
        }
        Ok(bytes.len() - rest.len())
    }

    fn packet(&mut self, block: PacketBlock<'_>, batch: &mut Batch, notes: &mut Notes) {
        let PacketBlock { interface, ticks, data, wire_len } = block;
        let Some(interface) = self.interfaces.get(interface as usize) else {
            return batch.events.push(Event::Undecodable(self.time));
        };
        if let Some(ticks) = ticks {
            let micros = i128::from(ticks) * i128::from(SECOND) / i128::from(interface.ticks_a_second);
            self.time =
                (micros + i128::from(interface.offset_seconds) * i128::from(SECOND)).clamp(0, i64::MAX.into()) as u64;
        }
        match &interface.link {
            Ok(link) => {
                self.any_supported = true;
                self.decoder.frame(self.time, link, data, wire_len, batch, notes);
            }
            Err(why) => {
                self.unsupported.get_or_insert_with(|| why.clone());
            }
        }
    }
}
