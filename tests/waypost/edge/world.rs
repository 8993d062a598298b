//! An origin that a test scripts, an edge before it, and a client that shows every byte.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde_json::Value;

use crate::support::dns::connect;
use crate::support::node::{Folder, Process, addresses};
use crate::support::{ports, wait_until};

pub const HOST: &str = "cdn.example.test";
pub const FRESH: &str = "Cache-Control: max-age=600";
/// It has been stale for ten seconds when it arrives.
pub const STALE: &str = "Age: 70\nCache-Control: max-age=60";
pub const MIB: usize = 1 << 20;

/// A request or a response.
#[derive(Clone, Debug)]
pub struct Message {
    pub head: String,
    pub body: Vec<u8>,
    pub is_whole: bool,
}

impl Message {
    pub fn read_head(input: &mut impl BufRead) -> Option<Self> {
        let head: String =
            input.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).map(|line| line + "\n").collect();
        (!head.is_empty()).then_some(Self { head, body: Vec::new(), is_whole: false })
    }

    pub fn read_body(mut self, input: &mut impl BufRead) -> Self {
        let is_chunked = self.field("transfer-encoding") == "chunked";
        let length = self.field("content-length").parse().unwrap_or(0);
        let mut read = || -> Option<()> {
            loop {
                let size =
                    if is_chunked { u64::from_str_radix(&input.lines().next()?.ok()?, 16).ok()? } else { length };
                (input.take(size).read_to_end(&mut self.body).ok()? as u64 == size).then_some(())?;
                if !is_chunked || input.lines().next()?.ok()?.is_empty() && size == 0 {
                    return Some(());
                }
            }
        };
        self.is_whole = read().is_some();
        self
    }

    /// A request's path, or a response's status.
    pub fn word(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    /// Empty if it is absent.
    pub fn field(&self, name: &str) -> &str {
        self.head
            .lines()
            .filter_map(|line| line.split_once(':'))
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map_or("", |(_, value)| value.trim())
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub fn is_hit(&self) -> bool {
        self.field("cache-status").contains("; hit")
    }
}

/// `fields` has one a line.
pub fn head(first: &str, fields: &str) -> Vec<u8> {
    [first]
        .into_iter()
        .chain(fields.lines().filter(|line| !line.is_empty()))
        .chain([""])
        .flat_map(|line| [line, "\r\n"])
        .collect::<String>()
        .into()
}

pub fn response(status: u16, fields: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    [&head(&format!("HTTP/1.1 {status} X"), &format!("Content-Length: {}\n{fields}", body.len()))[..], body].concat()
}

/// What a file server says: it obeys `If-None-Match` and `Range`.
pub fn file(request: &Message, fields: &str, tag: &str, body: &[u8]) -> Vec<u8> {
    let fields = format!("{fields}\nETag: \"{tag}\"");
    let length = body.len();
    if request.field("if-none-match") == format!("\"{tag}\"") {
        return response(304, &fields, "");
    }
    let part = match request.field("range").trim_start_matches("bytes=").split_once('-') {
        None => return response(200, &fields, body),
        Some(("", count)) => length.saturating_sub(count.parse().unwrap())..length,
        Some((first, last)) => first.parse().unwrap()..last.parse().map_or(length, |last: usize| length.min(last + 1)),
    };
    response(206, &format!("{fields}\nContent-Range: bytes {}-{}/{length}", part.start, part.end - 1), &body[part])
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Holds an origin up until the test opens it.
#[derive(Clone, Default)]
pub struct Gate(Arc<AtomicBool>);

impl Gate {
    pub fn open(&self) {
        self.0.store(true, SeqCst);
    }

    pub fn is_open(&self) -> bool {
        self.0.load(SeqCst)
    }

    pub fn pass(&self) {
        wait_until("the gate opens", || self.is_open());
    }
}

#[derive(Clone)]
pub struct Origin {
    pub address: SocketAddr,
    requests: Arc<Mutex<Vec<Message>>>,
    connections: Arc<Mutex<Vec<TcpStream>>>,
    stopped: Gate,
}

impl Origin {
    /// `answer` is also told how many requests for that path came before.
    pub fn new(answer: impl Fn(&Message, usize) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::streaming(move |request, before, stream| stream.write_all(&answer(request, before)))
    }

    /// An error closes the connection.
    pub fn streaming(
        answer: impl Fn(&Message, usize, &mut TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::at(ports::address(), answer)
    }

    pub fn at(
        address: SocketAddr,
        answer: impl Fn(&Message, usize, &mut TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let answer = Arc::new(answer);
        let origin = Self {
            address: listener.local_addr().unwrap(),
            requests: Arc::default(),
            connections: Arc::default(),
            stopped: Gate::default(),
        };
        let shared = origin.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten().take_while(|_| !shared.stopped.is_open()) {
                let requests = shared.requests.clone();
                let answer = answer.clone();
                let mut input = BufReader::new(stream.try_clone().unwrap());
                shared.connections.lock().unwrap().push(stream.try_clone().unwrap());
                std::thread::spawn(move || {
                    while let Some(request) = Message::read_head(&mut input).map(|head| head.read_body(&mut input)) {
                        let mut all = requests.lock().unwrap();
                        let before = all.iter().filter(|other| other.word() == request.word()).count();
                        all.push(request.clone());
                        drop(all);
                        if !request.is_whole || answer(&request, before, &mut stream).is_err() {
                            break;
                        }
                    }
                    stream.shutdown(Shutdown::Both)
                });
            }
        });
        origin
    }

    pub fn requests(&self) -> Vec<Message> {
        self.requests.lock().unwrap().clone()
    }

    pub fn count(&self) -> usize {
        self.requests.lock().unwrap().len()
    }

    pub fn connections(&self) -> usize {
        self.connections.lock().unwrap().len()
    }

    /// From now on it refuses connections.
    pub fn stop(&self) {
        self.stopped.open();
        wait_until("the origin has stopped", || TcpStream::connect(self.address).is_err());
        self.connections.lock().unwrap().iter().for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }

    pub fn table(&self) -> String {
        format!("[origin.'{HOST}']\nurl = 'http://{}'\n", self.address)
    }
}

pub struct Edge {
    pub process: Process,
    pub folder: Folder,
    pub address: SocketAddr,
}

/// A request that has been sent.
pub struct Call(pub BufReader<TcpStream>);

impl Call {
    pub fn head(&mut self) -> Message {
        Message::read_head(&mut self.0).expect("a response")
    }

    pub fn finish(mut self) -> Message {
        self.head().read_body(&mut self.0)
    }
}

impl Edge {
    /// `rest` goes on from within `[edge]`.
    pub fn config(rest: &str) -> String {
        format!("[edge]\nlisten = '127.0.0.1:0'\nthreads = 2\n{rest}")
    }

    pub fn with(rest: &str) -> Self {
        Self::start(Folder::with(&Self::config(rest)))
    }

    pub fn before(origin: &Origin) -> Self {
        Self::with(&origin.table())
    }

    pub fn start(folder: Folder) -> Self {
        Self::started_by(folder.command("serve"), folder)
    }

    pub fn started_by(command: std::process::Command, folder: Folder) -> Self {
        let mut process = Process::start(command);
        process.expect("waypost is ready");
        Self { address: addresses(&process.log, "delivering HTTP on ")[0], process, folder }
    }

    /// Kills it, with no time to finish anything.
    pub fn crash(self) -> Folder {
        drop(self.process);
        self.folder
    }

    pub fn listener(&self, protocol: &str) -> SocketAddr {
        addresses(&self.process.log, &format!("delivering {protocol} on "))[0]
    }

    pub fn send(&self, bytes: impl AsRef<[u8]>) -> Call {
        let mut stream = connect(self.address);
        stream.write_all(bytes.as_ref()).unwrap();
        Call(BufReader::new(stream))
    }

    /// `line` is a method and a path.
    pub fn call(&self, line: &str, fields: &str) -> Call {
        let host =
            if fields.lines().any(|line| line.starts_with("Host: ")) { String::new() } else { format!("Host: {HOST}") };
        self.send(head(&format!("{line} HTTP/1.1"), &format!("{host}\n{fields}")))
    }

    pub fn ask(&self, path: &str, fields: &str) -> Message {
        self.call(&format!("GET {path}"), fields).finish()
    }

    pub fn get(&self, path: &str) -> Message {
        self.ask(path, "")
    }

    pub fn put(&self, path: &str, fields: &str, body: impl AsRef<[u8]>) -> Message {
        let mut call = self.call(&format!("PUT {path}"), &format!("Content-Length: {}\n{fields}", body.as_ref().len()));
        call.0.get_mut().write_all(body.as_ref()).unwrap();
        call.finish()
    }

    /// In `arguments`, `@` stands for the site's URL.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> Value {
        self.folder.json(&arguments.replace('@', &format!("http://{HOST}")))
    }

    pub fn status(&self) -> Value {
        self.run("status")["edges"][0].take()
    }

    /// The cache's files, but for one that is being written.
    pub fn cached_files(&self) -> Vec<std::path::PathBuf> {
        let list =
            |folder: std::path::PathBuf| folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        list(self.folder.0.path().join("data/cache"))
            .flat_map(list)
            .flat_map(list)
            .filter(|path| path.extension().is_none())
            .collect()
    }
}
