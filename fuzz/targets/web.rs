//! An HTTP message: a target, its fields, and after an empty line a page, a sitemap or a playlist.
#![no_main]

use cache::{Receipt, Rule, Shape, Terms, Wanted, Wishes, links, streams, target, vary};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (head, body) = text.split_once("\n\n").unwrap_or((text, ""));
    let field = |line: &str| {
        let (name, value) = line.split_once(": ")?;
        name.parse::<HeaderName>().ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok())
    };
    let url = head.lines().next().unwrap_or_default();
    let fields = HeaderMap::from_iter(head.lines().filter_map(field));
    let _ = (target::fault(url), target::plain(url), target::encoded(url), target::extension(target::path(url)));

    let now = 1_800_000_000_000;
    let rule = Rule::default();
    let wishes = Wishes::of(&fields, true);
    let stream = streams::Stream::of_playlist(body.as_bytes());
    let terms = Terms::new(StatusCode::OK, &fields, Receipt::new(&fields, [now; 2], Some(stream)));
    let _ = (
        terms.standing(&wishes, &rule, now + 9),
        terms.remaining(&rule, now),
        terms.stands_in(&wishes, &rule, now, true),
    );
    Shape::of(&Method::GET, &fields, StatusCode::OK, &fields, Some(1000));
    let _ = Wanted::of(&fields).map(|wanted| (wanted.within(1000), wanted.widened(1 << 20)));
    let _ =
        (cache::content_range(&fields), cache::is_precondition_met(&fields, &fields), cache::personal_fields(&fields));
    vary::names(&fields).map(|names| vary::selection(&names, &fields));

    let _ = ["text/html", "text/css"].map(|kind| links::of_document(body.as_bytes(), kind));
    links::of_sitemap(body.as_bytes(), true);
    let _ = (streams::references(body).count(), streams::ended(body), streams::trimmed(body, 9000));
});
