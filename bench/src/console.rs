//! How long each page of the console takes, with a large plan and a month of history.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, ensure};
use history::Store;
use history::records::{Batch, DAY, Event, HOUR, MINUTE, Records};

use crate::answers;
use crate::figures::{Rounds, heading, interleaved};
use crate::servers::{Kind, Server};

const ROUNDS: usize = 15;
const SERVICES: usize = 1000;
const HOSTS: usize = 100;
const SITES: [&str; 3] = ["fra", "nyc", "sin"];
const PAGES: &str = "/ /events /services /services/s7.bench.test?client=10.1.2.3 /map /delivery /delivery/h7.bench.test \
    /page-check /traffic /queries /resolver /ranking /census /plan /plan/service/s7.bench.test /revisions /revisions/1 \
    /accounts /billing /access /audit";
const RANGES: [&str; 2] = ["24h", "30d"];

pub fn run() -> anyhow::Result<()> {
    let data = tempfile::tempdir()?;
    let console = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let samples = fill(data.path())?;
    let roles =
        format!("{}[console]\nlisten = '{console}'\n[edge]\nlisten = '127.0.0.1:0'\n[traffic]\n", answers::WEIGHTED);
    let zones = answers::zones("")?;
    let plan_file = data.path().join("pushed.toml");
    let mut server = Server::start_with(Kind::Waypost, &zones, &roles, Some(data.path()))?;
    server.await_answer("www.bench.test", None)?;
    std::fs::write(&plan_file, plan())?;
    server.command(&["push", &plan_file.to_string_lossy()])?;
    answers::queries(&[])?.ask(&server, 2, Some(20_000))?;
    let link = server.command(&["invite", "admin@bench.test", "--role", "admin"])?;
    let cookie = log_in(console, link.find("/join").map(|at| link[at..].trim()).context("no link")?)?;

    let pages: Vec<_> = PAGES.split_whitespace().collect();
    let mut figures = vec![<[Rounds; 2]>::default(); pages.len()];
    for turn in interleaved(ROUNDS, pages.len()) {
        for (range, rounds) in RANGES.iter().zip(&mut figures[turn]) {
            let page = pages[turn];
            let began = Instant::now();
            let line = format!("GET {page}{}range={range}", if page.contains('?') { '&' } else { '?' });
            let reply = send(console, &line, &cookie, "")?;
            rounds.0.push(began.elapsed().as_secs_f64() * 1000.0);
            ensure!(reply.starts_with("HTTP/1.1 200"), "{line}: {reply}");
        }
    }
    let title = format!("Pages with {SERVICES} services and {samples} samples of history, on one core (simulated)");
    heading(&title, &["Page", "ms for 24 hours", "Slowest", "ms for 30 days", "Slowest"]);
    for (page, [day, month]) in pages.iter().zip(figures) {
        println!(
            "| `{page}` | {:.0} | {:.0} | {:.0} | {:.0} |",
            day.median(),
            day.most(),
            month.median(),
            month.most()
        );
    }
    Ok(())
}

fn plan() -> String {
    let sites = SITES.iter().zip([8, -74, 103]).map(|(site, east)| format!("[site.{site}]\nlocation = [30, {east}]\n"));
    let servers: String = SITES
        .iter()
        .zip(1..)
        .map(|(site, host)| format!("server.{site} = {{ address = '127.0.1.{host}', site = '{site}' }}\n"))
        .collect();
    let services = (0..SERVICES).map(|service| format!("[service.'s{service}.bench.test']\n{servers}"));
    let origins = (0..HOSTS).map(|host| format!("[origin.'h{host}.bench.test']\nurl = 'http://127.0.0.1:9'\n"));
    sites.chain(services).chain(origins).collect()
}

/// Every series has a point in each minute that is kept by the minute, and in each hour before that.
fn fill(data_dir: &Path) -> anyhow::Result<usize> {
    let mut keys = Vec::new();
    let mut add = |key: [&str; 4]| keys.push(key.map(String::from));
    let named = |letter: char, count| (0..count).map(move |n| format!("{letter}{n}.bench.test")).chain([String::new()]);
    for service in named('s', SERVICES) {
        add(["queries", &service, "", ""]);
        for (site, host) in SITES.iter().zip(1..) {
            let server = if service.is_empty() { String::new() } else { format!("{site} (127.0.1.{host})") };
            add(["answers", &service, &server, site]);
        }
    }
    for (host, site) in named('h', HOSTS).flat_map(|host| SITES.map(|site| (host.clone(), site))) {
        ["edge_requests", "edge_hits", "edge_bytes"].iter().for_each(|metric| add([metric, &host, "", site]));
    }
    let records = Records::open(data_dir, Duration::from_secs(400 * DAY as u64))?;
    let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() as i64;
    let mut random = fastrand::Rng::with_seed(1);
    let hours = (now - 30 * DAY..now - 2 * DAY).step_by(HOUR as usize);
    let times: Vec<_> = hours.chain((now - 2 * DAY..now).step_by(MINUTE as usize)).collect();
    for times in times.chunks(60) {
        for &time in times {
            let event = |state: &&str| Event {
                time,
                account: None,
                kind: "server".into(),
                subject: format!("s{}.bench.test", time as usize / 60 % SERVICES),
                part: "fra".into(),
                state: (*state).into(),
                detail: String::new(),
            };
            let samples = keys.iter().map(|key| (key.clone(), random.i64(1..10_000))).collect();
            records.add(&Batch { time, samples, events: ["down", "up"].iter().map(event).collect() })?;
        }
        records.tend(now)?;
    }
    Ok(times.len() * keys.len())
}

/// Returns the session's cookie.
fn log_in(console: SocketAddr, link: &str) -> anyhow::Result<String> {
    let after = |text: &str, start: &str, end: char| {
        let found = text.split_once(start).and_then(|(_, rest)| rest.split(end).next());
        found.map(String::from).with_context(|| format!("no {start} in {text}"))
    };
    let page = send(console, &format!("GET {link}"), "", "")?;
    let [csrf, form] = ["_csrf", "_form"].map(|name| after(&page, &format!("name=\"{name}\" value=\""), '"'));
    let body = format!("_csrf={}&_form={}&password=a-long-password", csrf?, form?);
    after(&send(console, &format!("POST {link}"), &after(&page, "Set-Cookie: ", ';')?, &body)?, "Set-Cookie: ", ';')
}

fn send(console: SocketAddr, line: &str, cookie: &str, body: &str) -> anyhow::Result<String> {
    let mut stream = TcpStream::connect(console)?;
    let mut reply = String::new();
    let length = body.len();
    let fields = format!("Host: {console}\r\nConnection: close\r\nCookie: {cookie}\r\nContent-Length: {length}");
    stream.write_all(format!("{line} HTTP/1.1\r\n{fields}\r\n\r\n{body}").as_bytes())?;
    stream.read_to_string(&mut reply)?;
    Ok(reply)
}
