//! Figures and times for people.

pub use input::thousands;
use maud::{Markup, html};

use crate::clock;

/// Three significant digits, without needless zeros.
pub fn figure(number: f64) -> String {
    if number >= 1000.0 || !number.is_normal() {
        return thousands(number.round() as u64);
    }
    let text = format!("{number:.*}", (2.0 - number.abs().log10().floor()).clamp(0.0, 6.0) as usize);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}

/// A figure with a decimal prefix before `unit`, as in "1.25 GB".
pub fn scaled(number: f64, unit: &str) -> String {
    let power = ((number / 0.9995).max(1.0).log10() / 3.0).clamp(0.0, 6.0) as usize;
    let prefix = ["", "k", "M", "G", "T", "P", "E"][power];
    format!(
        "{}{}{prefix}{unit}",
        figure(number / 1000f64.powi(power as i32)),
        if unit.is_empty() { "" } else { "\u{a0}" }
    )
}

pub fn bytes(count: u64) -> String {
    scaled(count as f64, "B")
}

pub fn share(part: u64, whole: u64) -> String {
    if whole == 0 { NONE.into() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}

pub fn milliseconds(time: f64) -> String {
    format!("{}\u{a0}ms", figure(time))
}

pub const NONE: &str = "–";

pub fn known(number: Option<f64>, show: impl FnOnce(f64) -> String) -> String {
    number.map_or(NONE.into(), show)
}

/// "1 server", "2 servers".
pub fn count(number: usize, noun: &str) -> String {
    input::large_count(number as u64, noun)
}

/// Shows a time that is given as RFC 3339. A time of today is shown without its date.
pub fn time(text: &str) -> Markup {
    let time = clock::parse(text).unwrap_or(0);
    let now = clock::now();
    let pattern = if time / clock::DAY == now / clock::DAY {
        "%H:%M:%S"
    } else if (now - time).abs() < 300 * clock::DAY {
        "%-d %b %H:%M"
    } else {
        "%-d %b %Y"
    };
    html! { time datetime=(text) title=(text) { (clock::format(time, pattern)) } }
}

pub fn date(text: &str) -> String {
    clock::format(clock::parse(text).unwrap_or(0), "%-d %b %Y")
}

/// A message as a sentence, with what it quotes as code. A name at its start keeps its spelling.
pub fn sentence(message: &str) -> Markup {
    let is_word = message.split(' ').next().is_some_and(|word| word.bytes().all(|byte| byte.is_ascii_lowercase()));
    let mut text = if is_word { capital(message) } else { message.into() };
    if !text.ends_with(['.', '?']) {
        text.push('.');
    }
    html! { @for (index, part) in text.split('`').enumerate() { @if index % 2 == 1 { code { (part) } } @else { (part) } } }
}

pub fn capital(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().map(|first| first.to_uppercase().chain(letters).collect()).unwrap_or_default()
}

#[test]
fn figures_keep_three_digits() {
    assert_eq!([0.0, 0.012_34, 1.0, 99.96, 1234.5].map(figure), ["0", "0.0123", "1", "100", "1,235"]);
    assert_eq!([999.0, 999_999.0, 1.25e9].map(|number| scaled(number, "")), ["999", "1M", "1.25G"]);
}
