//! A web server for checks to reach, which records what they send.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use rustls::{HandshakeKind, ServerConfig, ServerConnection, StreamOwned};

use super::ports;

pub const HEALTHY: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
pub const FAILING: &str = "HTTP/1.1 503 Unavailable\r\nContent-Length: 2\r\n\r\nok";

pub struct Web {
    pub port: u16,
    reply: Arc<Mutex<String>>,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Web {
    /// Listens on 127.0.0.1. An empty `reply` is never sent, and the connection is left open.
    pub fn start(reply: &str, tls: Option<ServerConfig>) -> Self {
        let listener = ports::listener();
        let tls = tls.map(Arc::new);
        let web = Self {
            port: listener.local_addr().unwrap().port(),
            reply: Arc::new(Mutex::new(reply.into())),
            requests: Arc::default(),
        };
        let reply = web.reply.clone();
        let requests = web.requests.clone();
        std::thread::spawn(move || {
            let mut held = Vec::new();
            for stream in listener.incoming().flatten() {
                let reply = reply.lock().unwrap().clone();
                let request = match &tls {
                    None => answer(&mut &stream, &reply),
                    Some(tls) => {
                        let mut stream = StreamOwned::new(ServerConnection::new(tls.clone()).unwrap(), &stream);
                        let request = answer(&mut stream, &reply);
                        let full = stream.conn.handshake_kind() != Some(HandshakeKind::Resumed);
                        request.map(|request| format!("{request}sni={:?} full={full}", stream.conn.server_name()))
                    }
                };
                requests.lock().unwrap().extend(request);
                held.extend(reply.is_empty().then_some(stream));
            }
        });
        web
    }

    pub fn set_reply(&self, reply: &str) {
        *self.reply.lock().unwrap() = reply.into();
    }

    /// The heads of the requests so far that hold `text`.
    pub fn requests(&self, text: &str) -> Vec<String> {
        self.requests.lock().unwrap().iter().filter(|request| request.contains(text)).cloned().collect()
    }
}

pub fn answer(stream: &mut (impl Read + Write), reply: &str) -> Option<String> {
    let lines = BufReader::new(&mut *stream).lines().map_while(Result::ok);
    let head: String = lines.take_while(|line| !line.is_empty()).map(|line| line + "\n").collect();
    let _ = stream.write_all(reply.as_bytes()).and_then(|()| stream.flush());
    (!head.is_empty()).then_some(head)
}

/// Sends `METHOD /path`, and returns the whole reply.
pub fn request(server: SocketAddr, line: &str) -> String {
    let mut stream = super::dns::connect(server);
    let mut reply = String::new();
    write!(stream, "{line} HTTP/1.1\r\nHost: {server}\r\nConnection: close\r\n\r\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply
}
