//! HLS (RFC 8216) and DASH: how long their parts last, and the window of a live playlist.

use serde::{Deserialize, Serialize};

use crate::{Millis, target};

const SEGMENT_EXTENSIONS: [&str; 7] = ["ts", "m4s", "aac", "cmfv", "cmfa", "cmft", "vtt"];
const SEGMENT_TYPES: [&str; 2] = ["video/mp2t", "video/iso.segment"];
const PLAYLIST_TYPES: [&str; 5] = [
    "application/vnd.apple.mpegurl",
    "application/x-mpegurl",
    "audio/mpegurl",
    "audio/x-mpegurl",
    "application/dash+xml",
];
/// Half of the shortest target duration.
const UNREADABLE: Stream = Stream::Live(500);
/// An encoder that starts again uses the same names again, so nothing is assumed to last longer.
const SETTLED_LIFETIME: Millis = 60_000;
/// These hold for the whole playlist. Other tags belong to the segment that follows them.
const PLAYLIST_TAGS: [&str; 8] = [
    "#EXTM3U",
    "#EXT-X-VERSION",
    "#EXT-X-TARGETDURATION",
    "#EXT-X-INDEPENDENT-SEGMENTS",
    "#EXT-X-DEFINE",
    "#EXT-X-SERVER-CONTROL",
    "#EXT-X-PART-INF",
    "#EXT-X-I-FRAMES-ONLY",
];
const END: &str = "#EXT-X-ENDLIST";

/// A part of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stream {
    /// A playlist that still grows, with its lifetime: half the time between its changes.
    Live(Millis),
    /// A segment, or a playlist that is complete or lists only others.
    Settled,
}

impl Stream {
    /// One that cannot be read is taken to change often.
    pub fn of_playlist(bytes: &[u8]) -> Self {
        let text = String::from_utf8_lossy(bytes);
        let text = text.trim_start_matches('\u{feff}').trim_start();
        if text.starts_with("#EXTM3U") { hls(text) } else { dash(text).unwrap_or(UNREADABLE) }
    }

    pub fn of_segment(path: &str, media_type: &str) -> Option<Self> {
        let is_segment = SEGMENT_EXTENSIONS.contains(&target::extension(path)) || SEGMENT_TYPES.contains(&media_type);
        is_segment.then_some(Self::Settled)
    }

    /// Where the origin states none.
    pub fn lifetime(self, default: Option<Millis>, guessed: Millis) -> Millis {
        match self {
            Self::Live(half) => default.unwrap_or(half).min(half),
            Self::Settled => default.unwrap_or(guessed.max(SETTLED_LIFETIME)),
        }
    }
}

pub fn is_playlist(path: &str, media_type: &str) -> bool {
    ["m3u8", "mpd"].iter().any(|known| known.eq_ignore_ascii_case(target::extension(path)))
        || PLAYLIST_TYPES.contains(&media_type)
}

/// The number that a line with this tag starts with.
fn value<T: std::str::FromStr>(line: &str, tag: &str) -> Option<T> {
    line.strip_prefix(tag)?.strip_prefix(':')?.split(',').next()?.trim().parse().ok()
}

fn find<T: std::str::FromStr>(text: &str, tag: &str) -> Option<T> {
    text.lines().find_map(|line| value(line, tag))
}

fn has(text: &str, tag: &str) -> bool {
    text.lines().any(|line| line.starts_with(tag))
}

fn half(seconds: f64) -> Stream {
    Stream::Live(((seconds * 500.0) as Millis).min(SETTLED_LIFETIME))
}

fn hls(text: &str) -> Stream {
    if [END, "#EXT-X-PLAYLIST-TYPE:VOD", "#EXT-X-STREAM-INF"].iter().any(|tag| has(text, tag)) {
        return Stream::Settled;
    }
    let part = text.lines().find_map(|line| line.strip_prefix("#EXT-X-PART-INF:PART-TARGET=")?.trim().parse().ok());
    part.or_else(|| find(text, "#EXT-X-TARGETDURATION")).map_or(UNREADABLE, half)
}

fn dash(text: &str) -> Option<Stream> {
    let document = roxmltree::Document::parse(text).ok()?;
    let root = Some(document.root_element()).filter(|root| root.has_tag_name("MPD"))?;
    if root.attribute("type") != Some("dynamic") {
        return Some(Stream::Settled);
    }
    // Some encoders give an update period of minutes, and yet add to the timeline with each segment.
    let periods = ["minimumUpdatePeriod", "maxSegmentDuration"].map(|name| root.attribute(name).and_then(iso_seconds));
    periods.into_iter().flatten().reduce(f64::min).map(half)
}

/// Reads "PT1M30.5S".
fn iso_seconds(text: &str) -> Option<f64> {
    let (_, time) = text.split_once('T')?;
    let seconds = |part: &str| {
        let unit = [('H', 3600.0), ('M', 60.0), ('S', 1.0)].into_iter().find(|(letter, _)| part.ends_with(*letter))?;
        Some(part.strip_suffix(unit.0)?.parse::<f64>().ok()? * unit.1)
    };
    time.split_inclusive(['H', 'M', 'S']).map(seconds).sum()
}

/// Every address in an HLS playlist, as written.
pub fn references(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(str::trim).filter_map(|line| {
        if line.starts_with('#') {
            line.split_once("URI=\"")?.1.split('"').next()
        } else {
            Some(line).filter(|line| !line.is_empty())
        }
    })
}

/// A media playlist with its last line, unless it has that already.
pub fn ended(text: &str) -> Option<String> {
    (has(text, "#EXTINF") && !has(text, END)).then(|| format!("{}\n{END}\n", text.trim_end()))
}

/// A media playlist with only its last `window`, if it is longer. Three segments always stay (section 6.2.2).
pub fn trimmed(text: &str, window: Millis) -> Option<String> {
    let lengths: Vec<f64> = text.lines().filter_map(|line| value(line, "#EXTINF")).collect();
    let mut sum = 0.0;
    let kept = lengths.iter().rev().take_while(|length| {
        let has_room = sum * 1000.0 < window as f64;
        sum += *length;
        has_room
    });
    let dropped = lengths.len().saturating_sub(kept.count().max(3));
    // A byte range may start where the one before it ended, and such segments share one file anyhow.
    if has(text, "#EXT-X-BYTERANGE") || dropped == 0 && !has(text, "#EXT-X-PLAYLIST-TYPE:EVENT") {
        return None;
    }
    let first = find::<u64>(text, "#EXT-X-MEDIA-SEQUENCE").unwrap_or(0);
    let mut breaks = find::<u64>(text, "#EXT-X-DISCONTINUITY-SEQUENCE").unwrap_or(0);
    let mut head = Vec::new();
    let mut carried = [None; 2];
    let mut rest = Vec::new();
    let mut passed = 0;
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        match line.split(':').next().unwrap_or_default() {
            // A playlist of the type EVENT may never lose a segment.
            "#EXT-X-MEDIA-SEQUENCE" | "#EXT-X-DISCONTINUITY-SEQUENCE" | "#EXT-X-PLAYLIST-TYPE" => {}
            tag if PLAYLIST_TAGS.contains(&tag) => head.push(line),
            _ if passed == dropped => rest.push(line),
            "#EXT-X-DISCONTINUITY" => breaks = breaks.saturating_add(1),
            "#EXT-X-KEY" => carried[0] = Some(line),
            "#EXT-X-MAP" => carried[1] = Some(line),
            _ => passed += usize::from(!line.starts_with('#')),
        }
    }
    let first = first.saturating_add(dropped as u64);
    let numbers = format!("#EXT-X-MEDIA-SEQUENCE:{first}\n#EXT-X-DISCONTINUITY-SEQUENCE:{breaks}");
    let lines = head.into_iter().chain([&*numbers]).chain(carried.into_iter().flatten()).chain(rest);
    Some(lines.flat_map(|line| [line, "\n"]).collect())
}
