//! Lists as they are downloaded: plain, or compressed with gzip, xz or zstd.

use std::io::{self, Read};
use std::path::Path;

use input::Files;

/// Enough for `xz -9`.
const MAX_XZ_KIB: u32 = 128 << 10;
/// The limit on the size of one list, both packed and unpacked.
pub const MAX_BYTES: u64 = 1 << 30;

/// Gives each file unpacked.
pub struct Unpacking<'a>(pub &'a dyn Files);

impl Files for Unpacking<'_> {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        let bytes = self.0.read(path, limit)?;
        let unpacked = unpack(&bytes)?.unwrap_or(bytes);
        let other_packing = match unpacked[..] {
            [b'P', b'K', 3, 4, ..] => "a zip archive",
            [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] => "compressed with bzip2",
            _ if unpacked.get(257..263).is_some_and(|mark| mark.starts_with(b"ustar")) && unpacked.contains(&0) => {
                "a tar archive"
            }
            _ => return Ok(unpacked),
        };
        Err(io::Error::other(format!("it is {other_packing}; unpack it, and name the list itself")))
    }
}

/// Gives `None` if the bytes are not compressed.
fn unpack(bytes: &[u8]) -> io::Result<Option<Vec<u8>>> {
    let damaged = |error| io::Error::other(format!("it is damaged or cut off ({error}); download it again"));
    // The size is measured first, so that a small file that unpacks past the limit takes no memory.
    let Some(measured) = decoder(bytes)? else { return Ok(None) };
    let len = io::copy(&mut measured.take(MAX_BYTES + 1), &mut io::sink()).map_err(damaged)?;
    if len > MAX_BYTES {
        return Err(io::Error::other(format!("it unpacks to more than the limit of {} MiB", MAX_BYTES >> 20)));
    }
    let mut unpacked = Vec::with_capacity(len as usize);
    if let Some(mut decoder) = decoder(bytes)? {
        decoder.read_to_end(&mut unpacked).map_err(damaged)?;
    }
    Ok(Some(unpacked))
}

fn decoder(bytes: &[u8]) -> io::Result<Option<Box<dyn Read + '_>>> {
    Ok(Some(match bytes {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(bytes)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(lzma_rust2::XzReader::new_mem_limit(bytes, true, MAX_XZ_KIB)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(bytes)?),
        _ => return Ok(None),
    }))
}
