//! A configuration, and after a form feed the file `f` that it may name: a class's list, routes, a block list or a key.
#![no_main]

use std::path::Path;

use input::{MemoryFiles, Problems};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (text, file) = bytes.split_at(bytes.iter().position(|byte| *byte == 0x0c).map_or(bytes.len(), |at| at + 1));
    let files = MemoryFiles::default().with("plan", text.strip_suffix(&[0x0c]).unwrap_or(text)).with("f", file);
    let files = files.with("z", "@ 9 SOA . . 1 1 1 1 1");
    let problems = &mut Problems::default();
    let Some(mut root) = input::read_document(Path::new("plan"), &files, problems) else { return };
    let plan = plan::compile(&mut root, &files, &["ping"], problems);
    if let Some(table) = root.table("resolver", problems) {
        resolver::read_config(table, plan.as_ref(), &files, problems);
    }
    problems.to_string();
});
