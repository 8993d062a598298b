//! The prefixes that syslog daemons, journals, containers and routers put on a daemon's line, and the dates in them.

use std::fs::File;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;

use crate::support::node::Folder;

/// 2026-06-01T00:00:00Z, when each log is last written unless a test says otherwise.
const JUNE: u64 = 1_780_272_000;
/// The host's zone, which is none that a line has: five hours behind UTC all year.
const HOST_ZONE: &str = "XXX5";
const CENTRAL_EUROPE: &str = "CET-1CEST,M3.5.0,M10.5.0/3";

/// Each program, with what it says of one query.
const DAEMONS: [(&str, &str); 3] = [
    ("named", "client @0x7f01 192.0.2.7#5353 (a.example.com): query: a.example.com IN A +E(0) (192.0.2.53)"),
    ("unbound", "[411:1] info: 192.0.2.7 a.example.com. A IN"),
    ("dnsmasq", "query[A] a.example.com from 192.0.2.7"),
];

/// Each form of a line, with its time in UTC. `PROGRAM` and `TEXT` stand for the daemon's parts.
#[rustfmt::skip]
const FORMS: &[(&str, &str)] = &[
    // RFC 5424, as OPNsense and pfSense send it too.
    ("<30>1 2026-03-02T10:00:00+01:00 fw PROGRAM 411 - - TEXT", "2026-03-02T09:00:00.000000"),
    ("<30>1 2024-03-02T10:00:00.25-03:30 fw PROGRAM - - [meta sequenceId=\"5\"] TEXT", "2024-03-02T13:30:00.250000"),
    ("<30>1 2026-03-02T10:00:00Z client PROGRAM 411 ID7 [a@1 b=\"x\\\" \\] 2001-01-01 01:01:01 y\"][c@1] \u{feff}TEXT", "2026-03-02T10:00:00.000000"),
    ("121 <30>1 2026-03-02T10:00:00.000007Z fw PROGRAM 411 - - TEXT", "2026-03-02T10:00:00.000007"),
    ("1 2026-03-02T10:00:00+01:00 fw PROGRAM 411 - - TEXT", "2026-03-02T09:00:00.000000"),
    // RFC 3164, and the files of rsyslog, syslog-ng and BusyBox.
    ("<30>Mar  2 10:00:00 PROGRAM: TEXT", "2026-03-02T15:00:00.000000"),
    ("Mar 02 10:00:00 WEST PROGRAM[411]: TEXT", "2026-03-02T15:00:00.000000"),
    ("<30>Mar  2 2023 10:00:00 fw PROGRAM[411]: TEXT", "2023-03-02T15:00:00.000000"),
    ("2023 Mar  2 10:00:00 fw /usr/sbin/PROGRAM[411]: TEXT", "2023-03-02T15:00:00.000000"),
    ("Mar  2 10:00:00 CET 2023 fw PROGRAM[411]: TEXT", "2023-03-02T09:00:00.000000"),
    ("2026-03-02T10:00:00.123456+01:00 fw PROGRAM[411]: TEXT", "2026-03-02T09:00:00.123456"),
    ("Mar  2 10:00:00 router daemon.info PROGRAM[411]: TEXT", "2026-03-02T15:00:00.000000"),
    // OpenWrt's logread, without and with -t.
    ("Thu Mar  2 10:00:00 2023 daemon.info PROGRAM[1]: TEXT", "2023-03-02T15:00:00.000000"),
    ("Thu Mar  2 10:00:00 2023 [1677747600.500] daemon.info PROGRAM[1]: TEXT", "2023-03-02T09:00:00.500000"),
    // journalctl: short-precise, short-iso, short-full, with-unit and short-unix.
    ("Mar 02 10:00:00.123456 fw PROGRAM[411]: TEXT", "2026-03-02T15:00:00.123456"),
    ("2026-03-02T10:00:00+0100 fw PROGRAM[411]: TEXT", "2026-03-02T09:00:00.000000"),
    ("Mon 2026-03-02 10:00:00 CET fw PROGRAM[411]: TEXT", "2026-03-02T09:00:00.000000"),
    ("Mon 2026-03-02 10:00:00 +04 fw PROGRAM[411]: TEXT", "2026-03-02T06:00:00.000000"),
    ("Mon 2026-03-02 10:00:00 UTC fw PROGRAM.service[411]: TEXT", "2026-03-02T10:00:00.000000"),
    ("1772442000.123456 fw PROGRAM[411]: TEXT", "2026-03-02T09:00:00.123456"),
    // journalctl: json, json-sse, json-seq, json-pretty, export and verbose.
    (r#"{"MESSAGE":"TEXT","__REALTIME_TIMESTAMP":"1772442000123456","SYSLOG_IDENTIFIER":"PROGRAM"}"#, "2026-03-02T09:00:00.123456"),
    ("data: {\"__REALTIME_TIMESTAMP\":\"1772442000123456\",\"MESSAGE\":\"TEXT\"}\n", "2026-03-02T09:00:00.123456"),
    ("\x1e{\"__REALTIME_TIMESTAMP\":\"1772442000123456\",\"MESSAGE\":\"TEXT\"}", "2026-03-02T09:00:00.123456"),
    ("{\n\t\"MESSAGE\" : \"TEXT\",\n\t\"__REALTIME_TIMESTAMP\" : \"1772442000123456\"\n}", "2026-03-02T09:00:00.123456"),
    ("__CURSOR=s=1;i=2\n__REALTIME_TIMESTAMP=1772442000123456\nMESSAGE=TEXT\n_COMM=PROGRAM\n", "2026-03-02T09:00:00.123456"),
    ("Mon 2026-03-02 10:00:00.123456 CET [s=1;i=2]\n    _COMM=PROGRAM\n    MESSAGE=TEXT\n    _PID=411", "2026-03-02T09:00:00.123456"),
    // Docker's json-file, --timestamps and compose, and Kubernetes.
    (r#"{"log":"PROGRAM[1]: TEXT\n","stream":"stderr","time":"2026-03-02T09:00:00.123456789Z"}"#, "2026-03-02T09:00:00.123456"),
    ("2026-03-02T09:00:00.123456789Z TEXT", "2026-03-02T09:00:00.123456"),
    ("PROGRAM-1  | 2026-03-02T09:00:00.123456789Z PROGRAM: TEXT", "2026-03-02T09:00:00.123456"),
    ("\x1b[36mdns-1  | \x1b[0m2026-03-02T09:00:00.123456789Z \x1b[0;1;39mTEXT\x1b[0m", "2026-03-02T09:00:00.123456"),
    ("2026-03-02T09:00:00.123456789+00:00 stderr F TEXT", "2026-03-02T09:00:00.123456"),
    // Other zones, languages and clocks, other supervisors, and grep.
    ("Mon 2026-03-02 12:00:00 MSK fw PROGRAM[411]: TEXT", "2026-03-02T09:00:00.000000"),
    ("2026-03-02 10:00:00 UTC+01:00 fw PROGRAM[411]: TEXT", "2026-03-02T09:00:00.000000"),
    ("2026-03-02 10:00:00 GMT+1 fw PROGRAM[411]: TEXT", "2026-03-02T09:00:00.000000"),
    ("[March 2, 2026, 9:00:00 PM UTC] PROGRAM[411]: TEXT", "2026-03-02T21:00:00.000000"),
    ("Mar  2 2026 12:30:00 AM fw PROGRAM[411]: TEXT", "2026-03-02T05:30:00.000000"),
    ("Mär 02 10:00:00 fw PROGRAM[411]: TEXT", "2026-03-02T15:00:00.000000"),
    ("févr. 02 10:00:00 fw PROGRAM[411]: TEXT", "2026-02-02T15:00:00.000000"),
    (" 3月 02 10:00:00 fw PROGRAM[411]: TEXT", "2026-03-02T15:00:00.000000"),
    ("2026-03-02_10:00:00.12345 PROGRAM[411]: TEXT", "2026-03-02T15:00:00.123450"),
    ("@4000000069a5519a1dcd6500 PROGRAM[411]: TEXT", "2026-03-02T09:00:00.500000"),
    ("2026:03:02-10:00:00 fw PROGRAM[411]: TEXT", "2026-03-02T15:00:00.000000"),
    ("/var/log/syslog.1:2026-03-02T10:00:00+01:00 fw PROGRAM[411]: TEXT", "2026-03-02T09:00:00.000000"),
    ("messages:Mar  2 10:00:00 fw PROGRAM[411]: TEXT", "2026-03-02T15:00:00.000000"),
    // A second prefix, or the daemon's own time. The one nearest to the event counts, completed by the others.
    ("2024-03-02T10:00:07+01:00 relay <30>Mar  2 10:00:00 fw PROGRAM[411]: TEXT", "2024-03-02T09:00:00.000000"),
    ("Mar  2 10:00:07 relay 1 2024-03-02T10:00:00+01:00 fw PROGRAM 411 - - TEXT", "2024-03-02T09:00:00.000000"),
    ("2024-03-02T09:00:00.25Z Mar  2 14:45:00 PROGRAM[1]: TEXT", "2024-03-02T09:00:00.250000"),
    ("2026-03-02T10:00:01+01:00 fw PROGRAM[411]: 02-Mar-2026 10:00:00.987 queries: info: TEXT", "2026-03-02T09:00:00.987000"),
    ("Mar  2 10:00:00 fw PROGRAM[411]: [1677747600] TEXT", "2023-03-02T09:00:00.000000"),
    ("2025-12-31T23:00:01Z relay Jan  1 00:00:00 fw PROGRAM[411]: TEXT", "2025-12-31T23:00:00.000000"),
    ("2026-03-02T09:00:00Z relay Jan  1 00:07:12 unset PROGRAM[411]: TEXT", "2026-03-02T09:00:00.000000"),
];

struct Dumped {
    messages: Vec<Value>,
    warnings: String,
}

impl Dumped {
    fn of(log: &str, zone: &str, modified: u64) -> Self {
        let folder = Folder::with("");
        folder.write("log", log);
        let file = File::options().write(true).open(folder.0.path().join("log")).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(modified)).unwrap();
        let output = folder.command("dump log --format json").env("TZ", zone).output().unwrap();
        let warnings = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{log}: {warnings}");
        Self { messages: serde_json::from_slice(&output.stdout).unwrap(), warnings }
    }

    fn times(&self) -> Vec<&str> {
        self.messages.iter().map(|message| message["time"].as_str().unwrap().trim_end_matches('Z')).collect()
    }
}

fn line(form: &str, (program, text): (&str, &str)) -> String {
    form.replace("PROGRAM", program).replace("TEXT", text) + "\n"
}

fn dnsmasq_log(stamps: &[&str]) -> String {
    stamps.iter().map(|stamp| line(&format!("{stamp} PROGRAM[1]: TEXT"), DAEMONS[2])).collect()
}

#[test]
fn every_prefix_is_read_with_all_of_its_date() {
    for (form, time) in FORMS {
        let dumped = Dumped::of(&DAEMONS.map(|daemon| line(form, daemon)).concat(), HOST_ZONE, JUNE);
        assert_eq!((dumped.times(), &*dumped.warnings), (vec![*time; 3], ""), "{form}");
        for message in &dumped.messages {
            assert_eq!([&message["source"], &message["name"]], ["192.0.2.7", "a.example.com"], "{form}");
        }
    }
}

#[test]
fn dnsmasqs_replies_are_read_behind_every_prefix() {
    for (form, _) in FORMS {
        let texts =
            ["7 192.0.2.7/5353 query[A] a.com from 192.0.2.7", "7 192.0.2.7/5353 gravity blocked a.com is 0.0.0.0"];
        let dumped = Dumped::of(&texts.map(|text| line(form, ("dnsmasq", text))).concat(), HOST_ZONE, JUNE);
        assert_eq!(dumped.messages[1]["answers"][0], "0.0.0.0", "{form}");
        assert_eq!(dumped.messages[1]["destination_port"], 5353, "{form}");
    }
}

#[test]
fn a_message_is_not_taken_for_another_daemons() {
    let bind = "client 192.0.2.7#5353 (10.0.0.1): view inside: query: 10.0.0.1 IN A + (192.0.2.53)";
    let unbound = "[411:1] query: 192.0.2.7 10.0.0.1. A IN";
    let log =
        [("named", bind), ("unbound", unbound)].map(|daemon| line("Mar  2 10:00:00 client PROGRAM: TEXT", daemon));
    let dumped = Dumped::of(&log.concat(), HOST_ZONE, JUNE);
    let questions: Vec<_> = dumped.messages.iter().map(|message| [&message["source"], &message["name"]]).collect();
    assert_eq!(questions, [["192.0.2.7", "10.0.0.1"]; 2]);
}

#[test]
fn syslog_frames_without_line_ends_are_parted_by_their_lengths() {
    let frame = |daemon| {
        let message = line(FORMS[0].0, daemon);
        format!("{} {}", message.trim_end().len(), message.trim_end())
    };
    let dumped = Dumped::of(&DAEMONS.map(frame).concat().repeat(1000), HOST_ZONE, JUNE);
    assert_eq!(dumped.times(), [FORMS[0].1; 3000]);
}

#[test]
fn a_line_without_a_date_or_with_an_ambiguous_zone_is_read_with_a_warning() {
    for (form, warning) in [
        ("TEXT", "has no time"),
        ("[ 1234.567890] fw PROGRAM[411]: TEXT", "has no time"),
        ("<30>1 - fw PROGRAM 411 - - TEXT", "has no time"),
        ("Mon 2026-03-02 10:00:00 IST fw PROGRAM[411]: TEXT", "the time zone IST"),
    ] {
        let dumped = Dumped::of(&DAEMONS.map(|daemon| line(form, daemon)).concat(), HOST_ZONE, JUNE);
        assert!(dumped.messages.len() == 3 && dumped.warnings.contains(warning), "{form}: {}", dumped.warnings);
    }
}

#[test]
fn a_log_without_years_runs_on_through_new_year_whenever_it_was_copied() {
    let log =
        dnsmasq_log(&["Dec 20 12:00:00", "Dec 31 23:59:59", "Jan  1 00:00:01", "Dec 31 23:59:59", "Jan  9 12:00:00"]);
    for days_after_june in [0, 207, 214] {
        let dumped = Dumped::of(&log, "UTC0", JUNE + days_after_june * 86_400);
        let days: Vec<&str> = dumped.times().iter().map(|time| &time[..10]).collect();
        assert_eq!(days, ["2025-12-20", "2025-12-31", "2026-01-01", "2025-12-31", "2026-01-09"], "{days_after_june}");
    }
}

#[test]
fn the_hour_that_comes_twice_is_read_in_its_order() {
    let dumped = Dumped::of(&dnsmasq_log(&["Oct 26 02:59:59", "Oct 26 02:00:01"]), CENTRAL_EUROPE, JUNE);
    assert_eq!(dumped.times(), ["2025-10-26T00:59:59.000000", "2025-10-26T01:00:01.000000"]);
}

#[test]
fn any_time_in_any_zone_is_read_back_behind_any_stack_of_prefixes() {
    let mut random = fastrand::Rng::with_seed(18);
    let mut log = String::new();
    let mut times = Vec::new();
    for _ in 0..2000 {
        let moment = UNIX_EPOCH + Duration::from_micros(random.u64(1_000_000_000_000_000..2_000_000_000_000_000));
        let minutes_east = 15 * random.i64(-48..=56);
        let shift = Duration::from_secs(60 * minutes_east.unsigned_abs());
        let local = humantime::format_rfc3339_micros(if minutes_east < 0 { moment - shift } else { moment + shift });
        let local = local.to_string().replace('Z', "");
        let sign = if minutes_east < 0 { '-' } else { '+' };
        let offset = format!("{sign}{:02}:{:02}", minutes_east.abs() / 60, minutes_east.abs() % 60);
        let utc = humantime::format_rfc3339_micros(moment).to_string();
        let outer = random.choice(["", "<30>1 ", "57 <30>", "dns-1  | ", "Jul  4 01:02:03 relay "]).unwrap();
        let stamp = match random.u8(..3) {
            0 => format!("{local}{offset}"),
            1 => format!("Mon {} {}", local.replace('T', " "), offset.replace(':', "")),
            _ => format!("{utc} stdout F {}", local.replace('T', " ")),
        };
        let tag = random.choice(["", "fw PROGRAM[1]: ", "fw PROGRAM 1 - [a@1 b=\"c d\"] "]).unwrap();
        log += &line(&format!("{outer}{stamp} {tag}TEXT"), random.choice(DAEMONS).unwrap());
        times.push(utc.replace('Z', ""));
    }
    let dumped = Dumped::of(&log, HOST_ZONE, JUNE);
    assert_eq!(dumped.messages.len(), times.len());
    for ((read, time), line) in dumped.times().iter().zip(&times).zip(log.lines()) {
        assert_eq!(read, time, "{line}");
    }
}

#[test]
fn no_damage_to_a_prefix_stops_the_reading() {
    let mut random = fastrand::Rng::with_seed(18);
    let mut log = String::new();
    for _ in 0..5000 {
        let mut damaged: Vec<char> =
            line(random.choice(FORMS).unwrap().0, random.choice(DAEMONS).unwrap()).chars().collect();
        for _ in 0..3 {
            let at = random.usize(..damaged.len() - 1);
            damaged[at] = random.choice("09 :+-TZ[]<>=\"\\é".chars().collect::<Vec<_>>()).unwrap();
        }
        log.extend(damaged);
    }
    let dumped = Dumped::of(&(log + &line(FORMS[0].0, DAEMONS[1])), HOST_ZONE, JUNE);
    assert!(dumped.messages.len() > 1000);
}

#[test]
fn lines_that_syslog_has_folded_are_each_counted() {
    let first = "Mar  2 10:00:00 fw PROGRAM[411]: TEXT\n";
    for (rest, count) in [
        ("Mar  2 10:00:09 fw last message repeated 5 times", 6),
        ("Mar  2 10:00:09 fw syslogd: last message repeated 1 time", 2),
        ("Mar  2 10:00:09 fw PROGRAM[411]: message repeated 5 times: [ TEXT]", 6),
        ("Mar  2 10:00:01 fw cron[1]: hello\nMar  2 10:00:09 fw last message repeated 5 times", 1),
    ] {
        for daemon in DAEMONS {
            let dumped = Dumped::of(&line(&format!("{first}{rest}"), daemon), "UTC0", JUNE);
            assert_eq!((dumped.messages.len(), &*dumped.warnings), (count, ""), "{rest} {daemon:?}");
            assert!(dumped.times()[1..].iter().all(|time| *time == "2026-03-02T10:00:09.000000"));
        }
    }
}

#[test]
fn a_mistyped_time_zone_is_an_error() {
    let folder = Folder::with("");
    folder.write("log", dnsmasq_log(&["Mar  2 10:00:00"]));
    let output = folder.command("dump log").env("TZ", "Europe/Berlinn").output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("no time zone"));
}
