//! Opens an input, and tells its format.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::stream::Stream;
use crate::{Settings, Source, cdns, dnstap, pcap, text};

pub const FORMATS: &str = "Waypost reads pcap, pcapng, dnstap, C-DNS, the query logs of BIND, Unbound and dnsmasq, \
                           nfdump's CSV, and CSV or TSV with a `name` column";
const OTHER_FORMATS: [(&[u8], &str); 9] = [
    (b"BZh", "compressed with bzip2; pipe it through bzcat"),
    (b"\x04\x22\x4d\x18", "compressed with lz4; pipe it through lz4cat"),
    (b"PK\x03\x04", "a zip archive or a spreadsheet; unpack it, or save it as CSV"),
    (b"\x0c\xa5", "an nfcapd file; pipe it through `nfdump -r FILE -o csv`"),
    (b"snoop\0", "a snoop capture; convert it with editcap"),
    (b"GMBU", "a Network Monitor capture; convert it with editcap"),
    (b"SQLite format", "an SQLite database; export it as CSV"),
    (b"PAR1", "a Parquet file; name it to `waypost rank` if it is a saved day, or else export it as CSV"),
    (b"\xff\xfe\0\0", "UTF-32 text; save it as UTF-8"),
];

pub struct Input {
    pub path: PathBuf,
    /// Absent for what can be read only once.
    pub size: Option<u64>,
    /// It was found in a folder, which may hold other things too.
    pub found: bool,
}

impl Input {
    pub fn name(&self) -> String {
        if self.path == Path::new("-") { "standard input".into() } else { self.path.display().to_string() }
    }

    /// Unpacked, and with the time at which it was written.
    fn stream(&self, settings: &Settings) -> Result<(Stream, Option<SystemTime>), String> {
        let (stream, modified) = if self.path == Path::new("-") {
            (Stream::unpacked(io::stdin(), settings.meter.clone()), None)
        } else {
            let file = File::open(&self.path).map_err(|error| input::cause(&error))?;
            let modified = file.metadata().and_then(|metadata| metadata.modified()).ok();
            (Stream::unpacked(file, settings.meter.clone()), modified)
        };
        let mut stream = stream.map_err(|error| error.to_string())?;
        stream.need(8);
        let start = stream.available();
        if let Some(error) = stream.error().filter(|_| start.is_empty()) {
            return Err(format!("it cannot be read: {error}"));
        }

        if let Some((_, what)) = OTHER_FORMATS.iter().find(|(magic, _)| start.starts_with(magic)) {
            return Err(format!("it is {what}"));
        }
        if start.get(257..262) == Some(b"ustar") && !pcap::recognises(start) {
            return Err("it is a tar archive; unpack it, and name the folder".into());
        }
        Ok((stream, modified))
    }

    pub fn open(&self, settings: &Settings) -> Result<Box<dyn Source>, String> {
        let (stream, modified) = self.stream(settings)?;
        let start = stream.available();
        Ok(match start {
            _ if pcap::recognises(start) => Box::new(pcap::Capture::new(stream, settings)),
            _ if settings.expression.is_some() => {
                return Err("a filter expression applies only to packet captures".into());
            }
            [0, 0, 0, 0, 0, 0, 0..=2, _, ..] if start[..8] != [0; 8] => Box::new(dnstap::Frames::new(stream)),
            [0x83 | 0x9f, 0x65, b'C', b'-', b'D', b'N', b'S', ..] => Box::new(cdns::Blocks::new(stream)?),
            _ => Box::new(text::Text::new(stream, modified.unwrap_or_else(SystemTime::now), settings)?),
        })
    }
}

/// The first `len` bytes of a file, or of standard input, once it is unpacked.
pub fn read_start(path: &Path, len: u64) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    copy_start(path, len, &mut bytes).map(|_| bytes)
}

pub fn read_whole(path: &Path, limit: u64) -> Result<Vec<u8>, String> {
    let fits = |len: u64| {
        if len > limit { Err(format!("it is larger than the limit of {} MiB", limit >> 20)) } else { Ok(()) }
    };
    // What can be read twice is measured first, so that a small file that unpacks past the limit takes no memory.
    if let Some(file) = path.metadata().ok().filter(|file| file.is_file() && path != Path::new("-")) {
        fits(file.len())?;
        fits(copy_start(path, limit + 1, &mut io::sink())?)?;
    }
    let bytes = read_start(path, limit + 1)?;
    fits(bytes.len() as u64).map(|()| bytes)
}

fn copy_start(path: &Path, len: u64, to: &mut impl io::Write) -> Result<u64, String> {
    let (stream, _) = Input { path: path.into(), size: None, found: false }.stream(&Settings::default())?;
    let mut start = io::Read::take(stream, len);
    let copied = io::copy(&mut start, to).map_err(|error| input::cause(&error))?;
    start.get_ref().error().map_or(Ok(copied), |error| Err(format!("it cannot be read to its end: {error}")))
}
