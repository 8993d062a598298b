//! Wildcard addresses and port 53, each in a network namespace that has only loopback.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use crate::support::node::{BINARY, EXAMPLE, Folder, Node};
use crate::support::peer::output;

fn serve_in_namespace(folder: &Folder) -> Node {
    let script = "ip link set lo up && ip address add fd00::2/128 dev lo nodad && exec \"$0\" serve";
    let mut command = Command::new("unshare");
    command.args(["--net", "sh", "-c", script, BINARY]).current_dir(&folder.0);
    Node::start(command)
}

/// dig takes a reply only from the address that it asked.
fn dig_in_namespace(node: &Node, arguments: &str) -> Vec<String> {
    let mut command = Command::new("nsenter");
    command.args(["--net", "--target", &node.process.child.id().to_string(), "dig", "-r", "+short", "ns.example.test"]);
    output(command.args(arguments.split(' ')))
}

#[test]
#[ignore = "needs root, iproute2 and dig"]
fn on_the_wildcard_address_a_reply_comes_from_the_address_that_was_asked() {
    let folder = Folder::with(&format!("[authority]\nlisten = ['0.0.0.0:53', '[::]:53']\n{EXAMPLE}"));
    let node = serve_in_namespace(&folder);
    for arguments in
        ["@127.0.0.2 -b 127.0.0.1", "@127.0.0.3 +tcp", "@fd00::2 -b ::1", "@::1 -b fd00::2", "@fd00::2 +tcp"]
    {
        assert_eq!(dig_in_namespace(&node, arguments), ["127.0.0.1"], "{arguments}");
    }
}

#[test]
#[ignore = "needs root, iproute2 and dig"]
fn the_node_binds_port_53_and_then_runs_as_its_user() {
    let service = "[service.'www.example.test'.server]\na.address = '192.0.2.1'";
    let folder =
        Folder::with(&format!("[node]\nuser = 'nobody'\n[authority]\nlisten = ['127.0.0.1:53']\n{EXAMPLE}{service}"));
    fs::set_permissions(&folder.0, Permissions::from_mode(0o755)).unwrap();
    let mut node = serve_in_namespace(&folder);
    let nobody = nix::unistd::User::from_name("nobody").unwrap().unwrap().uid;
    assert_eq!(dig_in_namespace(&node, "@127.0.0.1"), ["127.0.0.1"]);
    for thread in fs::read_dir(format!("/proc/{}/task", node.process.child.id())).unwrap() {
        let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        assert!(
            status.contains(&format!("Uid:\t{nobody}\t{nobody}\t{nobody}"))
                && status.contains("CapEff:\t0000000000000000"),
            "{status}"
        );
    }
    assert_eq!(folder.run("drain a").code, 0);
    assert_eq!(folder.0.path().join("data/drains.json").metadata().unwrap().uid(), nobody.as_raw());
    node.reload();
}
