//! Writing a reply into a caller's buffer.

use crate::query::{OPTION_COOKIE, OPTION_NSID};
use crate::{CLASS_IN, Edns, HEADER_LEN, Header, MAX_UDP_LEN, Query, Rcode, Rtype, name};

const RESPONSE: u16 = 0x8000;
const OPTION_EXTENDED_ERROR: u16 = 15;
/// The opcode, RD and CD are copied from the query (RFC 6895, section 2).
const COPIED: u16 = 0x7800 | Header::RECURSION_DESIRED | Header::CHECKING_DISABLED;
const POINTER: u16 = 0xc000;
const OPT_LEN: usize = 11;
/// How many name endings are remembered for compression. Past that, names are only longer.
const MAX_ENDINGS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Answer,
    Authority,
    Additional,
}

/// Whose records are being written.
#[derive(Clone, Copy, Debug)]
pub enum Owner<'a> {
    /// The last so many bytes of the question's name, in the case in which it was asked.
    Question(usize),
    Name(&'a [u8]),
}

/// The records did not fit, and none of them was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// A reply in the making. Sections must be written in their order.
pub struct Reply<'a> {
    out: &'a mut [u8],
    len: usize,
    /// Where records must end, to leave room for the OPT record.
    limit: usize,
    flags: u16,
    counts: [u16; 3],
    question_name_len: usize,
    edns: Option<Edns>,
    nsid: &'a [u8],
    cookie: Option<&'a [u8; 24]>,
    /// Where each name ending in the reply starts, and how long it is when spelt out.
    endings: [(u16, u8); MAX_ENDINGS],
    endings_len: usize,
    question_indexed: bool,
}

impl<'a> Reply<'a> {
    /// The longest NSID that always fits in 512 bytes beside a question, a client subnet and a cookie, rounded down.
    pub const MAX_NSID_LEN: usize = 128;

    /// Starts the reply to `query`. `out` sets the size limit, and holds at least 512 bytes.
    #[inline]
    pub fn new(query: &Query<'_>, nsid: &'a [u8], out: &'a mut [u8]) -> Self {
        let nsid = &nsid[..nsid.len().min(Self::MAX_NSID_LEN)];
        let reserved = query.edns.map_or(0, |edns| {
            let subnet = edns.subnet.map_or(0, |subnet| 8 + usize::from(subnet.source_len).div_ceil(8));
            OPT_LEN + subnet + if edns.wants_nsid { 4 + nsid.len() } else { 0 }
        });
        out[..2].copy_from_slice(&query.header.id.to_be_bytes());
        let mut reply = Self {
            len: HEADER_LEN,
            limit: out.len() - reserved,
            out,
            flags: RESPONSE | query.header.flags & COPIED,
            counts: [0; 3],
            question_name_len: query.name.len(),
            edns: query.edns,
            nsid,
            cookie: None,
            endings: [(0, 0); MAX_ENDINGS],
            endings_len: 0,
            question_indexed: false,
        };
        if !query.name.is_empty() {
            reply.put_reserved(query.name);
            reply.put_reserved(&(u32::from(query.rtype.0) << 16 | u32::from(query.class)).to_be_bytes());
        }
        reply
    }

    /// Before any record. It is left out if the query had no OPT record.
    #[inline]
    pub fn with_cookie(mut self, cookie: Option<&'a [u8; 24]>) -> Self {
        self.cookie = cookie.filter(|_| self.edns.is_some());
        self.limit -= self.cookie.map_or(0, |cookie| 4 + cookie.len());
        self
    }

    #[inline]
    pub fn set_authoritative(&mut self) {
        self.set(Header::AUTHORITATIVE);
    }

    #[inline]
    pub fn set(&mut self, flag: u16) {
        self.flags |= flag;
    }

    /// Drops every record and tells the client to ask again over TCP.
    pub fn truncate(&mut self) {
        self.flags |= Header::TRUNCATED;
        self.clear();
    }

    /// Drops every record.
    pub fn clear(&mut self) {
        self.counts = [0; 3];
        self.len = HEADER_LEN + if self.question_name_len > 0 { self.question_name_len + 4 } else { 0 };
    }

    /// How many records each section has.
    pub fn counts(&self) -> [u16; 3] {
        self.counts
    }

    /// Whether the query had the DO bit.
    #[inline]
    pub fn wants_dnssec(&self) -> bool {
        self.edns.is_some_and(|edns| edns.dnssec_ok)
    }

    /// The bytes so far.
    pub fn size(&self) -> usize {
        self.len
    }

    pub fn is_truncated(&self) -> bool {
        self.flags & Header::TRUNCATED != 0
    }

    /// The owner's name as it is, or would be, written.
    pub fn spelling<'s>(&'s self, owner: Owner<'s>) -> &'s [u8] {
        match owner {
            Owner::Question(len) => &self.out[HEADER_LEN + self.question_name_len - len..][..len],
            Owner::Name(name) => name,
        }
    }

    /// Writes a record set, whole or not at all. Each item of `data` is one record's valid, uncompressed data.
    #[inline]
    pub fn records<'d>(
        &mut self,
        section: Section,
        owner: Owner<'_>,
        rtype: Rtype,
        ttl: u32,
        data: impl IntoIterator<Item = &'d [u8]>,
    ) -> Result<(), Full> {
        let before = (self.len, self.counts);
        for data in data {
            if self.record(owner, rtype, ttl, data).is_err() {
                (self.len, self.counts) = before;
                while self.endings_len > 0 && usize::from(self.endings[self.endings_len - 1].0) >= self.len {
                    self.endings_len -= 1;
                }
                return Err(Full);
            }
            self.counts[section as usize] += 1;
        }
        Ok(())
    }

    /// Adds the OPT record if the query had one, and returns the reply's length. `scope` goes in the client subnet.
    #[inline]
    pub fn finish(self, rcode: Rcode, scope: u8) -> usize {
        self.finish_with(rcode, scope, None)
    }

    /// As [`Reply::finish`], with as much as fits of an Extended DNS Error's code and text (RFC 8914).
    #[inline]
    pub fn finish_with(mut self, rcode: Rcode, scope: u8, error: Option<(u16, &str)>) -> usize {
        if let Some(edns) = self.edns {
            let room = self.limit.saturating_sub(self.len);
            let options_at = self.len + OPT_LEN;
            self.opt(edns, rcode, scope);
            if let Some(((code, text), room)) = error.zip(room.checked_sub(6)) {
                let text = &text.as_bytes()[..text.floor_char_boundary(room)];
                self.put_reserved(
                    [OPTION_EXTENDED_ERROR, 2 + text.len() as u16, code].map(u16::to_be_bytes).as_flattened(),
                );
                self.put_reserved(text);
                self.out[options_at - 2..options_at].copy_from_slice(&((self.len - options_at) as u16).to_be_bytes());
            }
        }
        let flags = self.flags | rcode as u16 & 0xf;
        let words = [flags, u16::from(self.question_name_len > 0), self.counts[0], self.counts[1], self.counts[2]];
        self.out[2..HEADER_LEN].copy_from_slice(words.map(u16::to_be_bytes).as_flattened());
        self.len
    }

    #[inline]
    fn opt(&mut self, edns: Edns, rcode: Rcode, scope: u8) {
        let options_len = (self.out.len() - self.limit - OPT_LEN) as u8;
        let [size_high, size_low] = (MAX_UDP_LEN as u16).to_be_bytes();
        let flags = u8::from(edns.dnssec_ok) << 7;
        self.put_reserved(&[
            0,
            0,
            Rtype::OPT.0 as u8,
            size_high,
            size_low,
            rcode as u8 >> 4,
            0,
            flags,
            0,
            0,
            options_len,
        ]);
        if let Some(subnet) = edns.subnet {
            subnet.write(scope, |part| self.put_reserved(part));
        }
        if edns.wants_nsid {
            self.put_reserved(&[0, OPTION_NSID as u8, 0, self.nsid.len() as u8]);
            self.put_reserved(self.nsid);
        }
        if let Some(cookie) = self.cookie {
            self.put_reserved(&[0, OPTION_COOKIE as u8, 0, cookie.len() as u8]);
            self.put_reserved(cookie);
        }
        self.counts[Section::Additional as usize] += 1;
    }

    #[inline]
    fn record(&mut self, owner: Owner<'_>, rtype: Rtype, ttl: u32, data: &[u8]) -> Result<(), Full> {
        match owner {
            Owner::Question(1) => self.put(name::ROOT)?,
            Owner::Question(len) => self.pointer(HEADER_LEN + self.question_name_len - len)?,
            Owner::Name(name) => self.name(name)?,
        }
        let fixed = [rtype.0, CLASS_IN, (ttl >> 16) as u16, ttl as u16, data.len() as u16];
        self.put(fixed.map(u16::to_be_bytes).as_flattened())?;
        // Only the types of RFC 1035 may have their names compressed (RFC 3597, section 4).
        match rtype {
            Rtype::NS | Rtype::CNAME | Rtype::PTR => self.compressed(data, 0, 1),
            Rtype::MX => self.compressed(data, 2, 1),
            Rtype::SOA => self.compressed(data, 0, 2),
            _ => self.put(data),
        }
    }

    /// Writes data in which `names` names follow `lead` other bytes, and corrects the length before it.
    fn compressed(&mut self, mut data: &[u8], lead: usize, names: usize) -> Result<(), Full> {
        let start = self.len;
        self.put(data.split_off(..lead).ok_or(Full)?)?;
        for _ in 0..names {
            let len = name::measure(data).ok_or(Full)?;
            self.name(data.split_off(..len).ok_or(Full)?)?;
        }
        self.put(data)?;
        let len = (self.len - start) as u16;
        self.out[start - 2..start].copy_from_slice(&len.to_be_bytes());
        Ok(())
    }

    /// Matching is exact, so that a name keeps the case that its zone gave it.
    fn name(&mut self, name: &[u8]) -> Result<(), Full> {
        self.index_question();
        let known = self.endings_len;
        for ending in name::suffixes(name).take_while(|ending| ending.len() > 1) {
            let same = |&&(at, len): &&(u16, u8)| usize::from(len) == ending.len() && self.spells(at.into(), ending);
            if let Some(&(at, _)) = self.endings[..known].iter().find(same) {
                return self.pointer(at.into());
            }
            self.remember(self.len, ending.len());
            self.put(&ending[..=usize::from(ending[0])])?;
        }
        self.put(name::ROOT)
    }

    /// Most replies have no name but the question's, so this waits until one does.
    fn index_question(&mut self) {
        if std::mem::replace(&mut self.question_indexed, true) {
            return;
        }
        let mut at = HEADER_LEN;
        let end = HEADER_LEN + self.question_name_len;
        while end - at > 1 {
            self.remember(at, end - at);
            at += 1 + usize::from(self.out[at]);
        }
    }

    fn remember(&mut self, at: usize, len: usize) {
        if at <= usize::from(!POINTER) && self.endings_len < MAX_ENDINGS {
            self.endings[self.endings_len] = (at as u16, len as u8);
            self.endings_len += 1;
        }
    }

    /// Whether the name written at `at` is `name`.
    fn spells(&self, mut at: usize, mut name: &[u8]) -> bool {
        loop {
            match self.out[at] {
                0 => return name == name::ROOT,
                high @ 0xc0.. => at = usize::from(u16::from_be_bytes([high, self.out[at + 1]]) & !POINTER),
                len => {
                    let label = &self.out[at..=at + usize::from(len)];
                    let Some(rest) = name.strip_prefix(label) else { return false };
                    name = rest;
                    at += label.len();
                }
            }
        }
    }

    #[inline]
    fn pointer(&mut self, to: usize) -> Result<(), Full> {
        self.put(&(POINTER | to as u16).to_be_bytes())
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Full> {
        if self.len + bytes.len() > self.limit {
            return Err(Full);
        }
        self.put_reserved(bytes);
        Ok(())
    }

    #[inline]
    fn put_reserved(&mut self, bytes: &[u8]) {
        self.out[self.len..self.len + bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }
}
