use std::collections::HashMap;

use cache::streams::{self, Stream};
use cache::{Purges, Query, Queue, Receipt, Rule, Shape, Standing, Terms, Wanted, Wishes, content_range, target, vary};
use fastrand::Rng;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

/// 2026-01-01, which was a Thursday.
const NOW: u64 = 1_767_225_600_000;
const DATE: &str = "date: Thu, 01 Jan 2026 00:00:00 GMT";

fn fields(lines: &[&str]) -> HeaderMap {
    let field = |(name, value): (&str, &str)| (name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
    lines.iter().map(|line| field(line.split_once(": ").unwrap())).collect()
}

fn terms(lines: &[&str]) -> Terms {
    let fields = fields(lines);
    Terms::new(StatusCode::OK, &fields, Receipt::new(&fields, [NOW; 2], None))
}

#[test]
fn the_queue_holds_what_a_plain_map_does_and_never_too_much() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let capacity = rng.u64(1..400);
        let mut queue = Queue::new(capacity);
        let mut plain = HashMap::new();
        for step in 0..2000 {
            let key = rng.u8(..80);
            match rng.u8(..5) {
                0 => assert_eq!(queue.remove(&key), plain.remove(&key).map(|(value, _)| value)),
                1 | 2 => assert_eq!(queue.get(&key).map(|(value, _)| *value), plain.get(&key).map(|(value, _)| *value)),
                _ => {
                    let weight = rng.u64(1..30);
                    plain.insert(key, (step, weight));
                    for (key, value) in queue.insert(key, step, weight, rng.u8(..10) == 0) {
                        assert_eq!(plain.remove(&key).map(|(value, _)| value), Some(value), "seed {seed}");
                    }
                }
            }
            assert_eq!(queue.weight(), plain.values().map(|(_, weight)| weight).sum::<u64>(), "seed {seed}");
            assert!(queue.weight() <= capacity);
        }
    }
}

#[test]
fn a_scan_leaves_what_is_popular() {
    let mut queue = Queue::new(1000);
    for key in 0..800 {
        queue.insert(key, (), 1, false);
        queue.get(&key);
    }
    (1000..100_000).for_each(|key| _ = queue.insert(key, (), 1, false));
    assert!((0..800).all(|key| queue.peek(&key).is_some()));
    assert!(queue.peek(&50_000).is_none());
}

#[test]
fn purges_cover_what_a_list_of_them_does() {
    let mut rng = Rng::with_seed(1);
    let path = |rng: &mut Rng, most| {
        (0..rng.usize(..most)).fold(String::from("/"), |path, _| path + ["a", "b", "c/", "é"][rng.usize(..4)])
    };
    for _ in 0..50 {
        let mut purges = Purges::default();
        let mut list = Vec::new();
        for _ in 0..30 {
            let host = ["x", "y"][rng.usize(..2)];
            let prefix = path(&mut rng, 5);
            purges.add(host, &prefix.replace('a', "%61"));
            list.push((host, prefix));
            for _ in 0..20 {
                let target = path(&mut rng, 7);
                let stamp = rng.usize(..=list.len());
                let is_dead = list[stamp..].iter().any(|(host, prefix)| *host == "x" && target.starts_with(prefix));
                assert_eq!(purges.covers("x", &target, stamp as u64), is_dead, "{target} at {stamp} in {list:?}");
            }
        }
    }
}

#[test]
fn too_many_purges_forget_none_and_spare_what_is_newer() {
    let mut purges = Purges::default();
    let host = |number: u64| format!("host{}", number % 100);
    (0..11_000).for_each(|number| purges.add(&host(number), &format!("/{number}/")));
    assert!((0..11_000).all(|number| purges.covers(&host(number), &format!("/{number}/a"), number)));
    assert!(purges.covers("host0", "/other", 0), "the oldest were not folded");
    assert!(!purges.covers("host0", "/other", 6000));
}

#[test]
fn a_lifetime_comes_from_the_first_source_that_has_one() {
    let expires = "expires: Thu, 01 Jan 2026 00:00:40 GMT";
    let modified = "last-modified: Wed, 31 Dec 2025 23:50:00 GMT";
    let with_default = Rule { default_ttl: Some(50_000), ..Rule::default() };
    for (lines, rule, seconds) in [
        (&["cdn-cache-control: max-age=10", "cache-control: no-store"][..], &with_default, 10),
        (&["cdn-cache-control: ???", "cache-control: max-age=30, s-maxage=20"], &with_default, 20),
        (&["cache-control: MAX-AGE=\"30\"", DATE, expires], &with_default, 30),
        (&[DATE, expires, modified], &with_default, 40),
        (&[DATE, modified], &with_default, 50),
        (&[DATE, modified], &Rule::default(), 60),
        (&[DATE, "last-modified: Sat, 01 Jan 2000 00:00:00 GMT"], &Rule::default(), 86_400),
        (&[DATE, "expires: 0", modified], &with_default, 0),
        (&["cache-control: max-age=soon"], &with_default, 0),
        (&[DATE], &Rule::default(), 0),
    ] {
        assert_eq!(terms(lines).lifetime(rule), seconds * 1000, "{lines:?}");
    }
}

#[test]
fn a_response_ages_through_its_windows() {
    let terms = terms(&["cache-control: max-age=60, stale-while-revalidate=10, stale-if-error=30", "age: 20"]);
    let wishes = Wishes::default();
    let rule = Rule::default();
    let at = |seconds: u64| {
        let now = NOW + seconds * 1000;
        (terms.standing(&wishes, &rule, now), terms.stands_in(&wishes, &rule, now, false))
    };
    assert_eq!(at(39), (Standing::Usable, true));
    assert_eq!(at(40), (Standing::UsableWhileRevalidating, true));
    assert_eq!(at(50), (Standing::Stale, true));
    assert_eq!(at(71), (Standing::Stale, false));
    assert_ne!(terms.standing(&wishes, &rule, NOW - 3_600_000), Standing::Usable, "the clock was set back");
    assert_eq!(terms.remaining(&Rule { revalidate: Some(5000), ..rule }, NOW + 1000), 4000);
}

#[test]
fn a_range_selects_the_bytes_that_it_names_and_its_widening_holds_them() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..5000 {
        let length = rng.u64(1..60);
        let one = rng.u64(..70);
        let other = rng.u64(..70);
        let (text, bytes): (_, Vec<u64>) = match rng.u8(..3) {
            0 => (format!("{one}-"), (one..length).collect()),
            1 => (format!("-{one}"), (0..length).filter(|at| length - at <= one).collect()),
            _ => (format!("{one}-{}", one + other), (one..=one + other).filter(|at| *at < length).collect()),
        };
        let request = fields(&[&format!("range: bytes={text}")]);
        let shape = Shape::of(&Method::GET, &request, StatusCode::OK, &HeaderMap::new(), Some(length));
        let Some((first, last)) = bytes.first().zip(bytes.last()) else {
            assert_eq!(shape, Shape::Unsatisfiable, "{text} of {length}");
            continue;
        };
        assert_eq!(shape, Shape::Part(*first..last + 1), "{text} of {length}");
        let widened = Wanted::of(&request).unwrap().widened(8);
        let wide = Wanted::of(&fields(&[&format!("range: {widened}")])).unwrap().within(length);
        assert!(wide.start <= first / 8 * 8 && wide.end >= (last / 8 * 8 + 8).min(length), "{text} became {widened}");
    }
}

#[test]
fn requests_share_a_variant_only_if_they_mean_the_same() {
    let names = vary::names(&fields(&["vary: X-Team", "vary: accept-encoding"])).unwrap();
    let of = |lines: &[&str]| vary::selection(&names, &fields(lines));
    assert_eq!(of(&["accept-encoding: gzip, br"]), of(&["accept-encoding: BR,gzip", "cookie: a"]));
    assert_ne!(of(&["x-team: a, b"]), of(&["x-team: b, a"]));
    assert_ne!(of(&["x-team: "]), of(&[]));
    assert_eq!(vary::names(&fields(&["vary: accept, *"])), None);
}

#[test]
fn query_rules_keep_the_order_of_a_repeated_name() {
    let target = "/p?b=2&utm_source=x&a=9&a=1";
    assert_eq!(Query::Keep.apply(target), target);
    assert_eq!(Query::Ignore.apply(target), "/p");
    assert_eq!(Query::Except(vec!["utm_*".into()]).apply(target), "/p?a=9&a=1&b=2");
    assert_eq!(Query::Only(vec!["b".into()]).apply(target), "/p?b=2");
}

#[test]
fn a_trimmed_playlist_keeps_each_segments_number_and_key() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let count = rng.usize(1..30);
        let window = rng.usize(1..20);
        let mut text = String::from("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:7\n");
        for number in 0..count {
            match rng.u8(..6) {
                0 => text += "#EXT-X-DISCONTINUITY\n",
                1 => text += &format!("#EXT-X-KEY:METHOD=AES-128,URI=\"{number}.key\"\n"),
                _ => {}
            }
            text += &format!("#EXTINF:2.0,\n{number}.ts\n");
        }
        let trimmed = streams::trimmed(&text, window as u64 * 2000).unwrap_or(text.clone());
        assert_eq!(played(&trimmed), played(&text)[count.saturating_sub(window.max(3))..], "seed {seed}");
        assert_eq!(Stream::of_playlist(trimmed.as_bytes()), Stream::Live(1000));
        assert_eq!(Stream::of_playlist(streams::ended(&trimmed).unwrap().as_bytes()), Stream::Settled);
    }
}

/// Each segment as a player sees it: its number, the number of its continuous run, its key and its name.
fn played(playlist: &str) -> Vec<(u64, u64, &str, &str)> {
    let mut segments = Vec::new();
    let mut first = 0;
    let mut run = 0;
    let mut key = "";
    for line in playlist.lines() {
        match line.split_once(':').unwrap_or((line, "")) {
            ("#EXT-X-MEDIA-SEQUENCE", number) => first = number.parse().unwrap(),
            ("#EXT-X-DISCONTINUITY-SEQUENCE", number) => run = number.parse().unwrap(),
            ("#EXT-X-DISCONTINUITY", _) => run += 1,
            ("#EXT-X-KEY", value) => key = value,
            _ if !line.starts_with('#') => segments.push((first + segments.len() as u64, run, key, line)),
            _ => {}
        }
    }
    segments
}

#[test]
fn no_jumble_of_fields_upsets_the_rules() {
    let names = "age cache-control cdn-cache-control content-range date etag expires if-none-match if-range range vary";
    let words = "max-age= s-maxage= max-stale min-fresh= stale-if-error= no-store private= bytes= bytes , \" \\ - / * 0 9 \
        18446744073709551615 99999999999999999999999 W/ é .. %2e %00 #EXTM3U #EXTINF: #EXT-X-TARGETDURATION: NaN 1e999";
    let names: Vec<_> = names.split(' ').collect();
    let words: Vec<_> = words.split(' ').chain([" "]).collect();
    let mut rng = Rng::with_seed(3);
    let rule = Rule::default();
    let mut stored = 0;
    for _ in 0..20_000 {
        let mut jumble = || (0..rng.usize(..6)).map(|_| words[rng.usize(..words.len())]).collect::<String>();
        let value = |text: String| HeaderValue::from_bytes(text.as_bytes()).unwrap();
        let fields: HeaderMap = names.iter().map(|name| (HeaderName::from_static(name), value(jumble()))).collect();
        let wishes = Wishes::of(&fields, true);
        let receipt = Receipt::new(&fields, [NOW; 2], None);
        let terms = Terms::new(StatusCode::OK, &fields, receipt);
        stored += u32::from(terms.is_worth_storing(&wishes, &rule));
        assert!(terms.standing(&Wishes::default(), &rule, NOW) != Standing::Usable || terms.remaining(&rule, NOW) > 0);
        assert!(content_range(&fields).is_none_or(|(part, length)| !part.is_empty() && part.end <= length));
        if let Shape::Part(part) = Shape::of(&Method::GET, &fields, StatusCode::OK, &fields, Some(10)) {
            assert!(!part.is_empty() && part.end <= 10);
        }
        assert!(Wanted::of(&fields).is_none_or(|wanted| wanted.widened(1 << 20).starts_with("bytes=")));
        let path = format!("/{}", jumble());
        assert!(target::fault(&path).is_some() || !format!("{path}/").replace("%2e", ".").contains("/../"));
        let playlist = ["#EXTM3U".into(), jumble(), jumble(), jumble(), jumble()].join("\n");
        assert!(Stream::of_playlist(playlist.as_bytes()).lifetime(None, 0) <= 60_000);
        assert!(streams::trimmed(&playlist, 1).is_none_or(|trimmed| trimmed.starts_with("#EXTM3U")));
    }
    assert!(stored > 1000, "{stored}");
}

#[test]
fn a_client_cannot_ask_for_what_was_never_fresh_or_is_due_for_a_check() {
    let wishes = Wishes::of(&fields(&["cache-control: max-stale, stale-if-error=99"]), true);
    let is_given = |lines: &[&str], revalidate| {
        let terms = terms(lines);
        let rule = Rule { revalidate, ..Rule::default() };
        [
            terms.standing(&wishes, &rule, NOW + 9000) == Standing::Usable,
            terms.stands_in(&wishes, &rule, NOW + 9000, false),
        ]
    };
    assert_eq!(is_given(&["cache-control: max-age=1"], None), [true; 2]);
    assert_eq!(is_given(&["etag: \"a\""], None), [false; 2]);
    assert_eq!(is_given(&["cache-control: max-age=60"], Some(1000)), [false; 2]);
}

#[test]
fn a_page_that_version_1_stored_lasts_its_time_and_is_then_fetched_whole() {
    let rule = Rule { default_ttl: Some(60_000), ..Rule::default() };
    let must_be_replaced = |media_type: &str, is_screened: bool, now: u64| {
        let fields = HeaderMap::from_iter([(http::header::CONTENT_TYPE, media_type.parse().unwrap())]);
        let receipt = Receipt { is_screened, ..Receipt::new(&fields, [0, 0], None) };
        Terms::new(http::StatusCode::OK, &fields, receipt).must_be_replaced(&rule, || now)
    };
    assert!(must_be_replaced("text/html", false, 61_000));
    assert!(!must_be_replaced("text/html", false, 59_000));
    assert!(!must_be_replaced("text/html", true, 61_000));
    assert!(!must_be_replaced("image/png", false, 61_000));
}
