//! One client that opens many streams of HTTP/2 and reads none: what the edge holds for it, beside nginx, and what
//! another client's hits cost meanwhile.

use std::fs;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::edge::{Case, Web};
use crate::figures::{Rounds, heading, interleaved};
use crate::process::{CLIENT_CORE, SERVER_CORE};

const ROUNDS: usize = 3;
const CONNECTIONS: [usize; 2] = [4, 40];
const STREAMS: u32 = 128;
/// How long the server has to start on all the streams.
const SETTLING: Duration = Duration::from_millis(500);
const HIT: Case = Case { name: "1 KiB", size: 1, objects: 1, is_secure: false };

/// What the streams ask for.
struct Content {
    name: &'static str,
    path: &'static str,
    /// How many different URLs they name.
    objects: usize,
}

const CONTENTS: [Content; 2] = [
    Content { name: "Cacheable, 250 KiB", path: "/250", objects: 1024 },
    Content { name: "Uncacheable, 1 MiB", path: "/private", objects: 1 },
];

#[derive(Clone, Copy)]
enum Server {
    Nginx,
    Waypost,
}

#[derive(Default)]
struct Figures {
    /// The growth of the server's peak memory, in MiB.
    memory: Rounds,
    /// Microseconds of CPU for each of another client's hits.
    hit_cost: Rounds,
}

impl Server {
    /// nginx speaks only one version of HTTP on a plain port, so both servers take HTTP/2 on their second address.
    fn start(self, folder: &Path, origin: SocketAddr) -> anyhow::Result<Web> {
        match self {
            Self::Nginx => {
                let http = format!(
                    "proxy_cache_path cache keys_zone=all:4m; proxy_max_temp_file_size 0;\n\
                     server {{ listen PLAIN; listen SECURE http2;\n\
                     location / {{ proxy_pass http://{origin}; proxy_cache all; }} }}"
                );
                Web::nginx(folder, SERVER_CORE, &http)
            }
            Self::Waypost => {
                let config = format!(
                    "[edge]\nlisten = ['PLAIN', 'SECURE']\nthreads = 1\nmemory = '64 MiB'\n\
                     [origin.'bench.test']\nurl = 'http://{origin}'\n"
                );
                let binary = std::env::current_exe()?.with_file_name("waypost");
                Web::start(folder, SERVER_CORE, &binary, &["serve"], &config)
            }
        }
    }
}

/// Opens the streams from 127.0.0.2, with a window of zero. `first` is the number of the first one's URL.
fn hoard(server: SocketAddr, content: &Content, first: usize) -> anyhow::Result<TcpStream> {
    let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
    };
    let window_of_zero = frame(4, 0, 0, &[0, 4, 0, 0, 0, 0]);
    let acknowledgement = frame(4, 1, 0, &[]);
    let mut bytes = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &window_of_zero[..], &acknowledgement].concat();
    for stream in 0..STREAMS {
        let path = format!("{}?{}", content.path, (first + stream as usize) % content.objects);
        // GET, http, and then the path and the authority as literals (RFC 7541).
        let fields = [&[0x82, 0x86, 4, path.len() as u8], path.as_bytes(), b"\x01\x0abench.test"];
        bytes.extend(frame(1, 5, 2 * stream + 1, &fields.concat()));
    }
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into())?;
    socket.connect(&server.into())?;
    let mut connection = TcpStream::from(socket);
    connection.write_all(&bytes)?;
    Ok(connection)
}

fn measure(web: &Web, content: &Content, connections: usize, figures: &mut Figures) -> anyhow::Result<()> {
    web.warm(HIT)?;
    let peak_before = web.process.peak_memory();
    let open = |connection| hoard(web.addresses[1], content, connection * STREAMS as usize);
    let _hoard = (0..connections).map(open).collect::<anyhow::Result<Vec<_>>>()?;
    std::thread::sleep(SETTLING);
    let cpu_before = web.process.total_cpu_time();
    let hits = web.load(HIT, Path::new(""))?;
    figures.hit_cost.0.push((web.process.total_cpu_time() - cpu_before).as_secs_f64() * 1e6 / hits);
    figures.memory.0.push(web.process.peak_memory() - peak_before);
    Ok(())
}

pub fn run() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let root = folder.path();
    // nginx's workers run as another user.
    fs::set_permissions(root, fs::Permissions::from_mode(0o755))?;
    for (name, kibibytes) in [("1", 1), ("250", 250), ("private", 1024)] {
        fs::write(root.join(name), vec![1; kibibytes << 10])?;
    }
    let served = format!(
        "server {{ listen PLAIN backlog=4096; root {}; expires 1d;\n\
         location /private {{ expires off; add_header Cache-Control no-store; }} }}",
        root.display()
    );
    let origin = Web::nginx(&root.join("origin"), CLIENT_CORE, &served)?;
    heading(
        "One client's unread streams, simulated traffic",
        &[
            "Content",
            "Connections",
            "nginx, MiB",
            "Waypost, MiB",
            "Against nginx",
            "Another's hit, µs: nginx",
            "Waypost",
        ],
    );
    for content in &CONTENTS {
        for connections in CONNECTIONS {
            let servers = [Server::Nginx, Server::Waypost];
            let mut figures = [Figures::default(), Figures::default()];
            for turn in interleaved(ROUNDS, servers.len()) {
                let place = root.join("server");
                let web = servers[turn].start(&place, origin.addresses[0])?;
                measure(&web, content, connections, &mut figures[turn])?;
                drop(web);
                fs::remove_dir_all(place)?;
            }
            let [theirs, ours] = &figures;
            println!(
                "| {} | {connections} | {:.0} | {:.0} | {} | {:.1} | {:.1} |",
                content.name,
                theirs.memory.median(),
                ours.memory.median(),
                ours.memory.against(&theirs.memory),
                theirs.hit_cost.median(),
                ours.hit_cost.median(),
            );
        }
    }
    Ok(())
}
