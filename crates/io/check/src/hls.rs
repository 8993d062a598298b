//! An HLS stream (RFC 8216): its playlist must advance, and its newest segment must load.

use std::time::{Duration, Instant};

use m3u8_rs::{MediaPlaylist, Playlist};
use plan::Http;
use protocol::Outcome;

use crate::attempt::{Attempt, Verdict};
use crate::http::{Fetched, fetch};

const MAX_PLAYLIST_BYTES: usize = 4 << 20;
/// This is enough to show that a segment is there, without fetching a stream's worth at every check.
const SEGMENT_BYTES: usize = 256 << 10;
/// Section 6.2.1 asks for a new segment within one and a half target durations; this leaves as much again.
const STALLED_AFTER_TARGETS: u32 = 3;

#[derive(Default)]
pub struct Memory {
    newest: Option<NewestSegment>,
}

struct NewestSegment {
    number: u64,
    name: String,
    /// When it was first seen to be the newest.
    since: Instant,
}

pub async fn check(attempt: &mut Attempt<'_>, page: &Http, live: bool, memory: &mut Memory) -> Verdict {
    let failed = |why: &str| Outcome::Failed(why.into());
    let (path, playlist) = match load(attempt, page, &page.path).await? {
        Playlist::MediaPlaylist(playlist) => (page.path.clone(), playlist),
        Playlist::MasterPlaylist(master) => {
            let variant = master
                .variants
                .iter()
                .find(|variant| !variant.is_i_frame)
                .ok_or(failed("the playlist has no variant"))?;
            let path = resolve(&page.path, &variant.uri);
            let Playlist::MediaPlaylist(playlist) = load(attempt, page, &path).await? else {
                return Err(failed("its variant has no segments"));
            };
            (path, playlist)
        }
    };
    let newest = playlist.segments.last().ok_or(failed("the playlist has no segment"))?;
    if live {
        memory.advance(&playlist, &newest.uri, Instant::now())?;
    }
    match fetch(attempt, page, &resolve(&path, &newest.uri), SEGMENT_BYTES).await {
        Ok(segment) if segment.body.is_empty() => Err(failed("its newest segment is empty")),
        Err(Outcome::Failed(why)) => Err(failed(&format!("its newest segment: {why}"))),
        result => result.map(|_| None),
    }
}

impl Memory {
    fn advance(&mut self, playlist: &MediaPlaylist, uri: &str, now: Instant) -> Result<(), Outcome> {
        // A query string may be a token that changes while the segment does not.
        let name = uri.split('?').next().unwrap_or(uri);
        let number = playlist.media_sequence.wrapping_add(playlist.segments.len() as u64);
        self.newest.take_if(|known| known.number != number || known.name != name);
        let newest = self.newest.get_or_insert_with(|| NewestSegment { number, name: name.into(), since: now });
        let stalled = now - newest.since;
        if playlist.end_list {
            return Err(Outcome::Failed("the stream has ended; for a recording, set live = false".into()));
        }
        if stalled > STALLED_AFTER_TARGETS * Duration::from_secs(playlist.target_duration.clamp(1, 600)) {
            return Err(Outcome::Failed(format!("the playlist has not advanced for {} s", stalled.as_secs())));
        }
        Ok(())
    }
}

async fn load(attempt: &mut Attempt<'_>, page: &Http, path: &str) -> Result<Playlist, Outcome> {
    let Fetched { body, is_whole } = fetch(attempt, page, path, MAX_PLAYLIST_BYTES).await?;
    if is_whole
        && body.starts_with(b"#EXTM3U")
        && let Ok(playlist) = m3u8_rs::parse_playlist_res(&body)
    {
        return Ok(playlist);
    }
    Err(Outcome::Failed(format!("{} is not an HLS playlist of up to 4 MiB", input::quote(path))))
}

/// The path that `uri` leads to from `base`. A host in it is ignored: it is this server that is being tested, and a
/// playlist must not be able to send the check elsewhere.
pub fn resolve(base: &str, uri: &str) -> String {
    let (path, query) = uri.split_at(uri.find('?').unwrap_or(uri.len()));
    let path = match path.split_once("//").filter(|(scheme, _)| scheme.is_empty() || scheme.ends_with(':')) {
        Some((_, rest)) => rest.find('/').map_or("/", |at| &rest[at..]),
        None => path,
    };
    let mut parts: Vec<&str> = if path.starts_with('/') {
        Vec::new()
    } else {
        base.split('?').next().unwrap_or(base).split('/').skip(1).collect()
    };
    parts.pop();
    for part in path.trim_start_matches('/').split('/').filter(|part| *part != ".") {
        if part == ".." {
            parts.pop();
        } else {
            parts.push(part);
        }
    }
    format!("/{}{query}", parts.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_is_always_sought_on_the_same_server() {
        let paths = ["7.ts?t=a/b", "../hd/7.ts", "/7.ts", "http://other.example/x/7.ts"]
            .map(|uri| resolve("/live/sd/a.m3u8?k=/", uri));
        assert_eq!(paths, ["/live/sd/7.ts?t=a/b", "/live/hd/7.ts", "/7.ts", "/x/7.ts"]);
    }

    #[test]
    fn a_playlist_may_stand_still_for_three_target_durations() {
        let mut memory = Memory::default();
        let start = Instant::now();
        let mut passes = |media_sequence, seconds| {
            let playlist = MediaPlaylist { media_sequence, target_duration: 2, ..MediaPlaylist::default() };
            memory.advance(&playlist, "a.ts", start + Duration::from_secs(seconds)).is_ok()
        };
        assert_eq!([passes(1, 0), passes(1, 6), passes(1, 7), passes(2, 8)], [true, true, false, true]);
    }
}
