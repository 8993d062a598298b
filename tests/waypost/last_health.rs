//! What a server counts as before its first check has ended.

use std::io::{Read, Write};
use std::net::SocketAddr;

use crate::support::dns::{WWW, ask};
use crate::support::node::{AUTHORITY, Folder, Process};
use crate::support::web::{FAILING, HEALTHY, Web};
use crate::support::{ports, wait_until};

const FILE: &str = "data/health.json";
/// A web server that has this for a reply never answers, so a check of it does not end.
const SILENT: &str = "";

/// A main server on 127.0.0.1, and a spare on 127.0.0.2.
struct Failover {
    folder: Folder,
    dns: SocketAddr,
}

impl Failover {
    fn of(web: &Web) -> Self {
        let dns = ports::address();
        let folder = Folder::with_plan(&format!(
            "[service.'{WWW}']\ncheck = {{ kind = 'http', port = {}, every = '100ms', timeout = '60s' }}\n\
             server.main.address = '127.0.0.1'\nserver.spare = {{ address = '127.0.0.2', tier = 2 }}\n",
            web.port
        ));
        let listening = AUTHORITY.replace("127.0.0.1:0", &dns.to_string());
        folder.write("waypost.toml", folder.read("waypost.toml").replace(AUTHORITY, &listening));
        Self { folder, dns }
    }

    /// Returns once it answers, which is before it is ready.
    fn start_with_a_check_under_way(&self) -> Process {
        let mut process = Process::start(self.folder.command("serve"));
        process.expect("answering,");
        process
    }

    fn stored(&self) -> String {
        std::fs::read_to_string(self.folder.0.path().join(FILE)).unwrap_or_default()
    }
}

/// Passes each check on 127.0.0.2, at the port of `web`.
fn start_spare(web: &Web) {
    let listener = std::net::TcpListener::bind(("127.0.0.2", web.port)).unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let _ = stream.read(&mut [0; 1024]).and_then(|_| stream.write_all(HEALTHY.as_bytes()));
        }
    });
}

fn failover(reply: &str) -> (Web, Failover) {
    let web = Web::start(reply, None);
    start_spare(&web);
    let failover = Failover::of(&web);
    (web, failover)
}

#[test]
fn a_server_whose_first_check_has_not_ended_does_not_bring_out_the_spare() {
    let (_web, failover) = failover(SILENT);
    let _process = failover.start_with_a_check_under_way();
    assert_eq!(ask(failover.dns, WWW, None), "127.0.0.1");
    let main = &failover.folder.json("status")["servers"][0];
    assert!(main["health"] == "unknown" && main["reason"] == "waiting for its first check", "{main}");
}

#[test]
fn a_server_keeps_its_last_state_through_a_crash_until_it_has_been_checked() {
    for (reply, health, answer) in [(HEALTHY, "up", "127.0.0.1"), (FAILING, "down", "127.0.0.2")] {
        let (web, failover) = failover(reply);
        let node = failover.folder.serve();
        wait_until("both states are stored", || failover.stored().matches("http://").count() == 2);
        drop(node);

        web.set_reply(SILENT);
        // A change of timing does not make it another check.
        failover.folder.write("waypost.toml", failover.folder.read("waypost.toml").replace("100ms", "200ms"));
        let _process = failover.start_with_a_check_under_way();
        assert_eq!(ask(failover.dns, WWW, None), answer);
        let main = &failover.folder.json("status")["servers"][0];
        assert_eq!(main["health"], health);
        assert_eq!(main["reason"].as_str().is_some_and(|reason| reason.contains("status 503")), health == "down");
    }
}

#[test]
fn the_first_result_overrules_the_stored_state_at_once() {
    let (web, failover) = failover(HEALTHY);
    failover.folder.write("waypost.toml", failover.folder.read("waypost.toml").replace("100ms", "1h"));
    for (reply, answer) in [(HEALTHY, "127.0.0.1"), (FAILING, "127.0.0.2"), (HEALTHY, "127.0.0.1")] {
        web.set_reply(reply);
        let mut node = failover.folder.serve();
        assert_eq!(ask(node.dns, WWW, None), answer);
        assert_eq!(node.process.stop(), Some(0));
        assert_eq!(failover.stored().contains("status 503"), reply == FAILING, "{}", failover.stored());
    }
}

#[test]
fn a_damaged_file_of_states_is_passed_over_and_a_newer_one_is_refused_untouched() {
    let (_web, failover) = failover(HEALTHY);
    failover.folder.write(FILE, "{\"version\": 1, \"up\": [");
    assert!(failover.folder.serve().process.log.contains("health.json cannot be read"));

    let newer = "{\"version\": 2}";
    failover.folder.write(FILE, newer);
    let mut process = Process::start(failover.folder.command("serve"));
    process.expect("has format version 2");
    assert_eq!((process.child.wait().unwrap().code(), failover.stored()), (Some(1), newer.into()));
}
