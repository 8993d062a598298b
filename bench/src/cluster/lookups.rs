//! How fast lookups get from a node's spool, through NATS, into ClickHouse; and whether they rank as they do in files.
//!
//! Two cores cannot also ask and answer so many queries. So the simulated lookups are counted and spooled here, by the
//! code that a node uses, and that time is added to the time of the rest.

use std::net::{IpAddr, Ipv4Addr, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};

use analysis::{Lookup, Message, Route, SECOND};
use anyhow::ensure;
use history::clickhouse::{LookupRows, send_days};
use history::days::{DayFolder, Kind};
use history::{Outlet, Pipeline};
use rank::{CellCollector, Counting, Parts, Recipe, Rules};
use wire::{Name, Rtype};

use super::{Running, free_address, http, nats, wait_until};
use crate::figures::{Rounds, heading};
use crate::pcap::Zipf;

const ROUNDS: usize = 5;
const LOOKUPS: u64 = 5_000_000;
const DOMAINS: usize = 200_000;
const RESOLVERS: usize = 50_000;
const MEMORY: u64 = 1 << 30;

pub fn run() -> anyhow::Result<()> {
    let mut figures = <[Rounds; 9]>::default();
    for _ in 0..ROUNDS {
        figures.iter_mut().zip(round()?).for_each(|(rounds, figure)| rounds.0.push(figure));
    }
    let [spooling, moving, node, nats, clickhouse, spooled, stored, sql, files] = figures;
    let rate = |times: &[&Rounds]| LOOKUPS as f64 / times.iter().map(|time| time.median()).sum::<f64>();
    let each = |rounds: &Rounds| rounds.median() / LOOKUPS as f64;
    heading("5,000,000 simulated lookups and their day, into ClickHouse", &["Figure", "Median"]);
    println!("| Lookups a second, from counting to ClickHouse | {:.0} |", rate(&[&spooling, &moving]));
    println!("| Lookups a second, from the spool to ClickHouse | {:.0} |", rate(&[&moving]));
    for (part, time) in [
        ("counting and spooling", &spooling),
        ("the two nodes", &node),
        ("three NATS servers", &nats),
        ("ClickHouse", &clickhouse),
    ] {
        println!("| CPU µs a lookup: {part} | {:.2} |", 1e6 * each(time));
    }
    println!("| Bytes a lookup: on the bus, and in ClickHouse | {:.1}, {:.1} |", each(&spooled), each(&stored));
    println!(
        "| Seconds for `rank` in ClickHouse, and against Parquet files | {:.1}, {} |",
        sql.median(),
        sql.against(&files)
    );
    Ok(())
}

fn round() -> anyhow::Result<[f64; 9]> {
    let root = tempfile::tempdir()?;
    let address = free_address()?;
    let config = format!(
        "<yandex><logger><level>error</level><console>1</console></logger><listen_host>127.0.0.1</listen_host><http_port>{}</http_port>\
         <path>./store/</path><mark_cache_size>67108864</mark_cache_size><profiles><default/></profiles><quotas><default/></quotas>\
         <users><default><password/><networks><ip>::/0</ip></networks><profile>default</profile><quota>default</quota></default></users></yandex>",
        address.port()
    );
    std::fs::write(root.path().join("config.xml"), config)?;
    let clickhouse = Running::start(
        root.path().join("clickhouse"),
        Path::new("clickhouse-server"),
        &["--config-file=../config.xml"],
        "",
    )?;
    wait_until("ClickHouse listens", || Ok(TcpStream::connect(address).is_ok()))?;
    let number = |query: &str| {
        anyhow::Ok(
            http(address, "POST / HTTP/1.0", query)?
                .lines()
                .last()
                .and_then(|line| line.parse::<f64>().ok())
                .unwrap_or(0.0),
        )
    };
    let (servers, tables) = nats(root.path())?;
    let writer =
        Running::node(root.path(), "writer", &format!("{}[history]\nclickhouse = 'http://{address}'", tables[0]))?;
    writer.await_calm(1)?;
    wait_until("it has the lease", || Ok(number("SELECT count() FROM waypost.progress")? > 0.0))?;
    let (spooling, spooled) = spool(&root.path().join("sender/data"), &root.path().join("days"))?;

    let busy = || {
        [&[&writer][..], &Vec::from_iter(&servers), &[&clickhouse]]
            .map(|all| all.iter().map(|one| one.process.total_cpu_time()).sum::<Duration>())
    };
    let before = busy();
    let began = Instant::now();
    let sender = Running::node(root.path(), "sender", &format!("{}[authority]\nlisten = '127.0.0.1:0'", tables[1]))?;
    wait_until("all has come", || Ok(number("SELECT sum(lookups) FROM waypost.day_facts")? > 0.0))?;
    let moving = began.elapsed().as_secs_f64();
    let after = busy();
    let [node, nats, database] = [0, 1, 2].map(|at| (after[at] - before[at]).as_secs_f64());
    let node = node + sender.process.total_cpu_time().as_secs_f64();
    ensure!(
        number("SELECT uniqExact(batch, position) FROM waypost.lookups")? == LOOKUPS as f64,
        "not every lookup is there"
    );
    let stored = number("SELECT sum(data_compressed_bytes) FROM system.parts WHERE database = 'waypost' AND active")?;

    let timed = |arguments| {
        let began = Instant::now();
        writer.command(arguments).map(|list| (list, began.elapsed().as_secs_f64()))
    };
    let in_sql = timed("rank --format csv")?;
    let in_files = timed("rank ../days --format csv")?;
    ensure!(in_sql.0 == in_files.0 && in_sql.0.lines().count() > DOMAINS / 2, "the two rankings differ");
    Ok([spooling, moving, node, nats, database, spooled, stored, in_sql.1, in_files.1])
}

/// Also saves their day as a file. Returns the seconds that the rest took, and the spool's bytes.
fn spool(data_dir: &Path, days: &Path) -> anyhow::Result<(f64, f64)> {
    let mut rng = fastrand::Rng::with_seed(5);
    let domains = Zipf::new(DOMAINS);
    let resolvers = Zipf::new(RESOLVERS);
    let name = |at: usize| Name::parse(&format!("{}domain{}.com", ["www.", "", "api."][at % 3], at / 3));
    let names = (0..3 * DOMAINS).map(name).collect::<Result<Vec<_>, _>>()?;
    let asked: Vec<_> =
        (0..LOOKUPS).map(|_| (3 * domains.draw(&mut rng) + rng.usize(..3), resolvers.draw(&mut rng))).collect();

    let outlet = Outlet::open(data_dir, u64::MAX)?;
    let mut rows = LookupRows::new("sender");
    let began = Instant::now();
    let collector = CellCollector::new(MEMORY, history::scratch_in(&std::env::temp_dir()));
    let mut counting = Counting::new(Rules::default(), collector, Default::default(), analysis::Input::Live);
    let start = history::now() as u64 * SECOND;
    for ((name, resolver), position) in asked.into_iter().zip(0..) {
        let client = IpAddr::from(Ipv4Addr::from_bits(0x1400_0035 + ((resolver as u32) << 8)));
        let message = Message::new(start + 5 * position, Route { source: client.into(), ..Route::default() });
        let lookup =
            Lookup { rtype: Some(Rtype::A), rcode: Some(0), ..Lookup::alone(&message, names[name].wire(), &[]) };
        counting.take_lookup(&lookup)?;
        rows.add(&lookup, false);
        if rows.is_full() {
            rows.take().send(&outlet)?;
        }
    }
    rows.send(&outlet)?;
    let mut sorted = counting.finish()?.0.finish()?;
    sorted.days.values_mut().for_each(|facts| facts.parts = Parts::one("bench", 0));
    send_days(&outlet, &mut sorted, &Recipe::default(), 1)?;
    let took = began.elapsed().as_secs_f64();
    DayFolder::create(days)?.save(&mut sorted, &Recipe::default(), &[Kind::Detailed], MEMORY)?;
    Ok((took, outlet.spool(Pipeline::Traffic).bytes() as f64))
}
