//! The access log. Workers add lines to a buffer, and a task writes that to the file every so often.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use http::{HeaderName, StatusCode, header};
use parking_lot::Mutex;
use stored::space::Writer;

use crate::message::{Request, Verdict};

pub const FLUSH_EVERY: Duration = Duration::from_millis(100);
/// Past this size, lines are dropped and counted.
const MAX_BUFFER_BYTES: usize = 16 << 20;
const ACCESS_LOG: Writer = Writer::of_bulk("access_log");
const MAX_TAIL_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Combined,
    /// The same, after the host.
    HostCombined,
    Json,
}

pub struct Log {
    path: PathBuf,
    format: Format,
    buffer: Mutex<Buffer>,
    output: Mutex<Output>,
    /// How many lines were lost, to a full buffer or a failed write.
    pub dropped: AtomicU64,
}

#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    lines: u64,
}

struct Output {
    file: File,
    /// Whether the last write failed. Only the first failure in a row is logged.
    is_failing: bool,
}

pub struct Line<'a> {
    pub request: &'a Request,
    pub status: StatusCode,
    pub verdict: Verdict,
    pub sent: u64,
    pub time: SystemTime,
    pub took: Duration,
}

fn open(path: &Path) -> io::Result<File> {
    if path == Path::new("-") {
        return std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned().map(File::from);
    }
    File::options().read(path.is_file() || !path.exists()).create(true).append(true).mode(0o640).open(path)
}

impl Log {
    pub fn open(path: &Path, format: Format) -> io::Result<Self> {
        Ok(Self {
            output: Mutex::new(Output { file: open(path)?, is_failing: false }),
            path: path.into(),
            format,
            buffer: Mutex::default(),
            dropped: 0.into(),
        })
    }

    pub fn write(&self, line: &Line<'_>) {
        let text = match self.format {
            Format::Combined => line.combined(),
            Format::HostCombined => {
                format!("{} {}", if line.request.host.is_empty() { "-" } else { &line.request.host }, line.combined())
            }
            Format::Json => line.json(),
        };
        let mut buffer = self.buffer.lock();
        if buffer.bytes.len() < MAX_BUFFER_BYTES {
            buffer.bytes.extend_from_slice(text.as_bytes());
            buffer.lines += 1;
        } else {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    pub fn flush(&self) {
        let mut output = self.output.lock();
        let Buffer { bytes, lines } = std::mem::take(&mut *self.buffer.lock());
        if lines == 0 {
            return;
        }
        let result = self.claim_room(&output.file, bytes.len()).and_then(|()| output.file.write_all(&bytes));
        if let Err(error) = &result {
            self.dropped.fetch_add(lines, Relaxed);
            if !output.is_failing {
                tracing::warn!("cannot write {}: {}; its lines are dropped", self.path.display(), input::cause(error));
            }
        }
        output.is_failing = result.is_err();
    }

    /// Fails if the log is a file whose disk is down to its reserve. Standard output may be such a file too.
    fn claim_room(&self, file: &File, bytes: usize) -> io::Result<()> {
        let path = if self.path == Path::new("-") { Path::new("/dev/stdout") } else { &self.path };
        if file.metadata()?.is_file() { ACCESS_LOG.claim(path, bytes as u64) } else { Ok(()) }
    }

    /// The log's last lines: all of them, or those of some hosts.
    pub fn tail(&self, hosts: Option<Vec<&String>>) -> Result<String, String> {
        let marks: Option<Vec<String>> = match (hosts, self.format) {
            (None, _) => None,
            (Some(_), Format::Combined) => {
                return Err("the access log does not name hosts; set `access_log_format` to \"host_combined\"".into());
            }
            (Some(hosts), Format::HostCombined) => Some(hosts.iter().map(|host| format!("{host} ")).collect()),
            // Within a value, the quotes would have backslashes.
            (Some(hosts), Format::Json) => Some(hosts.iter().map(|host| format!(",\"host\":\"{host}\",")).collect()),
        };
        self.flush();
        let read = || {
            let file = self.output.lock().file.try_clone()?;
            let length = file.metadata()?.len();
            let mut bytes = vec![0; length.min(MAX_TAIL_BYTES) as usize];
            file.read_exact_at(&mut bytes, length.saturating_sub(MAX_TAIL_BYTES))
                .map(|()| (bytes, length > MAX_TAIL_BYTES))
        };
        let (bytes, is_cut) =
            read().map_err(|error| format!("cannot read the access log: {}", input::cause(&error)))?;
        let has = |line: &str, mark: &str| {
            if self.format == Format::Json { line.contains(mark) } else { line.starts_with(mark) }
        };
        let is_wanted = |line: &&str| marks.as_ref().is_none_or(|marks| marks.iter().any(|mark| has(line, mark)));
        Ok(String::from_utf8_lossy(&bytes).split_inclusive('\n').skip(is_cut.into()).filter(is_wanted).collect())
    }

    /// Opens the file again, in case it has been rotated.
    pub fn reopen(&self) {
        self.flush();
        match open(&self.path) {
            Ok(file) => *self.output.lock() = Output { file, is_failing: false },
            Err(error) => tracing::warn!(
                "cannot open {} again: {}; the old file stays in use",
                self.path.display(),
                input::cause(&error)
            ),
        }
    }
}

impl Line<'_> {
    fn field(&self, name: HeaderName) -> Option<&[u8]> {
        self.request.fields.get(name).map(|value| value.as_bytes())
    }

    fn combined(&self) -> String {
        // As nginx does, so that nothing a client sends can end a field, or reach a terminal.
        let escaped = |bytes: &[u8]| {
            bytes.iter().fold(String::with_capacity(bytes.len()), |text, byte| match byte {
                b'"' | b'\\' | ..b' ' | 0x7f.. => text + &format!("\\x{byte:02X}"),
                _ => text + (*byte as char).encode_utf8(&mut [0; 4]),
            })
        };
        let Request { client, method, target, version, .. } = self.request;
        let date = httpdate::fmt_http_date(self.time);
        let time = format!("{}/{}/{}:{} +0000", &date[5..7], &date[8..11], &date[12..16], &date[17..25]);
        let referer = escaped(self.field(header::REFERER).unwrap_or(b"-"));
        let agent = escaped(self.field(header::USER_AGENT).unwrap_or(b"-"));
        let target = escaped(target.as_bytes());
        let status = self.status.as_u16();
        let sent = self.sent;
        format!("{client} - - [{time}] \"{method} {target} {version:?}\" {status} {sent} \"{referer}\" \"{agent}\"\n")
    }

    fn json(&self) -> String {
        let request = self.request;
        let text = |name| self.field(name).map(String::from_utf8_lossy);
        let line = serde_json::json!({
            "time": humantime::format_rfc3339_millis(self.time).to_string(),
            "client": request.client,
            "scheme": if request.is_secure { "https" } else { "http" },
            "host": request.host,
            "method": request.method.as_str(),
            "target": request.target,
            "protocol": format!("{:?}", request.version),
            "status": self.status.as_u16(),
            "bytes": self.sent,
            "duration_ms": self.took.as_micros() as f64 / 1000.0,
            "hit": self.verdict.is_hit,
            "cache": self.verdict.to_string().trim_start_matches("; "),
            "referer": text(header::REFERER),
            "user_agent": text(header::USER_AGENT),
        });
        format!("{line}\n")
    }
}
