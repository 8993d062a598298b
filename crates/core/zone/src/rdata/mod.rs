//! Record data, from text to wire form. A type is a list of fields, and each kind of field is read in one place.

mod formats;
mod location;
mod network;
mod svcb;
mod words;

use std::time::UNIX_EPOCH;

use formats::Field;
use input::quote;
use wire::Rtype;
use words::{Encoding, wrong};
pub use words::{Words, name, number, seconds, text};

use crate::text::lexer::Word;

/// Appends one record's data to the empty `out`.
pub fn parse(rtype: Rtype, words: &mut Words<'_>, origin: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
    let fields = formats::fields(rtype);
    let result = if !rtype.is_data() {
        Err("this type exists only in messages; remove the record".into())
    } else if words.next_if(|word| !word.quoted && word.text == b"\\#").is_some() {
        generic(rtype, words, out)
    } else if fields.is_empty() {
        Err("this type has no text form here; write its data as `\\# length hex` (RFC 3597)".into())
    } else {
        fields.iter().try_for_each(|(what, kind)| field(*kind, what, words, origin, out))
    };
    let result = result.and_then(|()| match words.next_if(|_| true) {
        Some(extra) => {
            Err(format!("{} is left over after its data; remove it, or put `;` before a comment", quote(extra.text)))
        }
        None if out.len() > usize::from(u16::MAX) => Err("its data is longer than 65,535 bytes".into()),
        None => Ok(()),
    });
    result.map_err(|why| format!("{rtype} record: {why}"))
}

/// `\# length hex`. Data of a known type must still have that type's shape, as answers rely on it.
fn generic(rtype: Rtype, words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), String> {
    let len: u16 = words.number("length")?;
    if len > 0 {
        words.encoded("data", Encoding::Hex, out)?;
    }
    if out.len() != usize::from(len) {
        return Err(format!("its length is given as {len}, but it has {} bytes; correct one of them", out.len()));
    }
    if has_shape(rtype, out) {
        Ok(())
    } else {
        Err("its bytes are not valid data of this type; write it in the type's own form".into())
    }
}

pub fn has_shape(rtype: Rtype, data: &[u8]) -> bool {
    let fields = formats::fields(rtype);
    let rest = fields.iter().try_fold(data, |rest, (_, kind)| rest.get(kind.wire_len(rest)?..));
    fields.is_empty() || rest.is_some_and(<[u8]>::is_empty)
}

fn field(kind: Field, what: &str, words: &mut Words<'_>, origin: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
    match kind {
        Field::U8 => out.push(words.number(what)?),
        Field::U16 => out.extend(words.number::<u16>(what)?.to_be_bytes()),
        Field::U32 => out.extend(words.number::<u32>(what)?.to_be_bytes()),
        Field::Seconds => out.extend(seconds(words.next(what)?)?.to_be_bytes()),
        Field::Time => out.extend(words.parsed(what, "a time such as 20261231235959", time)?.to_be_bytes()),
        Field::Algorithm => out.push(words.named(what, formats::ALGORITHMS)?),
        Field::DigestType => out.push(words.named(what, formats::DIGEST_TYPES)?),
        Field::Scheme => out.push(words.named(what, &[("NOTIFY", 1)])?),
        Field::CertificateType => out.extend(words.named(what, formats::CERTIFICATE_TYPES)?.to_be_bytes()),
        Field::Type => out.extend(rtype(words.next(what)?)?.0.to_be_bytes()),
        Field::Ipv4 => out.extend(words.ipv4(what)?),
        Field::Ipv6 => out.extend(words.ipv6(what)?),
        Field::Name => name(words.next(what)?, origin, out)?,
        Field::Names => words.try_for_each(|word| name(word, origin, out))?,
        Field::String => string(words.next(what)?, out)?,
        Field::Strings => std::iter::once(words.next(what)?).chain(words).try_for_each(|word| string(word, out))?,
        Field::OptionalString => words.take(1).try_for_each(|word| string(word, out))?,
        Field::Tag => {
            let word = words.next(what)?;
            if word.text.is_empty() || !word.text.iter().all(u8::is_ascii_alphanumeric) {
                return Err(wrong(what, word, "letters and digits, such as `issue`"));
            }
            string(word, out)?;
        }
        Field::Text => text(words.next(what)?, out)?,
        Field::Hex => words.encoded(what, Encoding::Hex, out)?,
        Field::Base64 => words.encoded(what, Encoding::Base64, out)?,
        Field::OptionalBase64 if words.is_empty() => {}
        Field::OptionalBase64 => words.encoded(what, Encoding::Base64, out)?,
        Field::Salt if words.next_if(|word| word.text == b"-").is_some() => out.push(0),
        Field::Salt => counted(what, &words.one_encoded(what, Encoding::Hex)?, out)?,
        Field::Hash => counted(what, &words.one_encoded(what, Encoding::Base32)?, out)?,
        Field::Types => put_types(words.map(rtype).collect::<Result<Vec<_>, _>>()?, out),
        Field::Location => location::parse(words, out)?,
        Field::Parameters => svcb::parse(words, out)?,
        Field::Eui(len) => out.extend(words.parsed(what, "hex pairs joined by `-`", |text| network::eui(text, len))?),
        Field::Locator => out.extend(words.parsed(what, "four hex groups joined by `:`", network::locator)?),
        Field::Nsap => out.extend(words.parsed(what, "`0x` and hex digits", network::nsap)?),
        Field::Prefixes => network::prefixes(words, out)?,
        Field::Ports => network::ports(words, out)?,
        Field::Gateway => network::gateway(words, origin, out)?,
        Field::Relay => network::relay(words, origin, out)?,
        Field::HostIdentity => host_identity(words, out)?,
    }
    Ok(())
}

fn rtype(word: &Word<'_>) -> Result<Rtype, String> {
    Rtype::parse(word.text).ok_or_else(|| wrong("type", word, "a record type such as A or TYPE123"))
}

fn string(word: &Word<'_>, out: &mut Vec<u8>) -> Result<(), String> {
    let start = out.len();
    out.push(0);
    text(word, out)?;
    let len = out.len() - start - 1;
    out[start] = u8::try_from(len).map_err(|_| {
        format!("the string {} has {len} bytes; split it into \"parts\" \"of\" 255 bytes at most", quote(word.text))
    })?;
    Ok(())
}

fn counted(what: &str, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
    out.push(u8::try_from(bytes.len()).map_err(|_| format!("its {what} is longer than 255 bytes"))?);
    out.extend_from_slice(bytes);
    Ok(())
}

/// `YYYYMMDDHHmmSS` in UTC, or seconds; either way modulo 2^32 (RFC 4034, section 3.2).
fn time(text: &str) -> Option<u32> {
    if text.len() != 14 || !text.is_ascii() {
        return number(text.as_bytes());
    }
    let [year, month, day, hour, minute, second] = [0..4, 4..6, 6..8, 8..10, 10..12, 12..14].map(|part| &text[part]);
    let time = humantime::parse_rfc3339(&format!("{year}-{month}-{day}T{hour}:{minute}:{second}Z")).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs() as u32)
}

/// RFC 4034, section 4.1.2.
pub fn put_types(types: impl IntoIterator<Item = Rtype>, out: &mut Vec<u8>) {
    let mut types: Vec<[u8; 2]> = types.into_iter().map(|rtype| rtype.0.to_be_bytes()).collect();
    types.sort_unstable();
    for window in types.chunk_by(|a, b| a[0] == b[0]) {
        let bitmap = bitmap(window.iter().map(|[_, low]| u16::from(*low)));
        out.extend([window[0][0], bitmap.len() as u8]);
        out.extend(bitmap);
    }
}

/// Just enough bytes to hold the given bits, the first bit highest.
fn bitmap(bits: impl IntoIterator<Item = u16>) -> Vec<u8> {
    let mut bitmap = Vec::new();
    for bit in bits.into_iter().map(usize::from) {
        bitmap.resize(bitmap.len().max(bit / 8 + 1), 0);
        bitmap[bit / 8] |= 0x80 >> (bit % 8);
    }
    bitmap
}

/// HIP's algorithm, tag and key, whose lengths come first on the wire (RFC 8005, section 5).
fn host_identity(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), String> {
    let algorithm = words.number("algorithm")?;
    let tag = words.one_encoded("tag", Encoding::Hex)?;
    let key = words.one_encoded("key", Encoding::Base64)?;
    out.extend([u8::try_from(tag.len()).map_err(|_| "its tag is longer than 255 bytes")?, algorithm]);
    out.extend((key.len() as u16).to_be_bytes());
    out.extend(tag.iter().chain(&key));
    Ok(())
}

/// The length that a DS or SSHFP digest should have, if it has another.
pub fn digest_mismatch(rtype: Rtype, data: &[u8]) -> Option<usize> {
    let (kind, digest) = match (rtype, data) {
        (Rtype::DS | Rtype::CDS, [_, _, _, kind, digest @ ..]) | (Rtype::SSHFP, [_, kind, digest @ ..]) => {
            (*kind, digest)
        }
        _ => return None,
    };
    [(1, 20), (2, 32), (4, 48)]
        .into_iter()
        .find(|known| known.0 == kind && known.1 != digest.len())
        .map(|known| known.1)
}
