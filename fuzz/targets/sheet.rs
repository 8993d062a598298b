//! A table as people save it, a rate card or a suffix list; and each line as a time, a size, a rate or an address.
#![no_main]

use input::sheet::Sheet;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(bytes) = input::text::normalise(bytes.into()) else { return };
    let text = input::text::decode(&bytes);
    let _ = (rank::RateCard::parse(&bytes), rank::Suffixes::parse(&bytes));
    Sheet::with_header(&text, [&["name"], &["ttl"]], 1).unwrap_or_else(|| Sheet::bare(&text)).rows().count();
    for line in text.lines().take(8) {
        let _ =
            (capture::parse_time(line), input::parse_duration(line), input::parse_size(line), input::parse_rate(line));
        let _ = (input::parse_server(line, 53), input::quote(line));
        if let Ok(name) = wire::Name::parse(line) {
            assert_eq!(wire::Name::parse(&name.to_string()), Ok(name));
        }
    }
});
