//! A reload or a push reads only the files that have changed.

use std::fs::{self, File};
use std::net::{Ipv4Addr, UdpSocket};

use crate::networks::mmdb;
use crate::support::dns::{WWW, ask};
use crate::support::node::{AUTHORITY, EXAMPLE, Folder, Node};
use crate::support::wait_until;

const NEAR_FRANKFURT: [f64; 2] = [50.0, 8.0];
const NEAR_TOKYO: [f64; 2] = [35.0, 139.0];
const AT_FRANKFURT: &str = "192.0.2.1";
const AT_TOKYO: &str = "192.0.2.2";
const PLAN: &str = "[site.fra]\nlocation = [50.11, 8.68]\n[site.tyo]\nlocation = [35.68, 139.69]
    [class.listed]\nlist = 'members.csv'\nprefer = 'tyo'
    [service.'www.example.test']
    server.fra = { address = '192.0.2.1', site = 'fra' }\nserver.tyo = { address = '192.0.2.2', site = 'tyo' }\n";
/// Each of the three large files has more bytes than this, and all the others together have far fewer.
const LARGE_BYTES: u64 = 500_000;

/// 198.18.0.0/24 is at `place`, and 12,000 other networks are near Frankfurt.
fn database(place: [f64; 2]) -> Vec<u8> {
    let others = (0..12_000).map(|n| (Ipv4Addr::from_bits((20 << 24) + (n << 8)), NEAR_FRANKFURT));
    mmdb::of(&others.chain([(Ipv4Addr::new(198, 18, 0, 0), place)]).collect::<Vec<_>>())
}

fn padded(line: &str) -> String {
    format!("{line}\n{}", format!("# {}\n", "-".repeat(100)).repeat(5000))
}

struct World {
    folder: Folder,
    node: Node,
    _upstream: UdpSocket,
}

impl World {
    fn start() -> Self {
        let upstream = UdpSocket::bind("127.0.0.1:0").unwrap();
        let folder = Folder::with(&format!(
            "geo = 'city.mmdb'\n{AUTHORITY}{EXAMPLE}{PLAN}[console]\nlisten = '127.0.0.1:0'
            [resolver]\nlisten = '127.0.0.1:0'\nforward = '{}'\nblock = 'block.txt'",
            upstream.local_addr().unwrap()
        ));
        folder.write("city.mmdb", database(NEAR_FRANKFURT));
        folder.write("members.csv", padded("20.0.1.0/24"));
        folder.write("block.txt", padded("||a.example^\nnews.example##.sponsor"));
        let node = folder.serve();
        let mut world = Self { folder, node, _upstream: upstream };
        // A file that was written a moment before it was read is read once more.
        wait_until("a reload that reads no large file", || world.large_files_read(|world| world.node.reload()) == 0);
        world
    }

    fn large_files_read(&mut self, during: impl FnOnce(&mut Self)) -> u64 {
        let path = format!("/proc/{}/io", self.node.process.child.id());
        let bytes_read = || -> u64 {
            let counts = fs::read_to_string(&path).unwrap();
            counts.lines().find_map(|line| line.strip_prefix("rchar: ")?.parse().ok()).unwrap()
        };
        let before = bytes_read();
        during(self);
        (bytes_read() - before) / LARGE_BYTES
    }

    fn push(&mut self, plan: &str) {
        self.folder.write("pushed.toml", plan);
        let pushed = self.folder.run("push pushed.toml");
        assert_eq!(pushed.code, 0, "{}", pushed.stderr);
        self.node.process.expect("reloaded");
    }

    fn answer(&self, subnet: &str) -> String {
        ask(self.node.dns, WWW, Some(subnet))
    }

    fn is_blocked(&self, name: &str) -> bool {
        self.folder.json(&format!("cache show {name} --client 127.0.0.1"))["entries"][0]["kind"] == "nxdomain"
    }
}

#[test]
fn a_push_reads_no_file_that_it_does_not_need() {
    let mut world = World::start();
    let service = "[service.'new.example.test']\nserver.a.address = '192.0.2.9'\n";
    assert_eq!(world.large_files_read(|world| world.push(service)), 0);
    assert_eq!(ask(world.node.dns, "new.example.test", None), "192.0.2.9");
    assert_eq!([world.answer("20.0.0.0/24"), world.answer("20.0.1.0/24")], [AT_FRANKFURT, AT_TOKYO]);
    assert!(world.is_blocked("a.example"));

    // New members need the other classes' lists, but not the database.
    let class = |site: &str| format!("{service}[class.office]\nnetworks = '20.0.2.0/24'\nprefer = '{site}'\n");
    assert_eq!(world.large_files_read(|world| world.push(&class("tyo"))), 1);
    assert_eq!(world.answer("20.0.2.0/24"), AT_TOKYO);
    assert_eq!(world.large_files_read(|world| world.push(&class("fra"))), 0);
    assert_eq!(world.answer("20.0.2.0/24"), AT_FRANKFURT);
}

#[test]
fn a_reload_takes_up_a_file_that_was_changed_in_place_even_with_its_old_size_and_date() {
    let mut world = World::start();
    let overwrite = |world: &mut World, name: &str, content: &[u8]| {
        let path = world.folder.0.path().join(name);
        let before = fs::metadata(&path).unwrap();
        assert_eq!(before.len(), content.len() as u64);
        fs::write(&path, content).unwrap();
        File::options().write(true).open(&path).unwrap().set_modified(before.modified().unwrap()).unwrap();
        world.node.reload();
    };
    assert_eq!(world.answer("198.18.0.0/24"), AT_FRANKFURT);
    overwrite(&mut world, "city.mmdb", &database(NEAR_TOKYO));
    assert_eq!(world.answer("198.18.0.0/24"), AT_TOKYO);

    overwrite(&mut world, "members.csv", padded("20.0.3.0/24").as_bytes());
    assert_eq!([world.answer("20.0.1.0/24"), world.answer("20.0.3.0/24")], [AT_FRANKFURT, AT_TOKYO]);

    overwrite(&mut world, "block.txt", padded("||b.example^\nnews.example##.sponsor").as_bytes());
    assert!(world.is_blocked("b.example") && !world.is_blocked("a.example"));
}

#[test]
fn a_refused_reload_loses_nothing_and_warnings_are_repeated() {
    let mut world = World::start();
    let config = world.folder.read("waypost.toml");
    world.folder.write("waypost.toml", "[");
    world.node.process.signal(nix::sys::signal::Signal::SIGHUP);
    world.node.process.expect("waypost.toml:1");
    world.folder.write("waypost.toml", format!("# Every line moves down.\n{config}"));
    world.node.process.log.clear();
    assert_eq!(world.large_files_read(|world| world.node.reload()), 0);
    assert!(world.node.process.log.contains("block.txt:2: `news.example##.sponsor`"), "{}", world.node.process.log);

    world.folder.write("city.mmdb", "");
    world.node.process.signal(nix::sys::signal::Signal::SIGHUP);
    world.node.process.expect("cannot read `city.mmdb`");
    assert_eq!(world.answer("198.18.0.0/24"), AT_FRANKFURT);
}
