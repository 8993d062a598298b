//! Messages signed with a shared secret (RFC 8945).

use std::collections::HashMap;
use std::sync::Arc;

use aws_lc_rs::{constant_time, hmac};
use wire::observed::Observed;
use wire::{CLASS_ANY, HEADER_LEN, Name, Rcode, Rtype, Section, name};

/// How far two clocks may differ, in seconds.
const FUDGE: u16 = 300;
/// So many messages in a row of a transfer may be unsigned (section 5.3.1).
const MAX_UNSIGNED: u32 = 99;
/// A record's type, class, TTL and length.
const RECORD_HEADER_LEN: usize = 10;
/// The time, the fudge, the original ID, the error, and the lengths of the MAC and of the other data.
const FIXED_DATA_LEN: usize = 16;
const MAX_ALGORITHM_NAME_LEN: usize = 13;
const MAX_MAC_LEN: usize = 64;
/// The other data is empty, except that BADTIME gives the server's time there.
const MAX_OTHER_LEN: usize = 6;
/// The most that a TSIG record adds to a message.
pub const MAX_LEN: usize =
    name::MAX_LEN + RECORD_HEADER_LEN + MAX_ALGORITHM_NAME_LEN + FIXED_DATA_LEN + MAX_MAC_LEN + MAX_OTHER_LEN;

#[derive(Clone, Copy)]
pub struct Algorithm {
    wire_name: &'static [u8],
    hash: hmac::Algorithm,
}

impl Algorithm {
    /// The algorithms by the names that users write, with the default first.
    pub fn named() -> [(&'static str, Self); 5] {
        [
            ("hmac-sha256", Self { wire_name: b"\x0bhmac-sha256\0", hash: hmac::HMAC_SHA256 }),
            ("hmac-sha512", Self { wire_name: b"\x0bhmac-sha512\0", hash: hmac::HMAC_SHA512 }),
            ("hmac-sha384", Self { wire_name: b"\x0bhmac-sha384\0", hash: hmac::HMAC_SHA384 }),
            ("hmac-sha224", Self { wire_name: b"\x0bhmac-sha224\0", hash: hmac::HMAC_SHA224 }),
            ("hmac-sha1", Self { wire_name: b"\x09hmac-sha1\0", hash: hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY }),
        ]
    }
}

pub struct Key {
    pub name: Name,
    algorithm: &'static [u8],
    secret: hmac::Key,
}

pub type Keys = HashMap<Name, Arc<Key>>;

impl Key {
    pub fn new(name: Name, algorithm: Algorithm, secret: &[u8]) -> Self {
        Self { name, algorithm: algorithm.wire_name, secret: hmac::Key::new(algorithm.hash, secret) }
    }

    fn mac_len(&self) -> usize {
        self.secret.algorithm().digest_algorithm().output_len()
    }
}

/// A TSIG record's error field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Error {
    Signature = 16,
    Key = 17,
    Time = 18,
    Truncation = 22,
}

impl Error {
    const ALL: [Self; 4] = [Self::Signature, Self::Key, Self::Time, Self::Truncation];

    fn cause(self) -> &'static str {
        match self {
            Self::Signature => "the TSIG signature is wrong, so the secrets differ",
            Self::Key => "the TSIG key is not known by that name and algorithm",
            Self::Time => "the TSIG time is off, so the clocks differ",
            Self::Truncation => "the TSIG signature is cut short",
        }
    }
}

/// A TSIG record (section 4.2).
#[derive(Clone)]
struct Tsig {
    key: Name,
    algorithm: Name,
    time: u64,
    fudge: u16,
    mac: Vec<u8>,
    id: u16,
    error: u16,
    other: Vec<u8>,
}

struct Malformed;

impl Tsig {
    /// Takes a message apart into its TSIG record, if it has one, and the message as it was before it was signed.
    fn split(message: &[u8]) -> Result<Option<(Self, Vec<u8>)>, Malformed> {
        let mut reader = Observed::new(message).or(Err(Malformed))?;
        let mut owner = Vec::new();
        let [questions, answers, authorities, additional] = reader.counts.map(usize::from);
        for _ in 0..questions {
            reader.question(&mut Vec::new()).or(Err(Malformed))?;
        }
        for left in (0..answers + authorities + additional).rev() {
            let record = reader.record(false).or(Err(Malformed))?;
            if record.rtype != Rtype::TSIG {
                continue;
            }
            // The record must be the last of the additional section, and end the message.
            if left > 0 || additional == 0 || reader.position() < message.len() {
                return Err(Malformed);
            }
            reader.name_at(record.owner_at, &mut owner).or(Err(Malformed))?;
            let tsig = Self::parse(&owner, record.data).ok_or(Malformed)?;
            let mut unsigned_message = message[..record.owner_at].to_vec();
            unsigned_message[..2].copy_from_slice(&tsig.id.to_be_bytes());
            unsigned_message[10..HEADER_LEN].copy_from_slice(&(additional as u16 - 1).to_be_bytes());
            return Ok(Some((tsig, unsigned_message)));
        }
        Ok(None)
    }

    fn parse(key: &[u8], mut data: &[u8]) -> Option<Self> {
        fn number(data: &mut &[u8], len: usize) -> Option<u64> {
            Some(data.split_off(..len)?.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte)))
        }
        fn counted(data: &mut &[u8]) -> Option<Vec<u8>> {
            let len = number(data, 2)? as usize;
            data.split_off(..len).map(Vec::from)
        }
        let tsig = Self {
            key: Name::from_wire(key),
            algorithm: Name::from_wire(data.split_off(..name::measure(data)?)?),
            time: number(&mut data, 6)?,
            fudge: number(&mut data, 2)? as u16,
            mac: counted(&mut data)?,
            id: number(&mut data, 2)? as u16,
            error: number(&mut data, 2)? as u16,
            other: counted(&mut data)?,
        };
        data.is_empty().then_some(tsig)
    }

    fn timers(&self) -> Vec<u8> {
        [&self.time.to_be_bytes()[2..], &self.fudge.to_be_bytes()].concat()
    }

    fn error_and_other(&self) -> Vec<u8> {
        [&self.error.to_be_bytes()[..], &counted(&self.other)].concat()
    }

    fn append_to(&self, message: &mut Vec<u8>) {
        let data = [self.algorithm.wire(), &self.timers(), &counted(&self.mac), &message[..2], &self.error_and_other()]
            .concat();
        wire::message::append(message, Section::Additional, self.key.wire(), Rtype::TSIG, CLASS_ANY, &data);
    }
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// One request and its replies, at either end. Each signature covers the one before it.
pub struct Session {
    pub key: Arc<Key>,
    /// What the next signature covers so far: the last MAC, and the unsigned messages since.
    since_last: hmac::Context,
    /// How many signatures have been made or checked, starting with the request's.
    signatures: u32,
    /// How many messages have come since the last signature.
    unsigned: u32,
}

/// A request that is not believed.
pub struct Rejection {
    pub rcode: Rcode,
    pub cause: &'static str,
    /// Absent if the request's record was malformed.
    record: Option<Box<ErrorRecord>>,
}

/// The TSIG record that tells the other end why its request was rejected.
struct ErrorRecord {
    tsig: Tsig,
    /// The record is signed only if the request's signature was right (section 5.3.2).
    signed_by: Option<Session>,
}

impl Rejection {
    /// Appends the TSIG record that the reply should have, if any.
    pub fn finish(self, reply: &mut Vec<u8>) {
        let Some(record) = self.record else { return };
        let ErrorRecord { tsig, signed_by } = *record;
        match signed_by {
            Some(mut session) => session.append_signed(reply, tsig),
            None => tsig.append_to(reply),
        }
    }
}

impl Session {
    pub fn new(key: Arc<Key>) -> Self {
        Self { since_last: hmac::Context::with_key(&key.secret), key, signatures: 0, unsigned: 0 }
    }

    /// Checks a request that has a TSIG record, in the order of section 5.2.
    pub fn accept(request: &[u8], keys: &Keys, now: u64) -> Result<Self, Rejection> {
        let malformed = || Rejection { rcode: Rcode::FormErr, cause: "the TSIG record is malformed", record: None };
        let (tsig, unsigned_message) = Tsig::split(request).ok().flatten().ok_or_else(malformed)?;
        let reject = |error: Error, signed_by| {
            let other = if error == Error::Time { now.to_be_bytes()[2..].into() } else { Vec::new() };
            let tsig = Tsig { mac: Vec::new(), error: error as u16, other, ..tsig.clone() };
            Rejection {
                rcode: Rcode::NotAuth,
                cause: error.cause(),
                record: Some(Box::new(ErrorRecord { tsig, signed_by })),
            }
        };
        let key = keys.get(&tsig.key).filter(|key| key.algorithm == tsig.algorithm.wire());
        let mut session = Self::new(key.ok_or_else(|| reject(Error::Key, None))?.clone());
        // A MAC may be cut to half its length, but not below 10 bytes (section 5.2.2.1).
        let full_len = session.key.mac_len();
        if !((full_len / 2).max(10)..=full_len).contains(&tsig.mac.len()) {
            return Err(malformed());
        }
        match session.check(&unsigned_message, &tsig, now) {
            Ok(()) => Ok(session),
            Err(error) => Err(reject(error, (error != Error::Signature).then_some(session))),
        }
    }

    pub fn sign(&mut self, message: &mut Vec<u8>, time: u64) {
        let key = self.key.name.clone();
        let algorithm = Name::from_wire(self.key.algorithm);
        self.append_signed(
            message,
            Tsig { key, algorithm, time, fudge: FUDGE, mac: Vec::new(), id: 0, error: 0, other: Vec::new() },
        );
    }

    /// What signing adds to a message.
    pub fn record_len(&self) -> usize {
        self.key.name.wire().len() + RECORD_HEADER_LEN + self.key.algorithm.len() + FIXED_DATA_LEN + self.key.mac_len()
    }

    /// Checks the next reply. What it holds is vouched for only once [`Session::is_settled`].
    pub fn verify(&mut self, reply: &[u8], now: u64) -> Result<(), String> {
        let Some((tsig, unsigned_message)) = Tsig::split(reply).or(Err("its reply is malformed"))? else {
            self.since_last.update(reply);
            self.unsigned += 1;
            // The request and the first reply must be signed.
            let is_allowed = self.signatures > 1 && self.unsigned <= MAX_UNSIGNED;
            return if is_allowed { Ok(()) } else { Err("its reply lacks a TSIG signature".into()) };
        };
        if let Some(error) = Error::ALL.into_iter().find(|error| *error as u16 == tsig.error) {
            return Err(format!("it says that {}", error.cause()));
        } else if tsig.key != self.key.name || tsig.algorithm.wire() != self.key.algorithm {
            return Err("its reply is signed with another TSIG key".into());
        }
        self.check(&unsigned_message, &tsig, now).map_err(|error| error.cause().into())
    }

    /// Whether the last message was signed.
    pub fn is_settled(&self) -> bool {
        self.unsigned == 0
    }

    fn check(&mut self, unsigned_message: &[u8], tsig: &Tsig, now: u64) -> Result<(), Error> {
        let mac = self.mac(unsigned_message, tsig);
        self.since_last.update(&counted(&tsig.mac));
        let expected = mac.as_ref().get(..tsig.mac.len()).ok_or(Error::Signature)?;
        constant_time::verify_slices_are_equal(expected, &tsig.mac).or(Err(Error::Signature))?;
        if now.abs_diff(tsig.time) > u64::from(tsig.fudge) {
            Err(Error::Time)
        } else if expected.len() < mac.as_ref().len() {
            Err(Error::Truncation)
        } else {
            Ok(())
        }
    }

    fn append_signed(&mut self, message: &mut Vec<u8>, mut tsig: Tsig) {
        tsig.mac = self.mac(message, &tsig).as_ref().into();
        self.since_last.update(&counted(&tsig.mac));
        tsig.append_to(message);
    }

    /// Computes the next MAC. The request's and the first reply's cover all the record's variables, and later ones only
    /// its timers (section 5.3.1).
    fn mac(&mut self, unsigned_message: &[u8], tsig: &Tsig) -> hmac::Tag {
        let mut covered = std::mem::replace(&mut self.since_last, hmac::Context::with_key(&self.key.secret));
        covered.update(unsigned_message);
        covered.update(&match self.signatures {
            0 | 1 => [
                tsig.key.wire(),
                &CLASS_ANY.to_be_bytes(),
                &[0; 4],
                tsig.algorithm.wire(),
                &tsig.timers(),
                &tsig.error_and_other(),
            ]
            .concat(),
            _ => tsig.timers(),
        });
        self.signatures += 1;
        self.unsigned = 0;
        covered.sign()
    }
}
