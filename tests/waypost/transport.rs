use std::io::{BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};

use hickory_proto::op::ResponseCode;
use socket2::{Domain, Socket, Type};

use crate::support::dns::{self, connect, data, framed, read_framed};
use crate::support::node::{AUTHORITY, EXAMPLE, Folder, ZONE, addresses};
use crate::support::{ports, wait_until};

const NS: &str = "ns.example.test.";

fn with_keys(keys: &str) -> Folder {
    Folder::with(&format!("{AUTHORITY}{keys}\n{EXAMPLE}"))
}

fn is_closed(stream: &mut TcpStream) -> bool {
    stream.read(&mut [0]).map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |len| len == 0)
}

#[test]
fn udp_and_tcp_answer_in_both_families_and_know_the_source() {
    // Some containers have no IPv6 at all; the privileged tests cover it in a namespace.
    let six = if std::net::UdpSocket::bind("[::1]:0").is_ok() { ", '[::1]:0'" } else { "" };
    let folder = Folder::with(&format!(
        "[authority]\nlisten = ['127.0.0.1:0'{six}]\n{EXAMPLE}[site.a]\n[site.b]
        [class.four]\nnetworks = ['127.0.0.1']\nprefer = ['a']\n[class.six]\nnetworks = ['::1']\nprefer = ['b']
        [service.'www.example.test'.server]\na = {{ address = '192.0.2.4', site = 'a' }}\nb = {{ address = '192.0.2.6', site = 'b' }}"
    ));
    let node = folder.serve();
    for (server, expected) in addresses(&node.process.log, "DNS on ").into_iter().zip(["192.0.2.4", "192.0.2.6"]) {
        let mut stream = connect(server);
        for _ in 0..20 {
            stream.write_all(&framed(dns::WWW)).unwrap();
            assert_eq!([dns::ask(server, dns::WWW, None), data(&read_framed(&mut stream))], [expected; 2]);
        }
    }
}

#[test]
fn two_queries_in_one_write_get_two_replies_each_with_its_length() {
    let folder = with_keys("");
    let node = folder.serve();
    let mut stream = connect(node.dns);
    let mut first_read = [0; 1024];
    stream.write_all(&[framed(NS), framed("absent.example.test.")].concat()).unwrap();
    let len = stream.read(&mut first_read).unwrap();
    let mut replies = &first_read[..len];
    assert_eq!(data(&read_framed(&mut replies)), "127.0.0.1");
    assert_eq!(read_framed(&mut replies).metadata.response_code, ResponseCode::NXDomain);
}

#[test]
fn a_query_in_pieces_and_a_long_pipeline_before_a_half_close_are_all_answered() {
    let folder = with_keys("");
    let node = folder.serve();
    let mut stream = connect(node.dns);
    framed(NS).iter().for_each(|byte| stream.write_all(&[*byte]).unwrap());
    let mut replies = BufReader::new(stream.try_clone().unwrap());
    std::thread::spawn(move || {
        stream.write_all(&framed(NS).repeat(3000)).and_then(|()| stream.shutdown(Shutdown::Write))
    });
    (0..3001).for_each(|_| assert_eq!(data(&read_framed(&mut replies)), "127.0.0.1"));
}

#[test]
fn a_client_that_trickles_or_never_reads_is_cut_off() {
    let folder = with_keys("tcp_idle = '200ms'");
    folder.write("example.zone", format!("{ZONE}$GENERATE 0-4000 big A 10.0.0.1\n$GENERATE 1-250 big A 10.0.1.$"));
    let node = folder.serve();
    let mut trickler = connect(node.dns);
    trickler.write_all(&[0xff, 0xff]).unwrap();
    wait_until("the trickler is cut off", || trickler.write_all(&[0]).is_err());
    let mut deaf = connect(node.dns);
    let queries = framed("big.example.test.").repeat(100);
    wait_until("the deaf client is cut off", || deaf.write_all(&queries).is_err());
}

#[test]
fn idle_connections_from_one_host_lock_nobody_out() {
    let folder = with_keys("tcp_connections = 8\ntcp_idle = '1h'");
    let node = folder.serve();
    let ask = |stream: &mut TcpStream| {
        stream.write_all(&framed(NS)).unwrap();
        assert_eq!(data(&read_framed(stream)), "127.0.0.1");
    };
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into()).and_then(|()| socket.connect(&node.dns.into())).unwrap();
    let mut other_host = TcpStream::from(socket);
    ask(&mut other_host);

    let mut hoard: Vec<TcpStream> = (0..40).map(|_| connect(node.dns)).collect();
    wait_until("all are accepted", || folder.json("status")["nodes"][0]["counters"]["tcp_evicted"] == 33);
    assert!(is_closed(&mut hoard[0]));
    ask(&mut other_host);
    ask(&mut connect(node.dns));
}

#[test]
fn malformed_packets_get_formerr_or_silence_and_are_counted() {
    let folder = with_keys("[metrics]\nlisten = ['127.0.0.1:0']");
    let node = folder.serve();
    let socket = dns::socket(node.dns);
    let query = dns::query(NS, None);
    let response = [&query[..2], &[0x80], &query[3..]].concat();
    for packet in [&[][..], &[1, 2, 3], &response, &query[..20], &[&query[..], &[0; 4000]].concat(), &query] {
        socket.send(packet).unwrap();
    }
    let rcodes = [(); 3].map(|()| dns::receive(&socket).metadata.response_code);
    assert_eq!(rcodes, [ResponseCode::FormErr, ResponseCode::FormErr, ResponseCode::NoError]);
    let metrics = node.metrics();
    for line in
        ["{reason=\"short\"} 2", "{reason=\"response\"} 1", "{reason=\"question\"} 1", "{reason=\"trailing_bytes\"} 1"]
    {
        assert!(metrics.contains(&format!("waypost_dns_malformed_total{line}\n")), "{line}\n{metrics}");
    }
}

#[test]
fn a_port_in_use_is_named_even_where_it_could_be_shared() {
    let folder = with_keys("");
    let node = folder.serve();
    let shared = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
    shared.set_reuse_port(true).and_then(|()| shared.bind(&ports::address().into())).unwrap();
    for taken in [node.dns, shared.local_addr().unwrap().as_socket().unwrap()] {
        let ran = Folder::with(&format!("[authority]\nlisten = ['{taken}']\nthreads = 2\n{EXAMPLE}")).run("serve");
        assert_eq!(ran.code, 1);
        assert!(
            ran.stderr.contains(&format!("cannot listen on {taken}")) && ran.stderr.contains("already in use"),
            "{}",
            ran.stderr
        );
    }
}
