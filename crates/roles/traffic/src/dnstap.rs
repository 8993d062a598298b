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
/// For connecting, and for each read and write.
const PATIENCE: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_secs(1);
const MAX_CONTROL_BYTES: usize = 512;
/// dnstap's types of query to an authority and to a resolver. That of each reply is one more.
const KINDS: [u32; 2] = [1, 5];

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

    /// With the handshake of Frame Streams.
    fn connect(&self) -> io::Result<Box<dyn Channel>> {
        let mut stream: Box<dyn Channel> = match self {
            Self::Unix(path) => {
                let stream = UnixStream::connect(path)?;
                stream.set_read_timeout(Some(PATIENCE)).and(stream.set_write_timeout(Some(PATIENCE)))?;
                Box::new(stream)
            }
            Self::Tcp(address) => {
                let stream = TcpStream::connect_timeout(address, PATIENCE)?;
                stream.set_read_timeout(Some(PATIENCE)).and(stream.set_write_timeout(Some(PATIENCE)))?;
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

fn read_control(stream: &mut impl Read) -> io::Result<Option<u8>> {
    let mut head = [0; 8];
    let mut frame = [0; MAX_CONTROL_BYTES];
    stream.read_exact(&mut head)?;
    let Some(frame) = usize::try_from(u64::from_be_bytes(head)).ok().and_then(|len| frame.get_mut(..len)) else {
        return Ok(None);
    };
    stream.read_exact(frame).map(|()| frame.get(3).copied())
}

/// Dropping it sends what is left.
pub struct Sender {
    /// Exchanges that the collector did not get.
    pub lost: Arc<AtomicU64>,
    thread: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Sender {
    /// The taps are the authority's and the resolver's.
    pub fn start(collector: &Collector, taps: [Tap; 2], node: &str) -> io::Result<Self> {
        let lost = Arc::<AtomicU64>::default();
        let (stop, stopped) = mpsc::channel();
        let sending = Sending { collector: collector.clone(), taps, node: node.into(), lost: lost.clone() };
        let thread = std::thread::Builder::new().name("dnstap".into()).spawn(move || sending.run(&stopped))?;
        Ok(Self { lost, thread: Some((stop, thread)) })
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

struct Sending {
    collector: Collector,
    taps: [Tap; 2],
    node: String,
    lost: Arc<AtomicU64>,
}

impl Sending {
    fn run(mut self, stopped: &mpsc::Receiver<()>) {
        let mut stream = None;
        let mut tried = None::<Instant>;
        let mut has_warned = false;
        let mut frames = Vec::new();
        let mut unsent = 0;
        let mut is_last = false;
        while !is_last {
            is_last = stopped.recv_timeout(TICK) != Err(RecvTimeoutError::Timeout);
            let mut result = Ok(());
            if stream.is_none() && tried.is_none_or(|tried| tried.elapsed() >= RETRY_AFTER) {
                result =
                    self.collector.connect().map(|connected| (stream, has_warned) = (Some(connected), false)).map(drop);
                tried = Some(Instant::now());
            }
            let mut count = 0;
            frames.clear();
            for (tap, kind) in self.taps.iter_mut().zip(KINDS) {
                tap.drain(|copied| {
                    count += 1;
                    stream.iter().for_each(|_| add(&copied, kind, &self.node, &mut frames));
                });
            }
            if let Err(error) = stream.as_mut().map_or(result, |stream| stream.write_all(&frames)) {
                stream = None;
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!("cannot send dnstap, and will keep trying: {}", input::cause(&error));
                }
            }
            unsent += if stream.is_none() { count } else { 0 };
            self.lost.store(unsent + self.taps.iter().map(Tap::dropped).sum::<u64>(), Relaxed);
        }
        if let Some(mut stream) = stream {
            let _ = stream.write_all(&control_frame(STOP)).and_then(|()| read_control(&mut stream));
        }
    }
}

fn add(copied: &Copied<'_>, kind: u32, node: &str, frames: &mut Vec<u8>) {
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
