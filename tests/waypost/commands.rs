use std::fs::File;

use crate::support::dns::{WWW, ask};
use crate::support::node::{AUTHORITY, EXAMPLE, Folder, Node};

#[test]
fn what_init_writes_is_valid_serves_and_is_never_overwritten() {
    let folder = Folder::with("");
    assert_eq!(folder.run("init new").code, 0);
    let ran = folder.run("check -c new/waypost.toml");
    assert_eq!(
        (&*ran.stdout, &*ran.stderr),
        ("new/waypost.toml is valid: 1 zone with 7 records, 1 service with 4 servers\n", "")
    );

    let edited = folder.read("new/waypost.toml").replace(":5300", ":0");
    folder.write("new/waypost.toml", &edited);
    assert_eq!((folder.run("init new").code, folder.read("new/waypost.toml")), (1, edited));
    let node = Node::start(folder.command("serve -c new/waypost.toml"));
    assert!(ask(node.dns, WWW, Some("10.1.2.0/24")).starts_with("192.0.2."));

    let text = folder.run("-c new/waypost.toml explain shop.example.test --client 10.1.2.3").stdout;
    for part in
        ["in class office (by network)", "67% of draws", "lost at prefer: the class prefers site fra", "scope /16"]
    {
        assert!(text.contains(part), "{part}\n{text}");
    }
    let ran = folder.run("-c new/waypost.toml explain ww.example.test --client ::1");
    assert!(
        ran.code == 1 && ran.stdout.is_empty() && ran.stderr.contains("did you mean `www.example.test`?"),
        "{}",
        ran.stderr
    );
}

#[test]
fn check_and_serve_report_the_problems_of_every_file_and_exit_with_2() {
    let folder = Folder::with(&format!(
        "include = ['more/plan.toml']\n[authority]\nlisten = ['localhost:53']\n{EXAMPLE}[authorty]"
    ));
    folder.write("more/plan.toml", "[site.fra]\ncost = -1");
    folder.write("example.zone", "@ SOA ns h 1 1 1 1 1\nwww AA ::1");
    for command in ["check", "serve"] {
        let ran = folder.run(command);
        let places: Vec<&str> = ran.stderr.lines().filter_map(|line| line.split(": ").next()).collect();
        assert_eq!(
            places,
            ["example.zone:2", "more/plan.toml:2", "waypost.toml:3", "waypost.toml:6", "the configuration is invalid"]
        );
        assert_eq!((ran.code, &*ran.stdout), (2, ""));
    }
    let report: serde_json::Value = serde_json::from_str(&folder.run("check --format json").stdout).unwrap();
    assert!(report["valid"] == false && report["errors"] == 4 && report["problems"][0]["line"] == 2, "{report}");
}

#[test]
fn failure_is_1_and_wrong_usage_is_2() {
    let folder = Folder::with(EXAMPLE);
    for (arguments, code, expected) in [
        ("status", 1, "no node is running"),
        ("status -c absent.toml", 2, "absent.toml: there is no such file"),
        ("check -c .", 2, "it is a folder"),
        ("check -c /dev/zero", 2, "not a regular file"),
        ("serve", 2, "there is no role to run"),
        ("explain www.example.test --client nobody", 2, "must be an IP address"),
        ("invite nobody", 2, "must be a mail address"),
        ("report dns.pcap --node fra-1", 2, "if they are given no file"),
        ("drain", 2, "required"),
        ("drain a --site b", 2, "either one server, or one site"),
        ("demo --listen 0.0.0.0:5300", 2, "must be a loopback address"),
    ] {
        let ran = folder.run(arguments);
        assert!(
            ran.code == code && ran.stdout.is_empty() && ran.stderr.contains(expected),
            "{arguments}: {} {}",
            ran.code,
            ran.stderr
        );
    }
}

#[test]
fn the_configuration_can_come_from_standard_input_and_a_closed_pipe_is_quiet() {
    let folder = Folder::with(&format!("{AUTHORITY}{EXAMPLE}"));
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = folder
        .command("check -c -")
        .stdin(File::open(folder.0.path().join("waypost.toml")).unwrap())
        .stdout(writer)
        .output()
        .unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
}
