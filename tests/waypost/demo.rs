use std::io::Write;

use crate::support::dns::{WWW, ask};
use crate::support::node::{Folder, Process, addresses};
use crate::support::web;

#[test]
fn the_demo_moves_answers_when_a_site_fails_and_cleans_up_after_itself() {
    let folder = Folder::with("");
    let mut command = folder.command("demo --listen 127.0.0.1:0");
    command.env("TMPDIR", folder.0.path());
    let mut demo = Process::start(command);
    let mut keyboard = demo.child.stdin.take().unwrap();
    let fra = addresses(&demo.expect("fra  http://"), "http://")[0];
    let dig = demo.expect("dig @127.0.0.1 -p ");
    let dns = format!("127.0.0.1:{}", dig.split_whitespace().nth(3).unwrap()).parse().unwrap();
    demo.expect("europe -> fra (127.0.0.11)   america -> nyc (127.0.0.12)   asia -> sin (127.0.0.13)");
    assert!(web::request(fra, "GET /").ends_with("Hello from site fra.\n"));

    writeln!(keyboard, "resolve asia").unwrap();
    assert!(demo.expect("class asia  ").contains("127.0.0.13"));

    writeln!(keyboard, "get asia\nget asia").unwrap();
    demo.expect("Waypost-sin; hit");

    writeln!(keyboard, "fail fra").unwrap();
    demo.expect("europe -> nyc");
    assert_eq!(ask(dns, WWW, Some("10.1.0.0/24")), "127.0.0.12");
    writeln!(keyboard, "explain europe").unwrap();
    demo.expect("lost at eligible: failing http://127.0.0.11");
    web::request(fra, "POST /restore");
    demo.expect("europe -> fra");

    demo.expect_since_start("Simulated clients of app.example.test:  the canary has about");
    writeln!(keyboard, "fail canary").unwrap();
    demo.expect("its shift has gone back");

    writeln!(keyboard, "quit").unwrap();
    assert!(demo.child.wait().unwrap().success());
    assert_eq!(folder.0.path().read_dir().unwrap().count(), 2);
}
