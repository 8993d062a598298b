//! `census`, on logs and traffic of known rates, and on real resolvers.

use serde_json::{Value, json};

use crate::support::dns::ask;
use crate::support::node::{Folder, Process};
use crate::support::pcap::column;
use crate::support::peer::Peer;
use crate::support::wait_until;

const HEADER: &str = "time,resolver,name,ttl,remaining\n";
const START: u64 = 1_800_000_000;

/// A probe each TTL of an entry that is refilled `gap` seconds after each end; or never.
fn log(resolver: &str, name: &str, gap: Option<u64>, probes: u64) -> String {
    let row = |probe: u64| {
        let remaining =
            gap.and_then(|gap| 300u64.checked_sub((300 * probe + 150) % (300 + gap))).filter(|left| *left > 0);
        format!(
            "{},{resolver},{name},300,{}\n",
            START + 300 * probe,
            remaining.map(|left| left.to_string()).unwrap_or_default()
        )
    };
    (0..probes).map(row).collect()
}

fn near(value: &Value, truth: f64, share: f64) -> bool {
    (value.as_f64().unwrap() / truth - 1.0).abs() < share
}

/// Poisson times within so many seconds.
fn arrivals(per_hour: f64, seconds: f64, rng: &mut fastrand::Rng) -> Vec<f64> {
    std::iter::successors(Some(0.0), |time| Some(time - (1.0 - rng.f64()).ln() * 3600.0 / per_hour))
        .skip(1)
        .take_while(|time| *time < seconds)
        .collect()
}

#[test]
fn a_log_gives_the_same_estimate_however_it_is_saved_or_split() {
    let folder = Folder::with("");
    let rows = log("192.0.2.53", "www.example.com", Some(60), 121);
    let estimate = |files: &[(&str, Vec<u8>)]| {
        files.iter().for_each(|(name, bytes)| folder.write(name, bytes));
        folder.json(&format!(
            "census estimate --client-rate 2.63/h {}",
            files.iter().map(|file| file.0).collect::<Vec<_>>().join(" ")
        ))
    };
    let plain = estimate(&[("log", format!("{HEADER}{rows}").into())]);
    let own = &plain["estimates"][0];
    assert_eq!([&own["resolver"], &own["refills"], &own["bound"]], [&json!("192.0.2.53"), &json!(100), &json!(null)]);
    assert!(
        [("rate_per_hour", 59.0), ("rate_low", 48.4), ("rate_high", 71.7), ("clients", 22.4)]
            .iter()
            .all(|(field, truth)| near(&own[field], *truth, 0.01)),
        "{own}"
    );

    let saved: String = rows
        .lines()
        .rev()
        .chain(rows.lines().take(9))
        .map(|row| row.replacen(',', ".0,", 1).replace(',', ";").replacen('.', ",", 1).replace("com", "COM.") + "\r\n")
        .collect();
    let saved = format!("\u{feff}Census\r\n;;;;\r\nTime;Resolver;Name;TTL;Remaining\r\n{saved}");
    assert_eq!(estimate(&[("saved", saved.encode_utf16().flat_map(u16::to_le_bytes).collect())]), plain);
    let half = |parity| rows.lines().skip(parity).step_by(2).map(|row| format!("{row}\n")).collect::<String>().into();
    assert_eq!(estimate(&[("a", half(0)), ("b", half(1))]), plain);

    folder.write("bad", format!("{HEADER}{rows}soon,192.0.2.53,a.test,300,1\n{START},192.0.2.53,a.test,300,301\n"));
    let ran = folder.run("census estimate bad");
    assert!(
        ran.stderr.contains("bad:123: the time `soon`")
            && ran.stderr.contains("bad:124: `remaining` is 301")
            && ran.stdout.contains("59.0"),
        "{}",
        ran.stderr
    );
}

#[test]
fn names_are_summed_ranked_by_weight_compared_and_bounded() {
    let folder = Folder::with("");
    let pairs = [
        ("1", "www.a.test", Some(20)),
        ("2", "www.a.test", Some(200)),
        ("1", "b.test", Some(100)),
        ("2", "b.test", Some(50)),
        ("1", "<c>.test", None),
        ("2", "d.test", Some(0)),
    ];
    folder.write(
        "log",
        pairs
            .iter()
            .fold(HEADER.to_owned(), |all, (last, name, gap)| all + &log(&format!("10.0.0.{last}"), name, *gap, 40)),
    );
    folder.write("weights", "resolver,country,weight\n10.0.0.1,DE,9\n10.0.0.2:53,FR,1\n");
    folder.write("tranco", "1,b.test\n2,other.test\n3,a.test\n");
    let even = folder.json("census estimate log --client-rate 2/h --client-rate b.test=1/h");
    assert_eq!(
        ["name", "footprint", "bound"].map(|field| column(&even["names"], field)),
        ["d.test b.test www.a.test <c>.test", "1 2 2 0", "lower null null upper"]
    );
    assert!(
        near(&even["names"][1]["clients"], 108.0, 0.06) && near(&even["names"][2]["clients"], 99.0, 0.06),
        "{even}"
    );
    assert_eq!(
        [&even["names"][0]["rate_per_hour"], &even["names"][0]["rate_high"], &even["names"][3]["rate_low"]],
        [&json!(null); 3]
    );
    assert!(even["notes"][0].as_str().unwrap().contains("takes 97 refills"));

    let weighted = folder.json("census estimate log --resolvers weights --compare tranco");
    assert_eq!(
        ["name", "places_higher"].map(|field| column(&weighted["names"], field)),
        ["d.test www.a.test b.test <c>.test", "null 1 -1 null"]
    );
    folder.write("failed", "# ranks\n1,b.test\n#N/A,a.test\n");
    assert!(folder.run("census estimate log --compare failed").stderr.contains("failed:3: the rank `#N/A`"));
    let page = folder.run("census estimate log --format html").stdout;
    assert!(page.contains("How the estimate settled") && !page.contains("<c>"));
    assert!(
        folder
            .run("census estimate log --format csv")
            .stdout
            .starts_with("resolver,name,refills,rate_per_hour,rate_low,rate_high,clients,bound,")
    );
}

#[test]
fn one_clients_rate_is_fitted_from_lookups_or_flows_and_a_timer_is_told_from_chance() {
    let folder = Folder::with("");
    let mut rng = fastrand::Rng::with_seed(1);
    let mut lookups = String::from("time,client,name,type\n");
    let mut flows = String::from("Start;Client\n");
    for client in 0..250 {
        for time in arrivals(0.78, 5.0 * 3600.0, &mut rng).iter().map(|time| time + START as f64) {
            lookups += &format!("{time:.3},10.0.0.{client},www.test,A\n{:.3},10.0.0.{client},www.test,A\n", time + 0.2);
            flows += &format!("{time:.3};host-{client}\n");
        }
        lookups.extend((0..2).map(|turn| format!("{},10.0.0.{client},timer.test,A\n", START + 9000 * turn + client)));
    }
    folder.write("lookups", lookups);
    folder.write("flows", flows);
    let [by_name, by_flow] =
        ["lookups", "flows"].map(|file| folder.json(&format!("census fit {file}"))["fits"].clone());
    assert_eq!((column(&by_name, "fit"), column(&by_flow, "fit")), ("good poor".into(), "good".into()));
    assert!(
        near(&by_name[0]["rate_per_hour"], 0.78, 0.08)
            && near(&by_flow[0]["rate_per_hour"], by_name[0]["rate_per_hour"].as_f64().unwrap(), 0.001)
    );
}

#[test]
fn an_authority_sees_the_lookups_behind_each_cache() {
    let folder = Folder::with("");
    let mut rng = fastrand::Rng::with_seed(2);
    let mut traffic = String::from("time,client,name,type\n");
    let mut truths = Vec::new();
    for (resolver, per_hour) in [(1, 1500.0), (2, 30.0)] {
        let times = arrivals(per_hour, 4.0 * 86_400.0, &mut rng);
        let mut end = 0.0;
        for time in &times {
            if *time >= end {
                end = time.floor() + 60.0;
                traffic += &format!("{:.6},10.0.0.{resolver},www.test,A\n", START as f64 + time);
            }
        }
        truths.push(times.len() as f64);
    }
    folder.write("traffic", traffic);
    assert!(folder.run("census passive traffic").stderr.contains("--ttl"));
    let found = folder.json("census passive traffic --ttl 60 --client-rate 3/h");
    assert!(
        [0, 1].iter().all(|at| near(&found["estimates"][at]["lookups"], truths[*at], 0.07))
            && near(&found["names"][0]["clients"], 510.0, 0.07),
        "{found}"
    );
    assert!(found["notes"][0].as_str().unwrap().contains("all of a zone's name servers"));
}

#[test]
fn a_log_with_too_many_resolvers_is_refused_at_its_line() {
    let folder = Folder::with("");
    folder.write("log", String::from_iter((0..100_001).map(|n| format!("1,r{n},a.test,9,\n"))));
    let ran = folder.run("census estimate log");
    assert!(ran.code == 1 && ran.stderr.contains("log:100001: logs may have 100000 resolvers"), "{}", ran.stderr);
}

#[test]
fn a_range_is_never_probed_and_another_file_never_added_to() {
    let folder = Folder::with("");
    folder.write("list", "127.0.0.1\n127.0.0.0/24\n");
    for (arguments, code, told) in
        [("--resolvers list --log log", 2, "list:2:"), ("--resolver 127.0.0.1:9 --log list", 1, "does not start with")]
    {
        let ran = folder.run(&format!("census probe a.test --canary c.test {arguments}"));
        assert!(ran.code == code && ran.stderr.contains(told), "{}", ran.stderr);
    }
}

#[test]
#[ignore = "needs Unbound and BIND, and real time"]
fn real_resolvers_are_qualified_and_probed_and_a_run_goes_on_from_its_log() {
    let origin = Folder::with_plan("");
    origin.write("example.zone", origin.read("example.zone") + "* 5 A 127.0.0.9\n");
    let authority = origin.serve();
    let port = authority.dns.port();
    let folder = Folder::with("");
    let unbound = |access: &str| {
        let config = format!(
            "server:\n interface: 127.0.0.1@PORT\n username: \"\"\n chroot: \"\"\n pidfile: \"\"\n use-syslog: no\n do-not-query-localhost: no\n \
             local-zone: test. nodefault\n module-config: iterator\n access-control: 127.0.0.1 {access}\nstub-zone:\n name: example.test\n \
             stub-addr: 127.0.0.1@{port}\nstub-zone:\n name: .\n stub-addr: 127.0.0.1@{port}\n"
        );
        Peer::start("unbound", &config, "start of service")
    };
    let bind = format!(
        "options {{ listen-on port PORT {{ 127.0.0.1; }}; listen-on-v6 {{ none; }}; dnssec-validation no; pid-file none; session-keyfile none; \
         forward only; forwarders {{ 127.0.0.1 port {port}; }}; }}; controls {{ }};"
    );
    let peers = [
        unbound("allow_snoop"),
        Peer::start("named", &bind, "all zones loaded"),
        unbound("allow"),
        unbound("allow_snoop\n serve-expired: yes"),
    ];
    folder.write(
        "waypost.toml",
        format!(
            "[resolver]\nlisten = '127.0.0.1:0'\nprobers = '127.0.0.1'\nvalidate = false\nforward = '{}'",
            authority.dns
        ),
    );
    let node = folder.serve();
    let addresses = [node.dns, peers[0].address, peers[1].address, peers[2].address, peers[3].address];
    folder.write("list", addresses.map(|address| address.to_string()).join("\n"));

    let command = "census probe busy.example.test quiet.example.test --resolvers list --canary canary.example.test --log log --format json";
    let mut probing = Process::start(folder.command(command));
    probing.expect("Qualifying");
    wait_until("the log is there", || folder.read("log").starts_with("time"));
    (0..addresses.len()).for_each(|_| _ = probing.expect(" is "));
    wait_until("each has been probed twice", || {
        addresses[..3].iter().for_each(|resolver| _ = ask(*resolver, "busy.example.test.", None));
        addresses[..3].iter().all(|resolver| {
            ["busy", "quiet"].iter().all(|name| folder.read("log").matches(&format!("{resolver},{name}")).count() >= 2)
        })
    });
    assert_eq!(probing.stop(), Some(0));
    let told = |at: usize, text: &str| {
        probing.log.lines().any(|line| line.starts_with(&format!("{} is", addresses[at])) && line.contains(text))
    };
    assert!(
        told(0, " usable")
            && told(1, "a second longer")
            && told(2, " usable")
            && told(3, "allow_snoop")
            && told(4, "`serve-expired`"),
        "{}",
        probing.log
    );
    let found = folder.json("census estimate log");
    assert_eq!(
        ["name", "footprint", "bound"].map(|field| column(&found["names"], field)),
        ["busy.example.test quiet.example.test", "3 0", "lower upper"],
        "{found}"
    );

    let before = folder.read("log");
    folder.write("log", format!("{before}{START}.5,{},busy.example.test,5,", addresses[0]));
    let mut probing = Process::start(folder.command(command));
    wait_until("it has gone on", || folder.read("log").lines().count() > before.lines().count() + 1);
    assert!(probing.stop() == Some(0) && folder.read("log").starts_with(&before));
    assert!(folder.run("census estimate log").stderr.contains("`?`"));
}
