use std::io::Write;
use std::sync::Arc;

use super::world::*;
use crate::support::wait_until;

fn ranges(origin: &Origin) -> Vec<String> {
    origin.requests().iter().map(|request| request.field("range").into()).collect()
}

#[test]
fn a_range_fetches_only_its_slices_and_the_rest_is_filled_later() {
    let body = noise(1, 6 * MIB + 5);
    let served = body.clone();
    let origin = Origin::new(move |request, _| file(request, FRESH, "v1", &served));
    let edge = Edge::before(&origin);
    let part = edge.ask("/a", &format!("Range: bytes={}-{}", 2 * MIB + 10, 2 * MIB + 19));
    assert!(part.word() == "206" && part.body == body[2 * MIB + 10..][..10]);
    wait_until("its slice is stored", || edge.cached_files().len() == 2);
    assert!(edge.ask("/a", &format!("Range: bytes={}-{}", 2 * MIB, 2 * MIB + 1)).is_hit());
    assert_eq!(edge.ask("/a", "Range: bytes=-3").body, body[6 * MIB + 2..]);
    let whole = edge.get("/a");
    assert!(whole.body == body && whole.field("cache-status").contains("fwd=partial"));
    assert_eq!(
        ranges(&origin),
        ["bytes=2097152-3145727", "bytes=6291456-6291460", "bytes=0-2097151", "bytes=3145728-6291455"]
    );
    assert!(edge.get("/a").is_hit());
}

#[test]
fn two_versions_are_never_mixed() {
    for second in [format!("Range: bytes={MIB}-"), "Range: bytes=5-".into(), String::new()] {
        let origin = Origin::new(|request, before| {
            file(request, FRESH, &before.min(1).to_string(), &vec![before.min(1) as u8; 3 * MIB])
        });
        let edge = Edge::before(&origin);
        assert_eq!(edge.ask("/a", "Range: bytes=0-1").body, [0, 0]);
        wait_until("its slice is stored", || edge.cached_files().len() == 2);
        let reply = edge.ask("/a", &second);
        assert!(
            reply.is_whole && reply.field("etag") == "\"1\"" && reply.body.iter().all(|byte| *byte == 1),
            "{second}"
        );
        assert_eq!(edge.ask("/a", "Range: bytes=0-1").body, [1, 1]);
    }
}

#[test]
fn a_body_that_breaks_off_is_not_stored_and_the_client_sees_the_break() {
    let origin = Origin::streaming(|request, before, stream| {
        let (framing, start, end) = match request.word() {
            "/chunked" => ("Transfer-Encoding: chunked", "4\r\nhalf\r\n", "0\r\n\r\n"),
            _ => ("Content-Length: 8", "half", "more"),
        };
        stream.write_all(&[head("HTTP/1.1 200 OK", &format!("{FRESH}\n{framing}")), start.into()].concat())?;
        if before == 0 { Err(std::io::ErrorKind::Other.into()) } else { stream.write_all(end.as_bytes()) }
    });
    let edge = Edge::before(&origin);
    for path in ["/chunked", "/counted"] {
        let replies = [(); 3].map(|()| edge.get(path)).map(|reply| (reply.is_whole, reply.is_hit()));
        assert_eq!(replies, [(false, false), (true, false), (true, true)], "{path}");
    }
}

/// Origins with and without ranges, validators and lengths, and caches too small for them, against the plain bytes.
#[test]
fn random_ranges_are_always_right() {
    let sizes = [0, 1, 300_000, MIB, 2 * MIB + 1, 5 * MIB];
    let bodies = Arc::new(sizes.map(|size| noise(size as u64, size)));
    let served = bodies.clone();
    let origin = Origin::new(move |request, _| {
        let (kind, number) = request.word()[1..].split_once('/').unwrap();
        let body = &served[number.parse::<usize>().unwrap()];
        match kind {
            "ranges" if body.len() > 1 => file(request, FRESH, "v", body),
            "private" if body.len() > 1 => file(request, "Cache-Control: private", "v", body),
            "tagged" => response(200, &format!("{FRESH}\nETag: \"v\""), body),
            "chunked" => {
                let chunks = body
                    .chunks(70_000)
                    .chain([&[][..]])
                    .flat_map(|chunk| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
                head("HTTP/1.1 200 OK", &format!("{FRESH}\nTransfer-Encoding: chunked"))
                    .into_iter()
                    .chain(chunks)
                    .collect()
            }
            _ => response(200, FRESH, body),
        }
    });
    for limits in ["", "memory = '1 MiB'\ndisk = '4 MiB'", "memory = '1 MiB'\ndisk = 0"] {
        let edge = Edge::with(&format!("{limits}\n{}", origin.table()));
        let client = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..25 {
                let kind = random.choice(["ranges", "private", "tagged", "chunked", "bare"]).unwrap();
                let number = random.usize(..sizes.len());
                let body = &bodies[number];
                let first = random.usize(..sizes[number].max(1));
                let last = random.usize(first..sizes[number].max(1));
                let range =
                    [String::new(), format!("Range: bytes={first}-{last}"), format!("Range: bytes=-{}", last + 1)]
                        [random.usize(..3)]
                    .clone();
                let reply = edge.ask(&format!("/{kind}/{number}"), &range);
                let expected = match reply.word() {
                    "200" => &body[..],
                    _ if range.contains("=-") => &body[body.len() - last - 1..],
                    _ => &body[first..=last],
                };
                assert!(reply.is_whole && reply.body == expected, "{limits} {kind} {number} {range}: {}", reply.head);
                assert!(reply.word() == "206" || range.is_empty() || kind == "chunked" || body.is_empty());
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|seed| _ = scope.spawn(move || client(seed))));
    }
}

#[test]
fn a_client_that_stops_reading_holds_up_no_other() {
    let body = noise(3, 24 * MIB);
    let whole = response(200, FRESH, &body);
    let origin = Origin::new(move |_, _| whole.clone());
    let edge = Edge::before(&origin);
    let mut slow = edge.call("GET /a", "");
    let head = slow.head();
    assert!(edge.get("/a").body == body);
    assert!(head.read_body(&mut slow.0).body == body && origin.count() == 1);
}

#[test]
fn a_large_object_takes_no_memory_and_the_disk_keeps_its_bound() {
    const SIZE: usize = 160 * MIB;
    let origin = Origin::streaming(|_, _, stream| {
        stream.write_all(&head("HTTP/1.1 200 OK", &format!("{FRESH}\nETag: \"v\"\nContent-Length: {SIZE}")))?;
        (0..SIZE / MIB).try_for_each(|_| stream.write_all(&vec![7; MIB]))
    });
    let edge = Edge::with(&format!("disk = '20 MiB'\n{}", origin.table()));
    let peak = || -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", edge.process.child.id())).unwrap();
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse::<usize>().unwrap() << 10
    };
    let before = peak();
    let mut call = edge.call("GET /a", "Connection: close");
    call.head();
    assert_eq!(std::io::copy(&mut call.0, &mut std::io::sink()).unwrap(), SIZE as u64);
    assert!(peak() - before < 40 * MIB, "it grew by {}", peak() - before);
    let on_disk: u64 = edge.cached_files().iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum();
    assert!((10 * MIB..=20 * MIB).contains(&(on_disk as usize)), "{on_disk}");
}

#[test]
fn a_scan_does_not_flush_what_is_popular() {
    let origin = Origin::new(|_, _| response(200, FRESH, [0; 20_000]));
    let edge = Edge::with(&format!("memory = '1 MiB'\ndisk = '2 MiB'\n{}", origin.table()));
    let hits = || (0..10).filter(|number| edge.get(&format!("/popular/{number}")).is_hit()).count();
    assert_eq!([hits(), hits()], [0, 10]);
    (0..400).for_each(|number| _ = edge.get(&format!("/scan/{number}")));
    assert_eq!((hits(), edge.get("/scan/0").is_hit()), (10, false));
}
