use std::io::Write;

use nix::sys::signal::Signal;

use super::world::*;
use crate::support::wait_until;

pub const TOKEN: &str = "correct-horse-battery";
const BEARER: &str = "Authorization: Bearer correct-horse-battery";

fn playlist(segments: usize) -> String {
    (0..segments)
        .fold("#EXTM3U\n#EXT-X-TARGETDURATION:4\n".into(), |text, number| format!("{text}#EXTINF:4.0,\n{number}.ts\n"))
}

fn reload(edge: &mut Edge, rest: &str) {
    edge.folder.write("waypost.toml", Edge::config(rest));
    edge.process.signal(Signal::SIGHUP);
    edge.process.expect("reloaded");
}

#[test]
fn a_live_playlist_lasts_half_its_target_duration_whatever_else_would_apply() {
    let origin = Origin::new(|request, _| {
        let old = "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT";
        match request.word() {
            "/live.m3u8" => response(200, old, playlist(3)),
            "/typed" => response(200, "Content-Type: application/vnd.apple.mpegURL", playlist(3)),
            "/live.mpd" => response(200, old, "<MPD type='dynamic' minimumUpdatePeriod='PT6S'/>"),
            "/film.m3u8" => response(200, old, playlist(3) + "#EXT-X-ENDLIST\n"),
            "/9.ts" => response(404, old, ""),
            _ => response(200, "", "segment"),
        }
    });
    let edge = Edge::with(&format!("{}default_ttl = '1h'", origin.table()));
    let lifetime = |path| edge.ask(path, "Range: bytes=0-").field("cache-control").to_owned();
    let expected = ["max-age=2", "max-age=2", "max-age=3", "max-age=3600", "max-age=3600"];
    assert_eq!(["/live.m3u8", "/typed", "/live.mpd", "/film.m3u8", "/1.ts"].map(lifetime), expected);
    assert!(![edge.get("/9.ts"), edge.get("/9.ts")][1].is_hit(), "a segment that is not there yet soon will be");
    wait_until("the playlist is asked for again", || !edge.get("/live.m3u8").is_hit());
}

#[test]
fn a_pushed_event_has_a_start_a_window_and_an_end() {
    let event = |times: &str| format!("[origin.'{HOST}'.live.final]\ntoken = '{TOKEN}'\nwindow = '16s'\n{times}");
    let mut edge = Edge::with(&event("start = 2999-01-01T00:00:00Z"));
    let statuses = ["", "Authorization: Bearer wrong", BEARER]
        .map(|fields| edge.put("/live/final/9.ts", fields, "nine").word().to_owned());
    assert_eq!(statuses, ["401", "401", "201"]);
    assert!(edge.get("/live/final/9.ts").text().contains("the event starts at 2999-01-01T00:00:00Z"));

    reload(&mut edge, &event(""));
    let basic = format!("Authorization: Basic {}", data_encoding::BASE64.encode(format!("any:{TOKEN}").as_bytes()));
    assert_eq!(edge.put("/live/final/a.m3u8", &basic, playlist(10)).word(), "201");
    let live = edge.get("/live/final/a.m3u8");
    assert!(
        live.text().contains("#EXT-X-MEDIA-SEQUENCE:6\n")
            && !live.text().contains("5.ts")
            && live.field("cache-control") == "max-age=2"
    );
    let mut upload = edge.call("PUT /live/final/8.ts", &format!("{BEARER}\nContent-Length: 5\nExpect: 100-continue"));
    assert_eq!(upload.head().word(), "100");
    let early = edge.call("GET /live/final/8.ts", "");
    upload.0.get_mut().write_all(b"eight").unwrap();
    assert_eq!(early.finish().text(), "eight");
    assert_eq!(
        [edge.call("DELETE /live/final/8.ts", BEARER).finish().word(), edge.get("/live/final/8.ts").word()],
        ["204", "404"]
    );

    edge.folder.write("waypost.toml", Edge::config(&event("end = '2020-01-01 00:00:00'")));
    let edge = Edge::start(edge.crash());
    assert!(edge.get("/live/final/a.m3u8").text().ends_with("9.ts\n#EXT-X-ENDLIST\n"));
    assert_eq!(
        [edge.get("/live/final/9.ts").text(), edge.put("/live/final/10.ts", BEARER, "").word()],
        ["nine", "403"]
    );
    assert_eq!(edge.status()["events"][0]["state"], "ended");
}

#[test]
fn an_event_keeps_to_its_size_and_drops_what_has_left_its_window() {
    let edge = Edge::with(&format!("[origin.'{HOST}'.live.a]\ntoken = '{TOKEN}'\nsize = '1 MiB'"));
    let names = ["init.mp4", "0.ts", "1.ts", "2.ts", "old.ts"];
    names.iter().for_each(|name| _ = edge.put(&format!("/live/a/{name}"), BEARER, vec![0; 250_000]));
    let kept = |edge: &Edge| names.map(|name| edge.get(&format!("/live/a/{name}")).word() == "200");
    assert_eq!(kept(&edge), [true, false, true, true, true]);

    let folder = edge.crash();
    for file in folder.0.path().join(format!("data/live/events/{HOST}/a")).read_dir().unwrap() {
        std::fs::File::open(file.unwrap().path()).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    let edge = Edge::start(folder);
    edge.put("/live/a/a.m3u8", BEARER, playlist(3));
    assert_eq!(kept(&edge), [true, false, true, true, false]);
}

#[test]
fn a_pulled_event_keeps_its_last_window_after_its_end() {
    let origin = Origin::new(|request, _| {
        response(200, "", if request.word().ends_with(".ts") { "segment".into() } else { playlist(10) })
    });
    let event = |end: &str| format!("{}live.a = {{ path = '/tv', window = '20s'{end} }}", origin.table());
    let mut edge = Edge::with(&event(""));
    assert!(edge.get("/tv/a.m3u8").text().contains("#EXT-X-MEDIA-SEQUENCE:5\n"));
    assert_eq!(edge.get("/tv/9.ts").field("cache-control"), "max-age=20");
    wait_until("the playlist is kept", || edge.status()["events"][0]["files"] == 1);
    origin.stop();
    reload(&mut edge, &event(", end = 2020-01-01T00:00:00Z"));
    assert!(edge.get("/tv/a.m3u8").text().ends_with("9.ts\n#EXT-X-ENDLIST\n"));
    assert_eq!([edge.get("/tv/9.ts").text(), edge.get("/tv/b.m3u8").word()], ["segment", "410"]);
}
