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
/// The most that a TSIG record adds to a message.
pub const MAX_LEN: usize = name::MAX_LEN + 10 + 13 + 16 + 64 + 6;

#[derive(Clone, Copy)]
pub struct Algorithm(&'static [u8], hmac::Algorithm);

impl Algorithm {
    /// The default first.
    pub fn named() -> [(&'static str, Self); 5] {
        [
            ("hmac-sha256", Self(b"\x0bhmac-sha256\0", hmac::HMAC_SHA256)),
            ("hmac-sha512", Self(b"\x0bhmac-sha512\0", hmac::HMAC_SHA512)),
            ("hmac-sha384", Self(b"\x0bhmac-sha384\0", hmac::HMAC_SHA384)),
            ("hmac-sha224", Self(b"\x0bhmac-sha224\0", hmac::HMAC_SHA224)),
            ("hmac-sha1", Self(b"\x09hmac-sha1\0", hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY)),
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
    pub fn new(name: Name, Algorithm(algorithm, hash): Algorithm, secret: &[u8]) -> Self {
        Self { name, algorithm, secret: hmac::Key::new(hash, secret) }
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
    /// With the message as it was before it was signed.
    fn split(message: &[u8]) -> Result<Option<(Self, Vec<u8>)>, Malformed> {
        let mut reader = Observed::new(message).or(Err(Malformed))?;
        let mut owner = Vec::new();
        let [questions, answers, authorities, additional] = reader.counts.map(usize::from);
        (0..questions).try_for_each(|_| reader.question(&mut Vec::new()).map(drop)).or(Err(Malformed))?;
        for left in (0..answers + authorities + additional).rev() {
            let record = reader.record(false).or(Err(Malformed))?;
            if record.rtype != Rtype::TSIG {
                continue;
            } else if left > 0 || additional == 0 || reader.position() < message.len() {
                return Err(Malformed);
            }
            reader.name_at(record.owner_at, &mut owner).or(Err(Malformed))?;
            let tsig = Self::parse(&owner, record.data).ok_or(Malformed)?;
            let mut bare = message[..record.owner_at].to_vec();
            bare[..2].copy_from_slice(&tsig.id.to_be_bytes());
            bare[10..HEADER_LEN].copy_from_slice(&(additional as u16 - 1).to_be_bytes());
            return Ok(Some((tsig, bare)));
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

    fn tail(&self) -> Vec<u8> {
        [&self.error.to_be_bytes()[..], &counted(&self.other)].concat()
    }

    fn append_to(&self, message: &mut Vec<u8>) {
        let data = [self.algorithm.wire(), &self.timers(), &counted(&self.mac), &message[..2], &self.tail()].concat();
        wire::message::append(message, Section::Additional, (self.key.wire(), Rtype::TSIG, CLASS_ANY), &data);
    }
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// One request and its replies, at either end. Each signature covers the one before it.
pub struct Session {
    pub key: Arc<Key>,
    since_last: hmac::Context,
    signatures: u32,
    unsigned: u32,
}

/// A request that is not believed.
pub struct Rejection {
    pub rcode: Rcode,
    pub cause: &'static str,
    /// The record for the reply, which is signed only if the request's signature was right.
    record: Option<Box<(Tsig, Option<Session>)>>,
}

impl Rejection {
    pub fn finish(self, reply: &mut Vec<u8>) {
        match self.record.map(|record| *record) {
            Some((tsig, Some(mut session))) => session.seal(reply, tsig),
            Some((tsig, None)) => tsig.append_to(reply),
            None => {}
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
        let (tsig, bare) = Tsig::split(request).ok().flatten().ok_or_else(malformed)?;
        let reject = |error: Error, session| {
            let other = if error == Error::Time { now.to_be_bytes()[2..].into() } else { Vec::new() };
            let tsig = Tsig { mac: Vec::new(), error: error as u16, other, ..tsig.clone() };
            Rejection { rcode: Rcode::NotAuth, cause: error.cause(), record: Some((tsig, session).into()) }
        };
        let key = keys.get(&tsig.key).filter(|key| key.algorithm == tsig.algorithm.wire());
        let mut session = Self::new(key.ok_or_else(|| reject(Error::Key, None))?.clone());
        if !((session.key.mac_len() / 2).max(10)..=session.key.mac_len()).contains(&tsig.mac.len()) {
            return Err(malformed());
        }
        match session.check(&bare, &tsig, now) {
            Ok(()) => Ok(session),
            Err(error) => Err(reject(error, (error != Error::Signature).then_some(session))),
        }
    }

    pub fn sign(&mut self, message: &mut Vec<u8>, time: u64) {
        let key = self.key.name.clone();
        let algorithm = Name::from_wire(self.key.algorithm);
        self.seal(
            message,
            Tsig { key, algorithm, time, fudge: FUDGE, mac: Vec::new(), id: 0, error: 0, other: Vec::new() },
        );
    }

    /// What signing adds to a message.
    pub fn record_len(&self) -> usize {
        self.key.name.wire().len() + 10 + self.key.algorithm.len() + 16 + self.key.mac_len()
    }

    /// Checks the next reply. What it holds is vouched for only once [`Session::is_settled`].
    pub fn verify(&mut self, reply: &[u8], now: u64) -> Result<(), String> {
        let Some((tsig, bare)) = Tsig::split(reply).or(Err("its reply is malformed"))? else {
            self.since_last.update(reply);
            self.unsigned += 1;
            let is_allowed = self.signatures > 1 && self.unsigned <= MAX_UNSIGNED;
            return is_allowed.then_some(()).ok_or("its reply lacks a TSIG signature".into());
        };
        if let Some(error) = Error::ALL.into_iter().find(|error| *error as u16 == tsig.error) {
            return Err(format!("it says that {}", error.cause()));
        } else if tsig.key != self.key.name || tsig.algorithm.wire() != self.key.algorithm {
            return Err("its reply is signed with another TSIG key".into());
        }
        self.check(&bare, &tsig, now).map_err(|error| error.cause().into())
    }

    /// Whether the last message was signed.
    pub fn is_settled(&self) -> bool {
        self.unsigned == 0
    }

    fn check(&mut self, bare: &[u8], tsig: &Tsig, now: u64) -> Result<(), Error> {
        let mac = self.mac(bare, tsig);
        self.since_last.update(&counted(&tsig.mac));
        let own = mac.as_ref().get(..tsig.mac.len()).ok_or(Error::Signature)?;
        constant_time::verify_slices_are_equal(own, &tsig.mac).or(Err(Error::Signature))?;
        match now.abs_diff(tsig.time) <= tsig.fudge.into() {
            false => Err(Error::Time),
            true if own.len() < mac.as_ref().len() => Err(Error::Truncation),
            true => Ok(()),
        }
    }

    fn seal(&mut self, message: &mut Vec<u8>, mut tsig: Tsig) {
        tsig.mac = self.mac(message, &tsig).as_ref().into();
        self.since_last.update(&counted(&tsig.mac));
        tsig.append_to(message);
    }

    /// After the first reply, only the timers are covered.
    fn mac(&mut self, bare: &[u8], tsig: &Tsig) -> hmac::Tag {
        let mut covered = std::mem::replace(&mut self.since_last, hmac::Context::with_key(&self.key.secret));
        covered.update(bare);
        covered.update(&match self.signatures {
            0 | 1 => [
                tsig.key.wire(),
                &CLASS_ANY.to_be_bytes(),
                &[0; 4],
                tsig.algorithm.wire(),
                &tsig.timers(),
                &tsig.tail(),
            ]
            .concat(),
            _ => tsig.timers(),
        });
        self.signatures += 1;
        self.unsigned = 0;
        covered.sign()
    }
}
