//! Every role in one node: under load for long, and killed at random. `WAYPOST_SOAK_SECONDS` and `WAYPOST_KILLS` make
//! them as long as docs/benchmarks.md has them.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use wire::Rtype;

use crate::console::world::{Api, send};
use crate::edge::world::{FRESH, Origin, response};
use crate::support::dns::{WWW, query, receive, socket};
use crate::support::node::{Folder, Node, addresses};
use crate::support::{ports, wait_until};
use crate::zones::world::{answer, folder, serial, status, transfer, try_update, update};

fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |text| text.parse().unwrap())
}

fn every_role(origin: &Origin) -> Folder {
    let dns = ports::address();
    let port = origin.address.port();
    let rest = format!(
        "file = 'example.zone'\nsign = true\nupdate = 'one'\ntransfer_key = 'one'\n\
         [service.'www.example.test']\nttl = 1\nsticky = true\ncheck = {{ kind = 'tcp', port = {port}, every = '1s', fall = 100 }}\n\
         server.a = {{ address = '127.0.0.1', site = 'fra' }}\n[service.'other.example.test']\nserver.b.address = '127.0.0.1'\n\
         [node]\nsite = 'fra'\n[site.fra]\n[probe]\n[traffic]\nmemory = '32 MiB'\n[console]\nlisten = '127.0.0.1:0'\n\
         [resolver]\nlisten = '127.0.0.1:0'\nthreads = 1\nmemory = '4 MiB'\nvalidate = false\nforward = '{dns}'\n\
         [resolver.zone.'example.test']\nstub = '{dns}'\n\
         [edge]\nlisten = '127.0.0.1:0'\nthreads = 1\nmemory = '4 MiB'\ndisk = '16 MiB'\n\
         [origin.'cdn.example.test']\nurl = 'http://{}'\n",
        origin.address
    );
    let folder = folder(&rest, "$GENERATE 1-200 h$ A 192.0.2.1");
    folder.write("waypost.toml", folder.read("waypost.toml").replacen("127.0.0.1:0", &dns.to_string(), 1));
    folder
}

fn address(node: &Node, label: &str) -> SocketAddr {
    addresses(&node.process.log, label)[0]
}

fn api(folder: &Folder, node: &Node) -> Api {
    Api {
        address: address(node, "console on http://"),
        token: folder.run("token create --role admin").stdout.trim().into(),
    }
}

fn fetch(edge: SocketAddr, host: &str, path: &str) -> String {
    send(edge, &format!("GET {path}"), &format!("Host: {host}.example.test"), "").text().into()
}

/// Resident KiB, and open descriptors.
fn usage(node: &Node) -> [usize; 2] {
    let process = format!("/proc/{}", node.process.child.id());
    let status = std::fs::read_to_string(format!("{process}/status")).unwrap();
    let resident = status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
    [resident, std::fs::read_dir(format!("{process}/fd")).unwrap().count()]
}

#[test]
#[ignore = "takes long"]
fn nothing_is_lost_under_load_and_reloads_and_in_a_long_run_memory_and_descriptors_stay_flat() {
    let origin = Origin::new(|request, _| response(200, FRESH, format!("{:10000}", request.word())));
    let folder = every_role(&origin);
    let whole = Duration::from_secs(setting("WAYPOST_SOAK_SECONDS", 20));
    let mut node = folder.serve();
    let api = api(&folder, &node);
    let dns = node.dns;
    let began = Instant::now();
    let [resolver, edge] = ["resolving on ", "delivering HTTP on "].map(|label| address(&node, label));
    let [queries, lookups, requests] = &[(); 3].map(|()| AtomicU64::new(0));
    let mut samples = Vec::new();
    let paced = |every: Duration, step: &mut dyn FnMut(u64)| {
        for turn in (0..).take_while(|_| began.elapsed() < whole) {
            step(turn);
            std::thread::park_timeout((every * (turn + 1) as u32).saturating_sub(began.elapsed()));
        }
    };
    std::thread::scope(|scope| {
        for (server, count) in [(dns, queries), (resolver, lookups)] {
            let socket = socket(server);
            let paced = &paced;
            scope.spawn(move || {
                paced(Duration::from_millis(10), &mut |_| {
                    for _ in 0..5 {
                        let made_up = format!("h{}.example.test.", fastrand::u32(..20_000));
                        let subnet = format!("20.0.{}.0/24", fastrand::u8(..));
                        socket.send(&query(if fastrand::bool() { WWW } else { &made_up }, Some(&subnet))).unwrap();
                    }
                    (0..5).for_each(|_| assert!([0, 3].contains(&u16::from(receive(&socket).metadata.response_code))));
                    count.fetch_add(5, SeqCst);
                })
            });
        }
        scope.spawn(|| {
            paced(Duration::from_millis(20), &mut |_| {
                let path = format!("/{}", fastrand::u32(..3000));
                assert_eq!(fetch(edge, "cdn", &path).trim(), path);
                requests.fetch_add(1, SeqCst);
            })
        });
        paced(Duration::from_secs(2), &mut |turn| {
            assert_eq!(update(dns, &format!("delete turn TXT; add turn TXT {turn}")), "NOERROR");
            assert_eq!(answer(dns, "turn", Rtype::TXT), format!("NOERROR \"{turn}\""));
            assert!(
                transfer(dns, None, Some("one")).is_ok()
                    && folder.run(&format!("purge cdn.example.test/{turn}")).code == 0
            );
            api.get("/status");
            node.reload();
            samples.push(usage(&node));
        });
    });
    let counted = folder.json("status");
    let sum =
        |counts: &serde_json::Value| counts.as_object().unwrap().values().map(|it| it.as_u64().unwrap()).sum::<u64>();
    assert!(sum(&counted["nodes"][0]["counters"]["responses"]) >= queries.load(SeqCst));
    assert_eq!(sum(&counted["resolvers"][0]["responses"]), lookups.load(SeqCst));
    wait_until("the history has each request", || api.total("edge_requests") == requests.load(SeqCst) as f64);

    let medians = |part: &[[usize; 2]]| {
        [0, 1].map(|at| {
            let mut figures: Vec<_> = part.iter().map(|sample| sample[at]).collect();
            figures.sort_unstable();
            figures[figures.len() / 2]
        })
    };
    let sixths: Vec<_> = samples.chunks(samples.len().div_ceil(6)).map(medians).collect();
    println!(
        "{queries:?} queries, {lookups:?} lookups, {requests:?} requests, {} reloads; KiB and descriptors: {sixths:?}",
        samples.len()
    );
    // The caches take some minutes to fill.
    if whole >= Duration::from_secs(600) {
        let middle = sixths[sixths.len() / 2];
        let last = sixths[sixths.len() - 1];
        assert!(last[0] <= middle[0] + middle[0] / 10 && last[1] <= middle[1] + 8, "{sixths:?}");
    }
}

#[test]
#[ignore = "takes long"]
fn all_that_was_acknowledged_opens_whole_after_each_kill() {
    let version = std::sync::Arc::new(AtomicU64::new(0));
    let origin = Origin::new({
        let version = version.clone();
        move |_, _| response(200, FRESH, format!("{:50000}", version.load(SeqCst)))
    });
    let folder = every_role(&origin);
    // The highest that has been acknowledged of each.
    let [updated, purged, published, revised, seen_serial] = &[(); 5].map(|()| AtomicU64::new(0));
    let mut first = None;
    let mut updated_when_seen = 0;
    let next = || version.fetch_add(1, SeqCst) + 1;
    for _ in 0..=setting("WAYPOST_KILLS", 5) {
        let mut node = folder.serve();
        assert!(!node.process.log.contains("ERROR") && !node.process.log.contains("damaged"), "{}", node.process.log);
        let dns = node.dns;
        let edge = address(&node, "delivering HTTP on ");
        let (token, keys) =
            first.get_or_insert_with(|| (api(&folder, &node).token, status(&folder)["keys"].take())).clone();
        let api = Api { address: address(&node, "console on http://"), token };
        let number = |text: &str| text.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(0);
        assert_eq!(status(&folder)["keys"], keys);
        // A start by itself changes nothing, so the serial has to rise only if an update was taken since it was seen.
        let has_changed = updated.load(SeqCst) > updated_when_seen;
        assert!(u64::from(serial(dns)) >= seen_serial.load(SeqCst) + u64::from(has_changed));
        updated_when_seen = updated.load(SeqCst);
        assert!(number(&answer(dns, "last", Rtype::TXT)) >= updated.load(SeqCst));
        assert!(number(&fetch(edge, "cdn", "/page")) >= purged.load(SeqCst));
        assert!(published.load(SeqCst) == 0 || number(&fetch(edge, "files", "/a.txt")) >= published.load(SeqCst));
        assert!(api.get("/status")["nodes"][0]["revision"].as_u64().unwrap() >= revised.load(SeqCst));
        let ranked = folder.run("rank");
        assert!(!ranked.stderr.contains("damaged"), "{}", ranked.stderr);

        let is_dead = AtomicBool::new(false);
        let repeat = |highest: &AtomicU64, act: &dyn Fn(u64) -> Option<u64>| {
            while !is_dead.load(SeqCst) {
                highest.fetch_max(act(next()).unwrap_or(0), SeqCst);
            }
        };
        let ran = |arguments: &str, number| (folder.run(arguments).code == 0).then_some(number);
        std::thread::scope(|scope| {
            seen_serial.store(serial(dns).into(), SeqCst);
            scope.spawn(|| {
                repeat(updated, &|n| {
                    (try_update("one", dns, &format!("delete last TXT; add last TXT {n}"))? == "NOERROR").then_some(n)
                })
            });
            scope.spawn(|| {
                repeat(purged, &|n| {
                    ran("prefill cdn.example.test/other", 0).and(ran(["drain b", "undrain b"][n as usize % 2], 0))?;
                    ran(["purge cdn.example.test/page", "purge cdn.example.test/ --prefix"][n as usize % 2], n)
                })
            });
            scope.spawn(|| {
                repeat(published, &|n| {
                    folder.write("site/a.txt", format!("{n:50000}"));
                    ran("publish site files.example.test/", n)
                })
            });
            scope.spawn(|| {
                repeat(revised, &|n| {
                    folder.write("plan.toml", format!("[site.nyc]\ncost = {}", n % 1000));
                    serde_json::from_str::<serde_json::Value>(&folder.run("push plan.toml --format json").stdout)
                        .ok()?["revision"]
                        .as_u64()
                })
            });
            std::thread::park_timeout(Duration::from_millis(fastrand::u64(..1500)));
            node.process.signal(Signal::SIGKILL);
            node.process.child.wait().unwrap();
            is_dead.store(true, SeqCst);
        });
    }
    let acknowledged = [updated, purged, published, revised].map(|highest| highest.load(SeqCst));
    println!("the last update, purge, publication and revision: {acknowledged:?}");
    assert!(acknowledged.iter().any(|highest| *highest > 0));
}
