//! BIND's `$GENERATE start-stop[/step] owner [ttl] [class] type data`.

use std::io::Write;

use input::quote;

use crate::rdata::number;

/// A /12 of reverse records.
const MAX_STEPS: usize = 1 << 20;
/// The most lines that all of a zone's directives may make, so that a small file cannot take a node's memory.
const MAX_LINES: usize = 2 * MAX_STEPS;
const MAX_BYTES: usize = 256 << 20;
const MAX_WIDTH: usize = 255;

/// The lines made so far, and their bytes.
#[derive(Default)]
pub struct Made {
    lines: usize,
    bytes: usize,
}

impl Made {
    pub fn add(&mut self, line: &[u8]) -> Result<(), String> {
        self.lines += 1;
        self.bytes += line.len();
        if self.lines > MAX_LINES || self.bytes > MAX_BYTES {
            return Err(format!(
                "$GENERATE may make {MAX_LINES} records, or {} MiB of text, in one zone; write them out",
                MAX_BYTES >> 20
            ));
        }
        Ok(())
    }
}

pub fn range(text: &[u8]) -> Result<impl Iterator<Item = u32> + use<>, String> {
    let parse = || {
        let text = str::from_utf8(text).ok()?;
        let (ends, step) = text.split_once('/').unwrap_or((text, "1"));
        let (start, stop) = ends.split_once('-')?;
        let [start, stop, step] = [start, stop, step].map(|part| number::<u32>(part.as_bytes()));
        Some((start?..=stop?, step.filter(|step| *step > 0)?)).filter(|(range, _)| !range.is_empty())
    };
    let (range, step) =
        parse().ok_or_else(|| format!("{} is not a range; write it as `1-100` or `0-254/2`", quote(text)))?;
    if ((range.end() - range.start()) / step) as usize >= MAX_STEPS {
        return Err(format!("the range {} has more than {MAX_STEPS} steps; split it", quote(text)));
    }
    Ok(range.step_by(step as usize))
}

/// Appends `template` with `value` for each `$` or `${offset,width,base}`. `$$` and `\$` are a dollar sign.
pub fn substitute(mut template: &[u8], value: u32, out: &mut Vec<u8>) -> Result<(), String> {
    loop {
        template = match template {
            [] => return Ok(()),
            [b'\\', escaped, rest @ ..] => {
                out.extend([b'\\', *escaped]);
                rest
            }
            [b'$', b'$', rest @ ..] => {
                out.extend(b"\\$");
                rest
            }
            [b'$', b'{', rest @ ..] => {
                let end = rest.iter().position(|&byte| byte == b'}');
                let Some(end) = end.filter(|&end| modified(&rest[..end], value, out).is_some()) else {
                    let form = "`${offset,width,base}`, with base d, o, x, X, n or N, and a result of 0 or more";
                    return Err(format!("{} is not a valid modifier; write {form}", quote(template)));
                };
                &rest[end + 1..]
            }
            [b'$', rest @ ..] => {
                // Writing to memory cannot fail.
                let _ = write!(out, "{value}");
                rest
            }
            [byte, rest @ ..] => {
                out.push(*byte);
                rest
            }
        };
    }
}

fn modified(modifier: &[u8], value: u32, out: &mut Vec<u8>) -> Option<()> {
    let mut parts = str::from_utf8(modifier).ok()?.splitn(3, ',');
    let value = value.checked_add_signed(parts.next()?.parse().ok()?)?;
    let width: usize = parts.next().unwrap_or("0").parse().ok().filter(|width| *width <= MAX_WIDTH)?;
    match parts.next().unwrap_or("d") {
        "d" => write!(out, "{value:0width$}"),
        "o" => write!(out, "{value:0width$o}"),
        "x" => write!(out, "{value:0width$x}"),
        "X" => write!(out, "{value:0width$X}"),
        "n" => out.write_all(&nibbles(value, width)),
        "N" => out.write_all(&nibbles(value, width).to_ascii_uppercase()),
        _ => return None,
    }
    .ok()
}

/// Hex digits as labels, the lowest first, as under ip6.arpa. The width counts the dots too.
fn nibbles(value: u32, width: usize) -> Vec<u8> {
    let digits = format!("{value:x}");
    let len = width.max(2 * digits.len() - 1);
    digits.bytes().rev().chain(std::iter::repeat(b'0')).flat_map(|digit| [digit, b'.']).take(len).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_zone_may_generate_so_many_lines_and_so_many_bytes() {
        let taken = |len: usize| {
            let mut made = Made::default();
            let line = vec![0; len];
            std::iter::repeat_with(|| made.add(&line)).take_while(Result::is_ok).count()
        };
        assert_eq!([taken(1), taken(1 << 20)], [2_097_152, 256]);
    }
}
