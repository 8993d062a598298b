//! Three sites in network namespaces, under load, while one thing after another fails.
//!
//! Each site has NATS, an authority with a probe, an edge and a web server. Two have a console. A fourth namespace has the
//! bridge between them, and ClickHouse. The test's threads enter the namespaces, so each site has clients of its own.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns};
use serde_json::Value;

use super::consoles::bill_by_the_query_and_byte;
use super::world::*;
use crate::support::dns::{data, query};
use crate::support::host::Host;
use crate::support::node::{BINARY, Folder, Process};

const SITES: [&str; 3] = ["fra", "nyc", "sin"];
const NETWORKS: u8 = 30;
const LONGEST: Duration = Duration::from_secs(600);

fn enter(host: &Host) {
    setns(std::fs::File::open(format!("/proc/{}/ns/net", host.id())).unwrap(), CloneFlags::CLONE_NEWNET).unwrap();
}

fn at(site: usize, port: u16) -> SocketAddr {
    ([10, 9, 0, 1 + site as u8], port).into()
}

/// What the clients have counted.
#[derive(Default)]
struct Load {
    queries: AtomicU64,
    bytes: AtomicU64,
    is_over: AtomicBool,
    /// The origin's version of the page, and the last one whose purge was acknowledged.
    version: AtomicU64,
    purged: AtomicU64,
}

impl Load {
    /// There is no second try.
    fn ask(&self, site: usize, network: u8) -> String {
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        let mut reply = [0; 1500];
        socket.set_read_timeout(Some(crate::support::PATIENCE)).unwrap();
        socket.send_to(&query(WWW, Some(&format!("20.0.{network}.0/24"))), at(site, 53)).unwrap();
        let length = socket.recv(&mut reply).expect("a query went unanswered");
        self.queries.fetch_add(1, SeqCst);
        data(&hickory_proto::op::Message::from_vec(&reply[..length]).unwrap())
    }

    fn fetch(&self, site: usize) -> u64 {
        let least = self.purged.load(SeqCst);
        let reply = send(at(site, 80), "GET /page", &format!("Host: {WWW}"), "");
        self.bytes.fetch_add(reply.body.len() as u64, SeqCst);
        let version = reply.text().parse().unwrap_or_else(|_| panic!("{}", reply.text()));
        assert!(version >= least, "an acknowledged purge was undone at {}", SITES[site]);
        version
    }

    fn run(&self, host: &Host, site: usize) {
        enter(host);
        let began = Instant::now();
        while !self.is_over.load(SeqCst) && began.elapsed() < LONGEST {
            assert!(self.ask(site, fastrand::u8(..NETWORKS)).starts_with("10.9.0."));
            self.fetch(site);
            std::thread::park_timeout(Duration::from_millis(20));
        }
    }

    /// Each network's server, by site.
    fn pins(&self, sites: usize) -> Vec<Vec<String>> {
        (0..sites).map(|site| (0..NETWORKS).map(|network| self.ask(site, network)).collect()).collect()
    }
}

/// Ends the load, even if the drill fails.
struct Ending<'a>(&'a Load);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

#[test]
#[ignore = "needs root, nats-server and clickhouse-server"]
fn nothing_is_lost_or_undone_whatever_fails() {
    // On a thread of its own, which may stay in a namespace.
    std::thread::spawn(drill).join().unwrap();
}

fn drill() {
    let middle = Host::new();
    let hosts = [(); 3].map(|()| Host::new());
    let load = Arc::new(Load::default());
    middle.run("ip link add bridge0 type bridge && ip addr add 10.9.0.100/24 dev bridge0 && ip link set bridge0 up");
    for (site, host) in hosts.iter().enumerate() {
        middle.run(&format!(
            "ip link add {0} type veth peer name eth0 netns {1} && ip link set {0} master bridge0 up",
            SITES[site],
            host.id()
        ));
        host.run(&format!("ip addr add {}/24 dev eth0 && ip link set eth0 up", at(site, 0).ip()));
    }
    let within = |site: usize| format!("nsenter --net --target {}", hosts[site].id());
    let empty = tempfile::tempdir().unwrap();
    let web_server = |site: usize| {
        let mut command = hosts[site].command(&format!("exec python3 -m http.server 8000 --bind {}", at(site, 0).ip()));
        command.env("PYTHONUNBUFFERED", "1").current_dir(&empty);
        let mut process = Process::start(command);
        process.expect("Serving");
        process
    };
    let _origins = hosts.each_ref().map(|host| {
        enter(host);
        let load = load.clone();
        Origin::at(([127, 0, 0, 1], 8001).into(), move |_, _, stream| {
            std::io::Write::write_all(stream, &response(200, FRESH, format!("{:0100}", load.version.load(SeqCst))))
        })
    });
    enter(&middle);
    let [http, native] = [8123, 9000].map(|port| SocketAddr::from(([10, 9, 0, 100], port)));
    let mut clickhouse = Server::clickhouse_at(http, native, &[native]);
    let mut web = [0, 1, 2].map(|site| Some(web_server(site)));
    let mut nats = [0, 1, 2].map(|site| {
        let [one, other] = [1, 2].map(|step| at((site + step) % 3, 6222));
        let settings = format!(
            "NAME={} HOST='\"{}\"' PEER_1='\"nats://{one}\"' PEER_2='\"nats://{other}\"' STORE=store",
            SITES[site],
            at(site, 0).ip()
        );
        Server::new(
            Folder::with(""),
            at(site, 4222),
            format!("{settings} exec {} nats-server -c {PACKAGING}/server.conf", within(site)),
        )
    });
    let serve = |member: &mut Member, site: usize| {
        let mut command = hosts[site].command(&format!("exec {BINARY} serve"));
        command.current_dir(&member.folder.0);
        member.start_by(command);
    };
    let join = |site: usize, name: &str, roles: &str| {
        let servers = [0, 1, 2].map(|step| at((site + step) % 3, 4222).to_string());
        let folder =
            Member::folder(&format!("{}-{name}", SITES[site]), &format!("[cluster]\nnats = {servers:?}\n{roles}"));
        let mut member = Member { process: None, folder };
        serve(&mut member, site);
        member
    };
    let mut consoles = [0, 1]
        .map(|site| join(site, "console", &format!("[console]\n{}", history_table(std::slice::from_ref(&clickhouse)))));
    let names = [0, 1, 2].map(|site| {
        join(site, "dns", &format!("[authority]\nlisten = '{}'\nthreads = 1\n[probe]\n[traffic]", at(site, 53)))
    });
    let _edges = [0, 1, 2].map(|site| join(site, "edge", &format!("[edge]\nlisten = '{}'\nthreads = 1", at(site, 80))));
    let calm = |console: &Member| console.await_calm(8);
    calm(&consoles[0]);

    let servers: String = (0..3)
        .map(|site| format!("server.{0} = {{ address = '{1}', site = '{0}' }}\n", SITES[site], at(site, 0).ip()))
        .collect();
    let check = "check = { kind = 'tcp', port = 8000, every = '500ms', timeout = '400ms', fall = 4 }\n";
    let plan = format!(
        "{}[origin.'{WWW}']\nurl = 'http://127.0.0.1:8001'\n",
        service(&format!("sticky = true\nscore.latency = 0\n{check}{servers}"))
    );
    consoles[0].push(&plan);
    enter(&hosts[1]);
    let api = consoles[1].api();
    let account = bill_by_the_query_and_byte(&api);
    calm(&consoles[0]);

    std::thread::scope(|scope| {
        let _ending = Ending(&load);
        let load = &*load;
        hosts.iter().enumerate().for_each(|(site, host)| _ = scope.spawn(move || load.run(host, site)));
        let agreed = |what: &str, holds: &dyn Fn(&[String]) -> bool| {
            let mut pins = Vec::new();
            wait_until(what, || {
                let before = std::mem::replace(&mut pins, load.pins(3));
                if before != pins {
                    println!("{what}? {pins:?}");
                }
                before == pins && pins.iter().all(|own| *own == pins[0] && holds(own))
            });
            pins.swap_remove(0)
        };
        let purge = |console: &Member| {
            let version = load.version.fetch_add(1, SeqCst) + 1;
            let ran = console.folder.run(&format!("purge {WWW}/page"));
            load.purged.fetch_max(if ran.code == 0 { version } else { 0 }, SeqCst);
            (version, ran.stderr)
        };
        let purges = |console: &Member| wait_until("a purge goes through", || purge(console).1.is_empty());
        let purged_everywhere =
            |version| wait_until("the purge is everywhere", || (0..3).all(|site| load.fetch(site) == version));
        let [_, nyc, sin] = [0, 1, 2].map(|site| at(site, 0).ip().to_string());
        // Those whose server has been well throughout are the same.
        let is_kept = |before: &[String], now: &[String], failed: &str| {
            before.iter().zip(now).all(|(before, now)| before == now || before == failed)
        };
        let pins = agreed("the pins are shared", &|_| true);
        purges(&consoles[0]);

        // A web server.
        web[1] = None;
        let moved = agreed("its clients have moved", &|now| !now.contains(&nyc));
        assert!(pins.contains(&nyc) && is_kept(&pins, &moved, &nyc));
        web[1] = Some(web_server(1));
        wait_until("it is up", || consoles[0].folder.json("status")["servers"][1]["health"] == "up");
        let pins = agreed("they agree", &|now| is_kept(&moved, now, "") || is_kept(&pins, now, &nyc));
        let unchanged = || assert_eq!(load.pins(3), [pins.clone(), pins.clone(), pins.clone()]);

        // One server of NATS, and then all.
        nats[0].kill();
        purges(&consoles[0]);
        unchanged();
        nats.iter_mut().for_each(Server::kill);
        let (version, complaint) = purge(&consoles[0]);
        assert!(SITES.iter().all(|site| complaint.contains(&format!("{site}-edge"))), "{complaint}");
        wait_until("the authorities check for themselves", || names[0].run("status --node fra-dns").contains("silent"));
        unchanged();
        nats.iter_mut().for_each(Server::start);
        purged_everywhere(version);
        calm(&consoles[0]);
        unchanged();

        // ClickHouse, and the console that has the leases.
        clickhouse.kill();
        wait_until("that is noticed", || consoles[0].run("status").contains("cannot reach ClickHouse"));
        purges(&consoles[1]);
        let active = usize::from(
            consoles[0]
                .nodes("faults")
                .iter()
                .any(|node| node.starts_with("nyc-console") && node.contains("ClickHouse")),
        );
        consoles[active].kill();
        enter(&middle);
        clickhouse.start();
        let written = || clickhouse.sql("SELECT max(time) FROM waypost.progress").parse::<i64>().unwrap();
        let killed_at = history::now();
        wait_until("the other console writes", || written() > killed_at);
        purges(&consoles[1 - active]);
        serve(&mut consoles[active], active);
        calm(&consoles[0]);
        unchanged();

        // A site, whose own clients it goes on serving.
        middle.run("ip link set sin down");
        wait_until("only that edge is named", || purge(&consoles[0]).1.contains("not reached: sin-edge"));
        let version = load.version.load(SeqCst);
        wait_until("the others leave it out", || load.pins(2).iter().all(|own| !own.contains(&sin)));
        wait_until("it has moved every client to itself", || {
            std::thread::scope(|scope| {
                scope
                    .spawn(|| (enter(&hosts[2]), (0..NETWORKS).all(|network| load.ask(2, network) == sin)).1)
                    .join()
                    .unwrap()
            })
        });
        assert!(load.pins(2).iter().all(|now| is_kept(&pins, now, &sin)));
        middle.run("ip link set sin up");
        purged_everywhere(version);
        calm(&consoles[0]);
        let pins = agreed("its mistakes are undone", &|now| is_kept(&pins, now, &sin));

        // A plan that compiles, and whose checks all fail.
        enter(&hosts[1]);
        let mut settings = api.get(&format!("/plan/service/{WWW}"))["settings"].take();
        settings["check"] = serde_json::json!({ "kind": "tcp", "port": 9, "every": "100ms", "fall": 1 });
        // The server of NATS that has come back can force an election, during which the console takes no change.
        let mut reply = (0, Value::Null);
        wait_until("the console's stream has a leader", || {
            reply = api.put("service", WWW, settings.clone());
            reply.0 != 503
        });
        let (status, problem) = reply;
        assert!(status == 409 && problem["detail"].as_str().unwrap().contains("taken back"), "{problem}");
        consoles[0].folder.write("plan.toml", "[service.'a.nowhere']\nserver.a.address = '10.9.0.1'");
        assert_eq!(consoles[0].folder.run("push plan.toml").code, 2);
        assert_eq!(agreed("the old plan is back", &|_| true), pins);
    });

    api.ok(&format!("POST /accounts/{account}/invoices"), Value::Null);
    let billed = |what: &str| {
        let invoices = 1..=api.get("/invoices")["total"].as_u64().unwrap();
        invoices.map(|number| api.get(&format!("/invoices/{number}"))["usage"][what].as_u64().unwrap()).sum::<u64>()
    };
    assert_eq!([billed("queries"), billed("bytes")], [&load.queries, &load.bytes].map(|count| count.load(SeqCst)));
    assert_eq!(consoles[0].folder.json("rank")["lookups"], load.queries.load(SeqCst));
    assert_eq!(
        clickhouse.sql("SELECT uniqExact(batch, position) FROM waypost.lookups"),
        load.queries.load(SeqCst).to_string()
    );
}
