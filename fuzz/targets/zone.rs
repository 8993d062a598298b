//! A zone file. One that loads must come apart and go together again unchanged.
#![no_main]

use std::path::Path;

use input::{MemoryFiles, Place, Problems};
use wire::Name;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let origin = &Name::from_wire(b"\0");
    let path = Path::new("z");
    let source = zone::Source {
        origin,
        path,
        named_at: &Place::whole(path),
        services: &[],
        forward: None,
        is_signed_here: false,
    };
    let files = MemoryFiles::default().with(path, [b"@ 9 SOA . . 1 1 1 1 1\n", bytes].concat());
    if let Some(loaded) = zone::load(&source, &files, &mut Problems::default()) {
        let again = zone::assemble(origin, loaded.zone.by_name().flatten()).unwrap();
        assert!(again.by_name().eq(loaded.zone.by_name()));
    }
});
