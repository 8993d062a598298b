//! LOC (RFC 1876): `52 22 23.000 N 4 53 32.000 E -2m [size [horizontal precision [vertical precision]]]`.

use super::words::{Words, number};

const MILLISECONDS_A_DEGREE: u64 = 3_600_000;
/// Altitude is counted from 100 km below the reference spheroid.
const ALTITUDE_BASE_CM: i64 = 10_000_000;
const MAX_SIZE_CM: u64 = 9_000_000_000;
const DEFAULT_SIZES_CM: [u64; 3] = [100, 1_000_000, 1000];

pub fn parse(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), String> {
    let latitude = angle(words, "latitude", 90, ["N", "S"])?;
    let longitude = angle(words, "longitude", 180, ["E", "W"])?;
    let altitude = words.parsed("altitude", "from -100000m to 42849672.95m", |text| {
        let (sign, text) = text.strip_prefix('-').map_or((1, text.trim_start_matches('+')), |text| (-1, text));
        u32::try_from(ALTITUDE_BASE_CM + sign * centimetres(text)? as i64).ok()
    })?;
    out.push(0);
    for mut size in DEFAULT_SIZES_CM {
        if !words.is_empty() {
            size = words
                .parsed("size", "from 0m to 90000000m", |text| centimetres(text).filter(|size| *size <= MAX_SIZE_CM))?;
        }
        // One digit and a power of ten.
        let exponent = size.checked_ilog10().unwrap_or(0);
        out.push(((size / 10u64.pow(exponent)) << 4) as u8 | exponent as u8);
    }
    out.extend([latitude, longitude, altitude].map(u32::to_be_bytes).as_flattened());
    Ok(())
}

/// Thousandths of a second of arc, from 2^31 at the equator or the prime meridian.
fn angle(words: &mut Words<'_>, what: &str, most: u64, [positive, negative]: [&str; 2]) -> Result<u32, String> {
    let wanted = format!("degrees up to {most}, perhaps minutes and seconds, then {positive} or {negative}");
    let mut total = 0;
    for (unit, decimals, limit) in [(MILLISECONDS_A_DEGREE, 0, most + 1), (60_000, 0, 60), (1, 3, 60_001)] {
        if unit != MILLISECONDS_A_DEGREE
            && !words.peek().is_some_and(|word| word.text.first().is_some_and(u8::is_ascii_digit))
        {
            break;
        }
        let fits = |part: &u64| *part < limit && total + part * unit <= most * MILLISECONDS_A_DEGREE;
        total += unit * words.parsed(what, &wanted, |text| fixed_point(text, decimals).filter(fits))?;
    }
    words.parsed(what, &wanted, |text| match text.to_ascii_uppercase() {
        side if side == positive => Some((1 << 31) + total as u32),
        side if side == negative => Some((1 << 31) - total as u32),
        _ => None,
    })
}

fn centimetres(text: &str) -> Option<u64> {
    fixed_point(text.strip_suffix(['m', 'M']).unwrap_or(text), 2)
}

/// A decimal times 10^`decimals`. Further digits are dropped.
fn fixed_point(text: &str, decimals: usize) -> Option<u64> {
    let (whole, fraction) = text.split_once('.').filter(|_| decimals > 0).unwrap_or((text, ""));
    if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let whole = u64::from(number::<u32>(whole.as_bytes())?);
    Some(
        fraction
            .bytes()
            .chain(std::iter::repeat(b'0'))
            .take(decimals)
            .fold(whole, |sum, digit| sum * 10 + u64::from(digit - b'0')),
    )
}
