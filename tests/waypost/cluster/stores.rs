//! One suite for every store of the history: SQLite, ClickHouse alone and as two shards, and the current engine.

use std::net::UdpSocket;
use std::path::Path;

use history::records::{Batch, DAY, Event, EventFilter, HOUR, Span};
use history::{History, Outlet, Parcel, Pipeline, Store};
use input::{MemoryFiles, Problems};
use serde_json::Value;

use super::world::*;
use crate::console::world::{PASSWORD, Visitor};
use crate::support::dns::{query, receive};
use crate::support::node::Folder;

const NOW: i64 = 1_800_000_000;
const EVIL: &str = "a'\\b\n) OR 1; -- é";

fn open(table: &str, data_dir: &Path) -> std::sync::Arc<History> {
    let files = MemoryFiles::default().with("c", format!("{table}retention = '100d'"));
    let mut problems = Problems::default();
    let table =
        input::read_document(Path::new("c"), &files, &mut problems).unwrap().table("history", &mut problems).unwrap();
    History::open(&history::Config::read(table, &files, &mut problems), data_dir, true, history::Delivery::OverBus)
        .unwrap()
}

fn parcels(outlet: &Outlet) -> Vec<Parcel> {
    let spool = outlet.spool(Pipeline::Figures);
    let records = std::iter::successors(spool.after(0), |(number, _)| spool.after(*number));
    records.map(|(_, bytes)| Parcel::read(&bytes).unwrap().unwrap()).collect()
}

fn total(store: &dyn Store, subject: &str, span: Span) -> i64 {
    store.totals("bytes", &[subject, "none"], span).unwrap().iter().map(|(_, total)| total.sum).sum()
}

fn figures_and_events(table: &str) {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let mut rng = fastrand::Rng::with_seed(1);
    let mut plain = Vec::new();
    let nodes = folders.each_ref().map(|folder| open(table, folder.path()));
    let store = nodes[0].store().unwrap();
    let mut moment = || NOW - rng.i64(1..1 << 20) % (1 << rng.u32(6..21));
    let mut times: Vec<_> = (0..120).map(|_| moment()).collect();
    times[10..].sort();
    for (time, value) in times.into_iter().zip(1..) {
        let samples = [EVIL, "@1"]
            .map(|subject| (["bytes", subject, "", ["fra", "nyc"][value as usize % 2]].map(String::from), value));
        let [kind, subject, part, state, detail] = ["server", EVIL, "a", "down", ""].map(String::from);
        let event = Event { time, account: (value % 2 == 0).then_some(1), kind, subject, part, state, detail };
        nodes[value as usize / 3 % 2].add(&Batch { time, samples: samples.into(), events: vec![event] }).unwrap();
        plain.push((time, value));
    }
    // Parcels come again, and in other company.
    for all in nodes.iter().map(|node| parcels(node.outlet.as_ref().unwrap())) {
        [&all[..20], &all[10..], &all[5..30], &all[all.len() - 1..]].iter().for_each(|some| store.take(some).unwrap());
    }
    assert_eq!(store.written_until().unwrap(), plain.iter().map(|(time, _)| *time).max().unwrap());
    let sum =
        |from, to| plain.iter().filter(|(time, _)| (from..to).contains(time)).map(|(_, value)| value).sum::<i64>();
    for _ in 0..25 {
        let one = moment();
        let other = moment();
        let span = Span::around(one.min(other), one.max(other), NOW);
        assert_eq!(total(store, EVIL, span), sum(span.from, span.to), "{span:?}");
        let series = store.points("bytes", EVIL, span).unwrap();
        for (at, from) in (span.from..span.to).step_by(span.step as usize).enumerate() {
            assert_eq!(series.iter().map(|(_, points)| points[at].sum).sum::<i64>(), sum(from, from + span.step));
        }
    }
    let ever = Span { from: 0, to: NOW / DAY * DAY + DAY, step: DAY };
    let (count, events) = store.events(ever, &EventFilter { subject: Some(EVIL), account: Some(1) }, 2..9).unwrap();
    let mut times: Vec<_> = plain.iter().filter(|(_, value)| value % 2 == 0).map(|(time, _)| *time).collect();
    times.sort_by_key(|time| -time);
    assert_eq!(
        (count, Vec::from_iter(events.iter().map(|event| event.time)), &*events[0].subject),
        (60, times[2..9].into(), EVIL)
    );

    let is_kept_after = |days: i64| {
        store.tend(NOW + days * DAY).unwrap();
        let [minute, hour, day] =
            [60, HOUR, DAY].map(|step| Span { from: (NOW - 1) / step * step, to: ((NOW - 1) / step + 1) * step, step });
        [(EVIL, minute), (EVIL, hour), (EVIL, day), ("@1", day)]
            .map(|(subject, span)| u8::from(total(store, subject, span) > 0))
    };
    assert_eq!([1, 4, 95, 135].map(is_kept_after), [[1, 1, 1, 1], [0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1]]);
    assert_eq!(store.events(ever, &EventFilter::default(), 0..1).unwrap().0, 0);
}

/// Simulated resolvers at many loopback networks. The first half go to one node, and the rest to another.
fn ask_around(nodes: [&Member; 2]) {
    let mut rng = fastrand::Rng::with_seed(2);
    for n in 0..1500 {
        let socket = UdpSocket::bind(format!("127.{}.{}.1:0", rng.u8(1..3), rng.u8(..60))).unwrap();
        let most = rng.u8(1..30);
        let name = format!("{}d{}.com", ["www.", "", "mail.", "a.b."][rng.usize(..4)], rng.u8(..most));
        socket.send_to(&query(&name, None), nodes[n / 750].dns()).unwrap();
        receive(&socket);
    }
}

/// `rest` goes on from within `[traffic]`.
fn registry(name: &str, rest: &str) -> Member {
    let folder = Folder::with(&format!(
        "[node]\nname = '{name}'\n{AUTHORITY}[zone.com]\nfile = 'example.zone'\n[traffic]\ncounters = ['mail']\n{rest}"
    ));
    let records: String = (0..25).map(|n| format!("d{n} A 127.0.0.1\n*.d{n} A 127.0.0.1\n")).collect();
    folder.write("example.zone", folder.read("example.zone") + &records);
    Member::of(folder)
}

fn rankings(node: &Member) -> Vec<Value> {
    let ranking = |flags| {
        let mut result = node.folder.json(&format!("rank{flags}"));
        result["warnings"].take();
        result
    };
    ["", " --counter mail=0.4 --ttl-hits 0.5", " --unregistered", " --history d1.com", " --min-days 1"]
        .map(ranking)
        .into()
}

fn traffic_and_moving(servers: &[Server]) {
    let table = history_table(servers);
    let mut alone = registry("alone", CONSOLE);
    ask_around([&alone, &alone]);
    let expected = rankings(&alone);
    let api = alone.api();
    assert!(expected[0]["domains"].as_array().unwrap().len() > 20 && expected[2].to_string().contains("d25.com"));
    wait_until("it is recorded", || api.total("responses") == 1500.0);

    let nats = Server::nats();
    let cluster = format!("{table}database = 'cluster'\n");
    let [fra, nyc] =
        [("fra-1", &*cluster), ("nyc-1", "")].map(|(name, rest)| registry(name, &format!("{}{rest}", nats.table())));
    nyc.await_calm(2);
    ask_around([&fra, &nyc]);
    assert_eq!(rankings(&fra), expected);
    assert_eq!(
        servers[0].sql("SELECT count(), uniqExact(node), countIf(name = '') FROM cluster.lookups"),
        "1500\t2\t0"
    );
    assert!(fra.run("census passive --name www.d0.com").contains("2 nodes"));

    alone.process().stop();
    alone.folder.write("waypost.toml", alone.folder.read("waypost.toml") + &table);
    (0..2).for_each(|_| assert!(alone.run("migrate").contains("1 saved day")));
    alone.start();
    let api = Api { address: alone.address("console on http://"), ..api };
    assert_eq!((rankings(&alone), api.total("responses")), (expected.clone(), 1500.0));
    assert_eq!(api.get("/ranking")["items"][3]["score"], expected[0]["domains"][3]["score"]);
    ask(alone.dns(), "d1.com", None);
    assert_eq!(alone.folder.json("rank")["lookups"], 1501);
    wait_until("it goes on from there", || api.total("responses") == 1501.0);

    servers[0].sql("CREATE TABLE waypost.version_2 (a UInt8) ENGINE = Log");
    assert!(alone.fail("rank").contains("use a newer release"));
}

#[test]
fn in_sqlite() {
    figures_and_events("[history]\n");
}

fn suite(servers: &[Server]) {
    figures_and_events(&format!("{}database = 'figures'\n", history_table(servers)));
    traffic_and_moving(servers);
}

#[test]
#[ignore = "needs clickhouse-server and nats-server"]
fn in_clickhouse() {
    suite(&Server::clickhouse::<1>());
}

#[test]
#[ignore = "needs clickhouse-server and nats-server"]
fn in_two_shards_of_clickhouse() {
    let servers = Server::clickhouse::<2>();
    suite(&servers);
    assert!(servers.iter().all(|server| server.sql("SELECT count() FROM cluster.days_shard") != "0"));
}

#[test]
#[ignore = "needs Python's chdb and nats-server"]
fn in_the_current_engine() {
    suite(&[Server::chdb()]);
}

#[test]
#[ignore = "needs clickhouse-server and nats-server"]
fn a_cluster_that_moves_to_clickhouse_counts_nothing_twice() {
    let nats = Server::nats();
    let mut servers = Server::clickhouse::<1>();
    let mut console = Member::join(&nats, "fra-console", CONSOLE);
    let dns = Member::join(&nats, "fra-dns", AUTHORITY);
    console.push(&service("server.a.address = '127.0.0.1'"));
    (0..100).for_each(|_| _ = dns.answer(None));
    let api = console.api();
    let is_written = || dns.folder.json("status")["nodes"][0]["spooled_bytes"] == 0;
    wait_until("it is recorded", || api.total("queries") == 100.0 && is_written());
    console.process().stop();
    console.folder.write("waypost.toml", console.folder.read("waypost.toml") + &history_table(&servers));
    dns.answer(None);
    console.start();
    console.run("migrate");
    dns.answer(None);
    let api = Api { address: console.address("console on http://"), ..api };
    wait_until("the rest has come", || api.total("queries") >= 102.0 && is_written());
    assert_eq!(api.total("queries"), 102.0);

    // Without it the pages still show how things stand, and a script is given no false figure.
    let link = console.run("invite ops@example.test --role admin");
    let mut visitor = Visitor::new(api.address);
    visitor.post(link[link.find("/join").unwrap()..].trim(), &[("password", PASSWORD)]);
    servers[0].kill();
    for (path, shown) in [("/", "Servers up"), ("/services", "1 of 1")] {
        let page = visitor.get(path).text().to_owned();
        assert!(page.contains("The history cannot be read, so") && page.contains(shown), "{page}");
    }
    assert_eq!(api.call("GET /services", Value::Null).0, 503);
}
