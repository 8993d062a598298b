//! Opens an input, and tells its format.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use crate::stream::Stream;
use crate::text::Written;
use crate::{Settings, Source, cdns, dnstap, pcap, text};

pub const FORMATS: &str = "Waypost reads pcap, pcapng, dnstap, C-DNS, the query logs of BIND, Unbound and dnsmasq, \
                           nfdump's CSV, and CSV or TSV with a `name` column";
/// The first bytes of formats that are not read, each with what to tell the user.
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

/// Enough for the last line of a log.
const TAIL_BYTES: u64 = 4096;

pub struct Input {
    pub path: PathBuf,
    /// The size of a regular file. A pipe, which can be read only once, has none.
    pub size: Option<u64>,
    /// Whether the file was not named but found in a folder, which may hold other things too.
    pub is_from_folder: bool,
}

impl Input {
    pub fn name(&self) -> String {
        if self.path == Path::new("-") { "standard input".into() } else { self.path.display().to_string() }
    }

    /// The input's bytes, with any compression taken off. A format that is known but cannot be read is refused here.
    fn stream(&self, settings: &Settings) -> Result<Stream, String> {
        let stream = if self.path == Path::new("-") {
            Stream::unpacked(io::stdin(), settings.meter.clone())
        } else {
            Stream::unpacked(File::open(&self.path).map_err(|error| input::cause(&error))?, settings.meter.clone())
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
        Ok(stream)
    }

    /// A pipe is taken to be written now. The end of a compressed file is looked at too, and shows no date.
    fn written(&self) -> io::Result<Written> {
        let Some(size) = self.size else {
            return Ok(Written { modified: net::Clock::SYSTEM.now(), tail: String::new() });
        };
        let mut file = File::open(&self.path)?;
        let modified = file.metadata()?.modified()?;
        let mut tail = Vec::new();
        file.seek(SeekFrom::Start(size.saturating_sub(TAIL_BYTES)))?;
        file.take(TAIL_BYTES).read_to_end(&mut tail)?;
        Ok(Written { modified, tail: String::from_utf8_lossy(&tail).into() })
    }

    pub fn open(&self, settings: &Settings) -> Result<Box<dyn Source>, String> {
        let stream = self.stream(settings)?;
        let start = stream.available();
        Ok(match start {
            _ if pcap::recognises(start) => Box::new(pcap::Capture::new(stream, settings)),
            _ if settings.expression.is_some() => {
                return Err("a filter expression applies only to packet captures".into());
            }
            // Frame Streams start with a control frame: four zero bytes, and then its short length.
            [0, 0, 0, 0, 0, 0, 0..=2, _, ..] if start[..8] != [0; 8] => Box::new(dnstap::Frames::new(stream)),
            [0x83 | 0x9f, 0x65, b'C', b'-', b'D', b'N', b'S', ..] => Box::new(cdns::Blocks::new(stream)?),
            _ => Box::new(text::Text::new(stream, &self.written().map_err(|error| input::cause(&error))?, settings)?),
        })
    }
}

/// The first `len` bytes of a file, or of standard input, once it is unpacked.
pub fn read_start(path: &Path, len: u64) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    copy_start(path, len, &mut bytes).map(|_| bytes)
}

/// The whole of a text file, or of standard input, unpacked and with LF for its line ends.
pub fn read_text(path: &Path, limit: u64) -> Result<Vec<u8>, String> {
    // What can be read twice is measured first, so that a small file that unpacks past the limit takes no memory.
    if path.is_file() && path != Path::new("-") && copy_start(path, limit + 1, &mut io::sink())? > limit {
        return Err(input::text::too_large(limit));
    }
    input::text::read(unpacked(path)?, 0, limit)
}

pub fn unpacked(path: &Path) -> Result<Stream, String> {
    Input { path: path.into(), size: None, is_from_folder: false }.stream(&Settings::default())
}

fn copy_start(path: &Path, len: u64, to: &mut impl io::Write) -> Result<u64, String> {
    let mut start = unpacked(path)?.take(len);
    let copied = io::copy(&mut start, to).map_err(|error| input::cause(&error))?;
    start.get_ref().error().map_or(Ok(copied), |error| Err(format!("it cannot be read to its end: {error}")))
}
