//! A file whose services are cut out and parsed one by one means what the whole file does.

use std::path::Path;

use input::{MemoryFiles, Problems, read_document};
use proptest::prelude::*;

/// Lines that a cutter could take for the start of a service, or fail to take for one. Some are not TOML.
const LINES: [&str; 30] = [
    "",
    "# [service.comment]",
    "[service]",
    "[service.a]",
    "[service.a.server]",
    "[[service.a.check]]",
    "[[service.c]]",
    " [ service . 'b.test' ]  # it's [",
    "[\"service\".\"b.test\".server.one]",
    "[service.\"\\u0061\"]",
    "[\"serv\\u0069ce\".d]",
    "[service.e]\nttl = 1\n\n[service.e.server]\none = { address = '192.0.2.1' }",
    "[service.f]\nttl = 2",
    "[service.\"é\"]",
    "[site.fra]",
    "[services.a]",
    "service.a.ttl = 5",
    "service = {}",
    "a = { ttl = 7 }",
    "'b.test'.ttl = 8",
    "g.answers = 2\ng.min_up = 0.5",
    "ttl = 30",
    "text = \"\"\"\n[service.hidden]\n\\\"\"\" \\\n\"\"\"\"",
    "raw = '''\n[site.hidden] \\'''",
    "list = [\n[1], # ]\n[\"service.a\"],\n]",
    "inline = {\n x = \"}\\\"\",\n}",
    "empty = \"\"",
    "open = [",
    "unquoted = 192.0.2.1",
    "[service.",
];

/// A header with an escape in it is left to the parser, and with it the whole file.
const READ_WHOLE: &str = "\n[\"\\u007a\"]\n";
const READ_IN_PARTS: &str = "\n[\"z\"]\n";

#[derive(Debug, PartialEq)]
struct Reading {
    /// Each service's values with their lines, and then the rest of the file with its own.
    tables: Vec<String>,
    lines_with_problems: Vec<u32>,
}

fn read(text: &str) -> Reading {
    let path = Path::new("plan.toml");
    let mut problems = Problems::default();
    let mut tables = Vec::new();
    if let Some(mut root) = read_document(path, &MemoryFiles::default().with(path, text), &mut problems) {
        for service in root.entries("service", &mut problems) {
            let name = service.key.clone();
            tables.push(format!("{name}: {:?}", service.into_table(&mut problems)));
        }
        tables.push(format!("{root:?}"));
    }
    Reading { tables, lines_with_problems: problems.sorted().iter().map(|problem| problem.place.line).collect() }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 5000, rng_seed: prop::test_runner::RngSeed::Fixed(20), ..Default::default() })]

    #[test]
    fn the_parts_have_the_values_lines_and_faults_of_the_whole(lines in prop::collection::vec(prop::sample::select(&LINES[..]), 1..7)) {
        let text = lines.join("\n");
        prop_assert_eq!(read(&format!("{text}{READ_IN_PARTS}")), read(&format!("{text}{READ_WHOLE}")), "{}", text);
    }
}

#[test]
fn a_service_keeps_its_digest_when_its_lines_move() {
    let digests = |text: &str| {
        let path = Path::new("plan.toml");
        let root = read_document(path, &MemoryFiles::default().with(path, text), &mut Problems::default()).unwrap();
        root.values_in("service").iter().map(|service| service.digest()).collect::<Vec<_>>()
    };
    let before = digests("[service.a]\nttl = 1\n[service]\nb = { ttl = 1 }\nc = { ttl = 1 }\n");
    let after = digests("[site.fra]\n\n[service.a]\nttl = 1\n[service]\nb = { ttl = 2 }\nc = { ttl = 1 }\n");
    assert!(before.iter().all(Option::is_some));
    assert_eq!([before[0] == after[0], before[1] == after[1], before[2] == after[2]], [true, false, true]);
    assert_eq!(digests(&format!("[service.a]\nttl = 1{READ_WHOLE}")), [None]);
}
