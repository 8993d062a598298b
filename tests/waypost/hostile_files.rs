//! Files that are hostile in size, nesting or count of errors are refused in little memory. Large honest ones are read.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::support::node::{AUTHORITY, BINARY, EXAMPLE, Folder, Ran, ZONE};
use crate::support::pcap::{Pcap, RAW};

const SMALL_MIB: usize = 200;
const CENSUS_HEADER: &str = "time,resolver,name,ttl,remaining\n";

/// Standard input is `start`, then `repeated` for as long as it is read, or `times` times.
struct Input<'a> {
    start: &'a [u8],
    repeated: &'a [u8],
    times: usize,
}

const NO_INPUT: Input<'static> = Input { start: b"", repeated: b"", times: 0 };

/// Runs a command that can get no more than `mebibytes` of memory.
fn run_within(folder: &Folder, mebibytes: usize, arguments: &str, input: Input<'_>) -> Ran {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("ulimit -d {}; exec \"$0\" {arguments}", mebibytes << 10), BINARY]);
    command.current_dir(&folder.0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || {
            stdin
                .write_all(input.start)
                .and_then(|()| (0..input.times).try_for_each(|_| stdin.write_all(input.repeated)))
        });
        child.wait_with_output().unwrap()
    });
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ran { code: output.status.code().unwrap_or(-1), stdout, stderr }
}

#[track_caller]
fn assert_refused(ran: &Ran, cause: &str, case: &str) {
    let end = &ran.stderr[ran.stderr.floor_char_boundary(ran.stderr.len().saturating_sub(400))..];
    assert!((1..=2).contains(&ran.code) && ran.stderr.contains(cause), "{case} gave {}: {end}", ran.code);
}

/// One member of a gzip file, which unpacks to about a mebibyte of `text`.
fn packed(text: &str) -> Vec<u8> {
    gzip(text.repeat((1 << 20) / text.len()).as_bytes())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

#[test]
fn a_hostile_configuration_is_refused_in_little_memory() {
    let folder = Folder::with("");
    for (start, repeated, megabytes, cause) in [
        ("a=[", "1,", 60, "this list is past the limit"),
        ("a=[", "{b=[]},", 60, "this list is past the limit"),
        ("a=", "[", 60, "too many brackets"),
        ("a=", "{b=", 60, "too many brackets"),
        ("", "a.", 60, "too many parts"),
        ("", "a=1\n", 60, "this table is past the limit"),
        ("", "[[a]]\n", 4, "past this process's limit"),
        ("", "\n", 6, "past this process's limit"),
        ("", "this is no TOML\n", 3, "reading stops at the limit"),
    ] {
        folder.write("waypost.toml", start.to_owned() + &repeated.repeat(megabytes * 1_000_000 / repeated.len()));
        assert_refused(&run_within(&folder, SMALL_MIB, "check", NO_INPUT), cause, repeated);
    }
    folder.write("plan.toml", format!("[class.a]\nnetworks=[{}]", "1,".repeat(30_000_000)));
    assert_refused(&run_within(&folder, SMALL_MIB, "push plan.toml", NO_INPUT), "past the limit", "a pushed plan");
}

#[test]
fn a_pushed_plan_cannot_name_a_large_file_without_end() {
    let folder = Folder::with("");
    folder.write("list", format!("# {}\n", "a".repeat(100_000)).repeat(100));
    folder.write("plan.toml", (0..1000).map(|number| format!("class.c{number}.list = 'list'\n")).collect::<String>());
    assert_refused(&run_within(&folder, SMALL_MIB, "push plan.toml", NO_INPUT), "past the limit of 128 MiB", "push");
}

#[test]
fn endless_compressed_input_is_refused_in_little_memory() {
    let folder = Folder::with("");
    folder.write("log", format!("{CENSUS_HEADER}1800000000,192.0.2.1,a.com,300,1\n"));
    let table = "time,client,name\n";
    for (command, start, text, cause) in [
        ("census estimate -", "", "\0", "NUL bytes"),
        ("census estimate -", CENSUS_HEADER, "\0", "NUL bytes"),
        ("census estimate -", "", "a", "a line longer than the limit"),
        ("census estimate -", CENSUS_HEADER, "\n", "empty lines"),
        ("census estimate -", CENSUS_HEADER, "no row\n", "rows cannot be read"),
        ("census estimate log --compare -", "", "first,a.com\n", "reading stops at the limit"),
        ("census estimate log --resolvers -", "", "192.0.2.1\n", "rows at most"),
        ("prefill --list -", "", "\0", "NUL bytes"),
        ("prefill --list -", "", "a", "a line longer than the limit"),
        ("report -", "", "\0", "format is not known"),
        ("report -", "", "\n", "format is not known"),
        ("rank -", table, "soon,nobody,a.com\n", "rows can be read"),
    ] {
        let input = Input { start: &gzip(start.as_bytes()), repeated: &packed(text), times: 8 << 10 };
        assert_refused(&run_within(&folder, SMALL_MIB, command, input), cause, &format!("{command} of {text:?}"));
    }
}

#[test]
fn a_capture_that_goes_on_as_zeros_or_as_one_endless_block_is_read_up_to_there() {
    let folder = Folder::with("");
    let mut capture = Pcap::new(RAW);
    capture.lookups(&["a.com A 192.0.2.1"]);
    // The file's type, a preamble that gives version 1, the list of blocks, and a block that is an endless list.
    let cdns = b"\x83\x65C-DNS\xa1\x00\x01\x9f\x9f";
    for (start, warning) in [(&capture.bytes[..], "damaged"), (cdns, "too large")] {
        let input = Input { start, repeated: &[0; 1 << 20], times: 8 << 10 };
        let ran = run_within(&folder, SMALL_MIB, "report -", input);
        assert!(ran.code == 0 && ran.stderr.contains(warning), "{}: {}", ran.code, ran.stderr);
    }
}

#[test]
fn a_zone_or_list_of_nothing_but_errors_is_not_read_to_its_end() {
    let class = "[class.a]\nlist = 'list'\n";
    for (plan, file, start) in [("", "example.zone", ZONE), (class, "list", "10.0.0.0/8\n")] {
        let folder = Folder::with_plan(plan);
        folder.write(file, start.to_owned() + &"not a line\n".repeat(3_000_000));
        let ran = run_within(&folder, SMALL_MIB, "check", NO_INPUT);
        assert_refused(&ran, "reading stops at the limit of 10000 errors", file);
        let unlisted = ran.stderr.rsplit_once("\nand ").unwrap().1.split(' ').next().unwrap();
        assert!(unlisted.parse::<usize>().unwrap() < 10_000, "{unlisted}");

        // It takes no room on the disk.
        std::fs::File::create(folder.0.path().join(file)).unwrap().set_len(1 << 30).unwrap();
        assert_refused(&run_within(&folder, SMALL_MIB, "check", NO_INPUT), "NUL bytes", file);
    }
}

#[test]
fn a_long_log_is_read_in_less_memory_than_its_size() {
    let folder = Folder::with("");
    let name = ["a".repeat(60), "b".repeat(60), "com".into()].join(".");
    let row = format!("1800000000,192.0.2.1,{name},300,1,{}\n", "remark".repeat(2000));
    let input = Input { start: CENSUS_HEADER.as_bytes(), repeated: row.as_bytes(), times: 5000 };
    let ran = run_within(&folder, 50, "census estimate - --format csv", input);
    assert!(ran.code == 0 && ran.stdout.contains(&name), "{}", ran.stderr);
}

#[test]
#[ignore = "takes a minute, unless it is built for release"]
fn large_honest_input_is_still_read() {
    let service = |number| {
        let server = |name| format!("server.{name} = {{ address = \"192.0.2.{}\", weight = 2 }}\n", 1 + number % 200);
        format!("[service.\"s{number}.example.test\"]\nttl = 30\n{}{}{}\n", server('a'), server('b'), server('c'))
    };
    let folder = Folder::with(&format!("{AUTHORITY}{EXAMPLE}{}", (0..50_000).map(service).collect::<String>()));
    let records: String = (0..1_000_000).map(|number| format!("h{number} A 192.0.2.1\n")).collect();
    folder.write("example.zone", ZONE.to_owned() + &records);
    let ran = run_within(&folder, 1024, "check", NO_INPUT);
    assert_eq!((ran.code, &*ran.stderr), (0, ""));

    let mut capture = Pcap::new(RAW);
    let header = capture.bytes.len();
    capture.lookups(&["a.com A 192.0.2.1"]);
    // An IPv4 packet of a protocol that is not looked into.
    capture.frame(&crate::support::pcap::ip("10.0.0.1", "192.0.2.1", 253, &[0; 60_000]));
    let input = Input { start: &capture.bytes[..header], repeated: &capture.bytes[header..], times: 50_000 };
    let ran = run_within(&folder, SMALL_MIB, "report - --format json", input);
    assert!(ran.stdout.contains("\"lookups\": 50000,"), "{}", ran.stderr);
}
