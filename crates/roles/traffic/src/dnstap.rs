//! `[dnstap]`: each query and reply of the node's listeners, sent to a collector. Answers never wait for it.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use capture::dnstap::{ACCEPT, Dnstap, READY, START, STOP, Tapped, control_frame};
use input::{Problems, Table};
use listen::{Copied, Tap};

const TICK: Duration = Duration::from_millis(10);
/// The limit for connecting, and for each read and write.
const TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_secs(1);
const MAX_CONTROL_BYTES: usize = 512;
/// dnstap's message types for queries. The type of each reply is one more.
const AUTH_QUERY: u32 = 1;
const CLIENT_QUERY: u32 = 5;

#[derive(Clone, PartialEq, Eq)]
pub enum Collector {
    Unix(PathBuf),
    Tcp(SocketAddr),
}

trait Channel: Read + Write {}
impl<T: Read + Write> Channel for T {}

impl Collector {
    pub fn read(mut table: Table, problems: &mut Problems) -> Option<Self> {
        let collector = match (table.take("socket"), table.take("address")) {
            (Some(value), None) => value.path(problems).map(Self::Unix),
            (None, Some(value)) => {
                value.parsed("an IP address with a port", problems, |text| text.parse().ok()).map(Self::Tcp)
            }
            _ => {
                let example = "socket = \"dnstap.sock\" or address = \"127.0.0.1:6000\"";
                problems.error(&table.place, format!("[dnstap] needs one collector, as in {example}"));
                None
            }
        };
        table.finish("[dnstap]", problems);
        collector
    }

    /// Connects, and makes the handshake of Frame Streams.
    fn connect(&self) -> io::Result<Box<dyn Channel>> {
        let mut stream: Box<dyn Channel> = match self {
            Self::Unix(path) => {
                let stream = UnixStream::connect(path)?;
                stream.set_read_timeout(Some(TIMEOUT)).and(stream.set_write_timeout(Some(TIMEOUT)))?;
                Box::new(stream)
            }
            Self::Tcp(address) => {
                let stream = TcpStream::connect_timeout(address, TIMEOUT)?;
                stream.set_read_timeout(Some(TIMEOUT)).and(stream.set_write_timeout(Some(TIMEOUT)))?;
                Box::new(stream)
            }
        };
        stream.write_all(&control_frame(READY))?;
        if read_control(&mut stream)? != Some(ACCEPT) {
            return Err(io::Error::other("it does not speak Frame Streams"));
        }
        stream.write_all(&control_frame(START)).map(|()| stream)
    }
}

/// Reads a control frame, and gives its type if it is one.
fn read_control(stream: &mut impl Read) -> io::Result<Option<u8>> {
    let mut head = [0; 8];
    let mut frame = [0; MAX_CONTROL_BYTES];
    stream.read_exact(&mut head)?;
    let Some(frame) = usize::try_from(u64::from_be_bytes(head)).ok().and_then(|len| frame.get_mut(..len)) else {
        return Ok(None);
    };
    stream.read_exact(frame).map(|()| frame.get(3).copied())
}

/// Where the exchanges of each DNS role are copied to.
pub struct Taps {
    pub authority: Tap,
    pub resolver: Tap,
}

/// The thread that sends to the collector. Dropping this sends what is left.
pub struct Sender {
    /// Exchanges that the collector did not get.
    pub lost: Arc<AtomicU64>,
    /// Dropping this tells the thread to stop.
    stop: Option<mpsc::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Sender {
    pub fn start(collector: &Collector, taps: Taps, node: &str) -> io::Result<Self> {
        let lost = Arc::<AtomicU64>::default();
        let (stop, stopped) = mpsc::channel();
        let sending = Sending { collector: collector.clone(), taps, node: node.into(), lost: lost.clone() };
        let thread = net::Supervisor::of_process().thread("dnstap", move || sending.run(&stopped))?;
        Ok(Self { lost, stop: Some(stop), thread: Some(thread) })
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.stop = None;
        if let Some(thread) = self.thread.take() {
            // The supervisor has caught and reported any panic of the thread.
            let _ = thread.join();
        }
    }
}

struct Sending {
    collector: Collector,
    taps: Taps,
    node: String,
    lost: Arc<AtomicU64>,
}

impl Sending {
    fn run(mut self, stopped: &mpsc::Receiver<()>) {
        let mut connection = Connection::default();
        let mut frames = Vec::new();
        let mut unsent = 0;
        let mut is_stopping = false;
        while !is_stopping {
            is_stopping = stopped.recv_timeout(TICK) != Err(RecvTimeoutError::Timeout);
            connection.open_if_due(&self.collector);
            let mut exchanges = 0;
            frames.clear();
            // The taps are drained even without a collector, so that it gets nothing stale when it returns.
            for (tap, kind) in [(&mut self.taps.authority, AUTH_QUERY), (&mut self.taps.resolver, CLIENT_QUERY)] {
                tap.drain(|copied| {
                    exchanges += 1;
                    if connection.is_open() {
                        write_frames(&copied, kind, &self.node, &mut frames);
                    }
                });
            }
            connection.send(&frames);
            if !connection.is_open() {
                unsent += exchanges;
            }
            self.lost.store(unsent + self.taps.authority.dropped() + self.taps.resolver.dropped(), Relaxed);
        }
        connection.close();
    }
}

/// The connection to the collector, which is made again whenever it fails.
#[derive(Default)]
struct Connection {
    stream: Option<Box<dyn Channel>>,
    last_attempt: Option<Instant>,
    /// One outage gets one warning.
    has_warned: bool,
}

impl Connection {
    fn is_open(&self) -> bool {
        self.stream.is_some()
    }

    fn open_if_due(&mut self, collector: &Collector) {
        if self.is_open() || self.last_attempt.is_some_and(|attempt| attempt.elapsed() < RETRY_AFTER) {
            return;
        }
        match collector.connect() {
            Ok(stream) => {
                self.stream = Some(stream);
                self.has_warned = false;
            }
            Err(error) => self.fail(&error),
        }
        self.last_attempt = Some(Instant::now());
    }

    fn send(&mut self, frames: &[u8]) {
        if let Some(stream) = &mut self.stream
            && let Err(error) = stream.write_all(frames)
        {
            self.fail(&error);
        }
    }

    fn fail(&mut self, error: &io::Error) {
        self.stream = None;
        if !self.has_warned {
            self.has_warned = true;
            tracing::warn!("cannot send dnstap, and will keep trying: {}", input::cause(error));
        }
    }

    fn close(self) {
        if let Some(mut stream) = self.stream {
            // All messages have been written, so a collector that misses the farewell has lost nothing.
            let _ = stream.write_all(&control_frame(STOP)).and_then(|()| read_control(&mut stream));
        }
    }
}

/// Writes a frame for the query, and one for its reply if it had any.
fn write_frames(copied: &Copied<'_>, kind: u32, node: &str, frames: &mut Vec<u8>) {
    let split = |time: u64| (time / 1_000_000_000, (time % 1_000_000_000) as u32);
    let (query_seconds, query_nanoseconds) = split(copied.asked);
    let (response_seconds, response_nanoseconds) = split(copied.answered);
    let (family, client) = match copied.source {
        std::net::IpAddr::V4(address) => (1, address.octets().into()),
        std::net::IpAddr::V6(address) => (2, address.octets().into()),
    };
    let protocol = copied.protocol as u32;
    let client_port = copied.port.into();
    let common =
        Tapped { kind, family, protocol, client, client_port, query_seconds, query_nanoseconds, ..Tapped::default() };
    Dnstap::write(Tapped { query: copied.query.into(), ..common.clone() }, node, frames);
    if !copied.reply.is_empty() {
        let reply =
            Tapped { kind: kind + 1, response: copied.reply.into(), response_seconds, response_nanoseconds, ..common };
        Dnstap::write(reply, node, frames);
    }
}
