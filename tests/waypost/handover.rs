//! A new process in the place of a running one, and sockets from systemd.

use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use wire::Rtype;

use crate::support::dns::{WWW, ask};
use crate::support::node::{BINARY, Folder, Node, Process};
use crate::support::{PATIENCE, ports, wait_until};
use crate::zones::world::{answer, checked_service, folder, update, validated};

const SPARE: &str = "server.spare = { address = '127.0.0.2', tier = 2 }";

#[test]
fn no_query_is_dropped_and_health_is_kept_whether_the_new_process_succeeds_or_fails() {
    let (server, service) = checked_service("www", SPARE);
    let roles = "[metrics]\nlisten = '127.0.0.1:0'\n[console]\nlisten = '127.0.0.1:0'\n[edge]\nlisten = '127.0.0.1:0'\n[traffic]\n";
    // A process that started afresh would take its first failed check for the truth.
    let service = service.replace("fall = 5", "fall = 1000");
    let folder = folder(&format!("file = 'example.zone'\nsign = true\nupdate = 'one'\n{service}{roles}"), "");
    let mut node = folder.serve();
    let _spare = TcpListener::bind(("127.0.0.2", server.local_addr().unwrap().port())).unwrap();
    drop(server);
    let dns = node.dns;
    let is_over = AtomicBool::new(false);
    let began = Instant::now();
    std::thread::scope(|scope| {
        let goes_on = || !is_over.load(Relaxed) && began.elapsed() < 2 * PATIENCE;
        scope.spawn(move || (0..).take_while(|_| goes_on()).for_each(|_| assert_eq!(ask(dns, WWW, None), "127.0.0.1")));
        scope.spawn(move || {
            while goes_on() {
                assert_eq!(answer(dns, "www", Rtype::A), "NOERROR 127.0.0.1");
                // Each connection takes a port for a minute.
                std::thread::park_timeout(std::time::Duration::from_millis(2));
            }
        });
        for (round, threads) in [3, 1, 2].into_iter().enumerate() {
            assert_eq!(update(dns, &format!("add n{round} TXT a")), "NOERROR");
            let config = folder.read("waypost.toml");
            let at = config.find("threads = ").unwrap();
            folder.write("waypost.toml", format!("{}threads = {threads}{}", &config[..at], &config[at + 11..]));
            let mut old = std::mem::replace(&mut node, Node::start(folder.command("serve --take-over")));
            assert_eq!((node.dns, old.process.child.wait().unwrap().code()), (dns, Some(0)));
            assert_eq!(validated(dns, &format!("n{round}"), Rtype::TXT), "NOERROR \"a\"");
            assert!(
                node.metrics().contains("waypost_server_up") && folder.json("status")["servers"][0]["health"] == "up"
            );
        }

        // One that fails before the old one has given anything up, and one that fails after.
        let config = folder.read("waypost.toml");
        let taken = ports::listener();
        folder.write("waypost.toml", format!("{config}[resolver]\nlisten = '{}'", taken.local_addr().unwrap()));
        assert!(folder.run("serve --take-over").stderr.contains("already in use"));
        node.process.expect("did not take over");
        folder.write("waypost.toml", config);
        folder.write("data/drains.json", "{ \"version\": 99 }");
        assert_eq!(folder.run("serve --take-over").code, 1);
        node.process.expect("only DNS is served");
        std::fs::remove_file(folder.0.path().join("data/drains.json")).unwrap();
        node.process.expect("waypost is ready");
        assert_eq!(update(dns, "add last TXT a"), "NOERROR");
        is_over.store(true, Relaxed);
    });
    assert_eq!(node.process.stop(), Some(0));
}

/// Ends a process that is not our child.
struct Grandchild(Pid);

impl Drop for Grandchild {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGKILL);
    }
}

#[test]
fn systemds_sockets_are_used_and_it_is_told_of_the_process_that_sigusr2_starts() {
    let address = ports::address();
    let folder = Folder::with_plan("");
    folder.write("waypost.toml", folder.read("waypost.toml").replace("127.0.0.1:0", &address.to_string()));
    let manager = UnixDatagram::bind(folder.0.path().join("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let heard = || {
        let mut message = [0; 64];
        let len = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).trim().to_owned()
    };
    // The shell moves them to descriptors 3 and 4. We hold them too, so the node could not bind that port itself.
    let udp = UdpSocket::bind(address).unwrap();
    let tcp = TcpListener::bind(address).unwrap();
    let [input, output] =
        [std::os::fd::OwnedFd::from(udp.try_clone().unwrap()), tcp.try_clone().unwrap().into()].map(Stdio::from);
    let mut command = Command::new("sh");
    command.args(["-c", &format!("LISTEN_PID=$$ LISTEN_FDS=2 exec {BINARY} serve 3<&0 4>&1 </dev/null >log 2>&1")]);
    command.env("NOTIFY_SOCKET", folder.0.path().join("notify")).current_dir(&folder.0);
    let mut first = Process::silent(command.stdin(input).stdout(output).spawn().unwrap());
    assert_eq!((&*heard(), &*ask(address, "ns.example.test.", None)), ("READY=1", "127.0.0.1"));

    first.signal(Signal::SIGUSR2);
    let second = Grandchild(Pid::from_raw(heard().strip_prefix("MAINPID=").unwrap().parse().unwrap()));
    assert_eq!(first.child.wait().unwrap().code(), Some(0));
    assert_eq!(
        [ask(address, "ns.example.test.", None), answer(address, "ns", Rtype::A)],
        ["127.0.0.1", "NOERROR 127.0.0.1"]
    );
    kill(second.0, Signal::SIGTERM).unwrap();
    assert_eq!(heard(), "STOPPING=1");
    wait_until("it has stopped", || folder.read("log").matches("waypost has stopped").count() == 2);
}
