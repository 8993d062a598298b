//! A client that sends dynamic updates over UDP, signed with TSIG.

use std::collections::HashSet;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, ensure};
use tempfile::NamedTempFile;
use transfer::tsig::{Algorithm, Key, Session};
use wire::message::append;
use wire::{CLASS_ANY, CLASS_IN, Header, Name, Rcode, Rtype, Section};

use super::ZONE;

/// The key `bench`, whose secret is 24 zero bytes.
pub const SECRET: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
/// Knot 3.2 now and then leaves an update in its queue until another comes. So the last one is sent again after a silence of
/// this long, and four times the server's last wait.
const LEAST_SILENCE: Duration = Duration::from_millis(20);

/// The file from which Waypost reads the key.
pub struct SecretFile(NamedTempFile);

impl SecretFile {
    pub fn write() -> anyhow::Result<Self> {
        let file = NamedTempFile::new()?;
        std::fs::write(&file, SECRET)?;
        Ok(Self(file))
    }

    /// What ends the zone's table in Waypost's configuration, to let the key update it.
    pub fn grant(&self) -> String {
        format!("update = 'bench'\n[tsig.bench]\nsecret_file = '{}'\n", self.0.path().display())
    }
}

pub struct Updater {
    socket: UdpSocket,
    key: Arc<Key>,
    hosts: u32,
    rng: fastrand::Rng,
    sent: u32,
    /// The IDs of the updates that have had no reply.
    outstanding: HashSet<[u8; 2]>,
    last_message: Vec<u8>,
    /// How long the last reply was waited for.
    last_wait: Duration,
}

impl Updater {
    /// The zone has so many `hosts`.
    pub fn new(server: SocketAddr, hosts: u32) -> anyhow::Result<Self> {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.connect(server)?;
        let (_, algorithm) =
            Algorithm::named().into_iter().find(|(name, _)| *name == "hmac-sha256").context("no SHA-256")?;
        let key = Key::new(Name::parse("bench")?, algorithm, &[0; 24]).into();
        Ok(Self {
            socket,
            key,
            hosts,
            rng: fastrand::Rng::with_seed(1),
            sent: 0,
            outstanding: HashSet::new(),
            last_message: Vec::new(),
            last_wait: Duration::from_secs(1),
        })
    }

    /// Every second update replaces a random host's address, and the others add a name beside a random host.
    fn send(&mut self) -> anyhow::Result<()> {
        self.sent += 1;
        let host = self.rng.u32(..self.hosts);
        let is_new = self.sent.is_multiple_of(2);
        let owner = Name::parse(&if is_new {
            format!("host{host}-{}.{ZONE}", self.sent)
        } else {
            format!("host{host}.{ZONE}")
        })?;
        let query = ask::Query::new(Name::parse(ZONE)?.wire(), Rtype::SOA, None).with_flags(Header::UPDATE);
        let id = (self.sent as u16).to_be_bytes();
        let mut message = [&id, &query.bytes()[2..]].concat();
        if !is_new {
            append(&mut message, Section::Authority, owner.wire(), Rtype::A, CLASS_ANY, &[]);
        }
        append(
            &mut message,
            Section::Authority,
            owner.wire(),
            Rtype::A,
            CLASS_IN,
            &(0x0b00_0000 + self.sent).to_be_bytes(),
        );
        Session::new(self.key.clone()).sign(&mut message, UNIX_EPOCH.elapsed()?.as_secs());
        self.socket.send(&message)?;
        self.outstanding.insert(id);
        self.last_message = message;
        Ok(())
    }

    /// Waits for the reply to one of the outstanding updates.
    fn receive(&mut self) -> anyhow::Result<()> {
        let began = Instant::now();
        let mut silence = LEAST_SILENCE + 4 * self.last_wait;
        let mut reply = [0; 512];
        loop {
            ensure!(began.elapsed() < REPLY_TIMEOUT, "an update has had no reply");
            self.socket.set_read_timeout(Some(silence))?;
            if self.socket.recv(&mut reply).is_err() {
                self.socket.send(&self.last_message)?;
                silence *= 2;
            } else if self.outstanding.remove(&[reply[0], reply[1]]) {
                ensure!(reply[3] & 0xf == 0, "an update got {}", Rcode::text((reply[3] & 0xf).into()));
                self.last_wait = began.elapsed();
                return Ok(());
            }
        }
    }

    /// Returns once the update has been acknowledged.
    pub fn update(&mut self) -> anyhow::Result<()> {
        self.send()?;
        self.receive()
    }

    /// Keeps so many updates under way for a time, and gives how many were acknowledged in a second.
    pub fn rate(&mut self, at_once: usize, time: Duration) -> anyhow::Result<f64> {
        let began = Instant::now();
        let sent_before = self.sent;
        while began.elapsed() < time {
            while self.outstanding.len() < at_once {
                self.send()?;
            }
            self.receive()?;
        }
        while !self.outstanding.is_empty() {
            self.receive()?;
        }
        Ok(f64::from(self.sent - sent_before) / began.elapsed().as_secs_f64())
    }
}
