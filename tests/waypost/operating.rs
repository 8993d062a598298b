//! Reloads, drains, restarts and metrics.

use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::Signal;

use crate::support::dns::{self, WWW, ask};
use crate::support::node::{AUTHORITY, EXAMPLE, Folder, ZONE};
use crate::support::wait_until;

const FAILOVER: &str = "[site.fra]\n[service.'www.example.test'.server]
    main = { address = '192.0.2.1', site = 'fra' }\nspare = { address = '192.0.2.99', tier = 2 }\n";

#[test]
fn reloads_under_load_swap_zone_and_service_together_and_lose_no_query() {
    let folder = Folder::with("");
    let configure = |n: u32| {
        folder.write(
            "waypost.toml",
            format!("{AUTHORITY}{EXAMPLE}[service.'v{n}.example.test'.server]\na.address = '192.0.2.{n}'"),
        );
        folder.write("example.zone", format!("{ZONE}www CNAME v{n}"));
    };
    configure(0);
    let mut node = folder.serve();
    let done = AtomicBool::new(false);
    let socket = dns::socket(node.dns);
    let asked = std::thread::scope(|scope| {
        let client = scope.spawn(|| {
            let bounded = (0..200_000).take_while(|_| !done.load(Relaxed));
            let answers = bounded
                .map(|_| socket.send(&dns::query(WWW, None)).map(|_| dns::data(&dns::receive(&socket))).unwrap());
            answers
                .inspect(|answer| {
                    assert!((0..=20).any(|n| *answer == format!("192.0.2.{n} v{n}.example.test.")), "{answer}")
                })
                .count()
        });
        for n in 1..=20 {
            configure(n);
            node.reload();
            assert_eq!(ask(node.dns, WWW, None), format!("192.0.2.{n} v{n}.example.test."));
        }
        done.store(true, Relaxed);
        client.join().unwrap()
    });
    assert_eq!(folder.json("status")["nodes"][0]["counters"]["responses"]["NOERROR"], asked + 20);
}

#[test]
fn a_bad_reload_is_logged_and_the_old_plan_keeps_serving() {
    let folder = Folder::with_plan(FAILOVER);
    let mut node = folder.serve();
    folder.write("example.zone", format!("{ZONE}bad A nowhere"));
    node.process.signal(Signal::SIGHUP);
    node.process.expect("example.zone:5: A record: the address is `nowhere`");
    node.process.expect("the old plan keeps serving");
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.1");
    wait_until("status says so", || folder.run("status").stdout.contains("REFUSED: 1 error"));

    folder.write("example.zone", ZONE);
    node.reload();
    assert!(folder.json("status")["nodes"][0]["reload_error"].is_null());
}

#[test]
fn a_node_can_be_drained_while_its_configuration_is_half_edited() {
    let folder = Folder::with(&format!("data_dir = 'state'\ninclude = ['plan.toml']\n{AUTHORITY}{EXAMPLE}"));
    folder.write("plan.toml", FAILOVER);
    let node = folder.serve();
    folder.write("plan.toml", "[service.\"www");
    folder.write("waypost.toml", folder.read("waypost.toml") + "oops = \n");
    assert_eq!(folder.run("drain main").code, 0);
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.99");
}

#[test]
fn a_drain_survives_a_reload_and_a_crash() {
    let folder = Folder::with_plan(FAILOVER);
    let mut node = folder.serve();
    assert_eq!(folder.json("drain main --service WWW.example.test.")["servers"][0]["drained"], true);
    node.reload();
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.99");
    drop(node);

    let node = folder.serve();
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.99");
    assert_eq!(folder.run("drain --site fra").code, 0);
    assert!(folder.run("undrain main").stderr.contains("is still drained, as site `fra`"));
    assert_eq!(folder.run("undrain fra --site").code, 0);
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.1");
}

#[test]
fn version_1_of_the_drains_file_opens() {
    let folder = Folder::with_plan(FAILOVER);
    folder.write(
        "data/drains.json",
        r#"{"version": 1, "drains": [{"server": null, "site": "fra", "service": "www.example.test"}]}"#,
    );
    assert_eq!(ask(folder.serve().dns, WWW, None), "192.0.2.99");
}

#[test]
fn a_newer_or_damaged_drains_file_is_refused_untouched() {
    let folder = Folder::with_plan(FAILOVER);
    for (content, expected) in
        [(r#"{"version": 2, "rules": 7}"#, "format version 2"), (r#"{"version": 1, "dra"#, "is damaged")]
    {
        folder.write("data/drains.json", content);
        let ran = folder.run("serve");
        assert!(ran.code == 1 && ran.stderr.contains(expected), "{}", ran.stderr);
        assert_eq!(folder.read("data/drains.json"), content);
    }
}

#[test]
fn a_drain_that_cannot_be_saved_changes_nothing() {
    let folder = Folder::with_plan(FAILOVER);
    let node = folder.serve();
    folder.write("data/drains.json.new/in-the-way", "");
    let ran = folder.run("drain main");
    assert!(ran.code == 1 && ran.stderr.contains("nothing was changed"), "{}", ran.stderr);
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.1");
}

#[test]
fn the_socket_is_the_owners_alone_works_at_any_depth_and_goes_at_sigterm() {
    let data_dir = "deep/".repeat(30);
    let folder = Folder::with(&format!("data_dir = '{data_dir}'\n{AUTHORITY}{EXAMPLE}"));
    let mut node = folder.serve();
    let socket = folder.0.path().join(data_dir).join("control.sock");
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(folder.run("serve").stderr.contains("another node is running"));
    assert_eq!(folder.run("status").code, 0);
    let _idle = dns::connect(node.dns);
    assert_eq!(node.process.stop(), Some(0));
    assert!(!socket.exists());
}

#[test]
fn metrics_count_answers_across_a_reload_and_keep_names_as_text() {
    let folder = Folder::with_plan(
        "[metrics]\nlisten = ['127.0.0.1:0']\n[service.'www.example.test'.server]\n'=a\"\\b'.address = '192.0.2.1'",
    );
    let mut node = folder.serve();
    ask(node.dns, WWW, None);
    node.reload();
    ask(node.dns, WWW, Some("10.0.0.0/24"));
    let metrics = node.metrics();
    for line in [
        r#"waypost_server_answers_total{service="www.example.test",server="=a\"\\b",site=""} 2"#,
        r#"waypost_dns_queries_total{transport="udp"} 2"#,
        r#"waypost_reloads_total{result="applied"} 1"#,
        "waypost_dns_client_subnet_total 1",
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line}\n{metrics}");
    }
    assert!(folder.run("status --format csv").stdout.contains(r#"www.example.test,"'=a""\b",192.0.2.1"#));
}

#[test]
fn systemd_is_told_when_the_node_is_ready_and_when_it_stops() {
    let folder = Folder::with_plan("");
    let path = folder.0.path().join("notify");
    let systemd = std::os::unix::net::UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(crate::support::PATIENCE)).unwrap();
    let told = || {
        let mut message = [0; 64];
        let len = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).trim().to_owned()
    };
    let mut command = folder.command("serve");
    command.env("NOTIFY_SOCKET", path);
    let mut node = crate::support::node::Node::start(command);
    assert_eq!(told(), "READY=1");
    assert_eq!((node.process.stop(), told()), (Some(0), "STOPPING=1".into()));
}
