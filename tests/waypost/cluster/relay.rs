//! What stands between a node and an outside service: a slow link, or a proxy that can refuse.

use std::io::{BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::edge::world::{Message, Origin, head, response};
use crate::support::dns::connect;
use crate::support::ports;

/// Bytes a second.
pub const MBIT: usize = 125_000;

/// Carries connections to a server at a bounded rate, and counts what it carries.
pub struct SlowLink {
    address: SocketAddr,
    downloaded: Arc<AtomicUsize>,
    connections: Arc<AtomicUsize>,
}

/// In bytes a second.
#[derive(Clone, Copy)]
pub struct Rates {
    pub up: usize,
    pub down: usize,
}

impl SlowLink {
    pub fn to(server: SocketAddr, rates: Rates) -> Self {
        let listener = ports::listener();
        let link =
            Self { address: listener.local_addr().unwrap(), downloaded: Arc::default(), connections: Arc::default() };
        let downloaded = link.downloaded.clone();
        let connections = link.connections.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(server) else { continue };
                connections.fetch_add(1, SeqCst);
                carry(&near, &far, rates.up, Arc::default());
                carry(&far, &near, rates.down, downloaded.clone());
            }
        });
        link
    }

    pub fn table(&self) -> String {
        format!("[cluster]\nnats = 'nats://{}'\n", self.address)
    }

    pub fn downloaded(&self) -> usize {
        self.downloaded.load(SeqCst)
    }

    pub fn connections(&self) -> usize {
        self.connections.load(SeqCst)
    }
}

fn carry(from: &TcpStream, to: &TcpStream, rate: usize, count: Arc<AtomicUsize>) {
    let mut from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        let mut buffer = vec![0; rate / 50];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            std::thread::sleep(Duration::from_secs_f64(length as f64 / rate as f64));
            count.fetch_add(length, SeqCst);
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}

/// How a [`Proxy`] spoils the requests that hold some text, in their target or their body.
#[derive(Clone, Copy)]
pub enum Spoiling {
    /// The request is not passed on. The reply has this status, and an exception with this code.
    Refuse { status: u16, code: u32 },
    /// The reply has status 200, and an exception in the place of its rows.
    FailLate,
}

/// An HTTP proxy before ClickHouse.
pub struct Proxy {
    origin: Origin,
    rule: Arc<Mutex<Option<(&'static str, Spoiling)>>>,
}

impl Proxy {
    pub fn to(server: SocketAddr) -> Self {
        let rule = Arc::<Mutex<Option<(&str, Spoiling)>>>::default();
        let shared = rule.clone();
        let origin = Origin::new(move |request, _| {
            let text = request.word().to_owned() + &String::from_utf8_lossy(&request.body);
            let spoiling = shared.lock().unwrap().filter(|(wanted, _)| text.contains(wanted));
            match spoiling.map(|(_, spoiling)| spoiling) {
                None => pass_on(request, server),
                Some(Spoiling::Refuse { status, code }) => response(status, "", exception(code)),
                // This is as long as nine numbers, so that it can pass for rows.
                Some(Spoiling::FailLate) => response(200, "", format!("{:72}", exception(241))),
            }
        });
        Self { origin, rule }
    }

    pub fn table(&self) -> String {
        format!("[history]\nclickhouse = 'http://{}'\n", self.origin.address)
    }

    pub fn spoil(&self, text: &'static str, spoiling: Spoiling) {
        *self.rule.lock().unwrap() = Some((text, spoiling));
    }

    pub fn mend(&self) {
        *self.rule.lock().unwrap() = None;
    }
}

fn exception(code: u32) -> String {
    format!("Code: {code}. DB::Exception: not today")
}

fn pass_on(request: &Message, server: SocketAddr) -> Vec<u8> {
    let mut stream = connect(server);
    let fields = format!("Host: {server}\nContent-Length: {}", request.body.len());
    stream.write_all(&head(&format!("POST {} HTTP/1.1", request.word()), &fields)).unwrap();
    stream.write_all(&request.body).unwrap();
    let mut input = BufReader::new(stream);
    let reply = Message::read_head(&mut input).unwrap().read_body(&mut input);
    response(reply.word().parse().unwrap(), "", &reply.body)
}
