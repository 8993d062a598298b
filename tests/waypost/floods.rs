//! Response rate limiting, and cookies.

use std::net::{SocketAddr, UdpSocket};

use hickory_proto::op::{Edns, Message, Query, ResponseCode};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{Name, RecordType};

use crate::support::PATIENCE;
use crate::support::dns::{WWW, connect, data, framed, read_framed, receive};
use crate::support::node::{Folder, Node};

const RATE: usize = 5;
const BURST: usize = 60;
/// A burst may span a few seconds on a busy machine.
const MOST: usize = 4 * RATE;

fn folder(keys: &str) -> Folder {
    let folder = Folder::with(&format!(
        "[metrics]\nlisten = '127.0.0.1:0'\n[authority]\nlisten = '127.0.0.1:0'\nrate_limit = {RATE}\n{keys}\n\
         [zone.'example.test']\nfile = 'example.zone'\n[service.'{WWW}']\nserver.a.address = '127.0.0.7'\n"
    ));
    let hosts: String = (0..BURST).map(|n| format!("h{n} A 127.0.0.1\n")).collect();
    let shared = "*.wild A 127.0.0.1\nsub NS ns.elsewhere.test.\nalias CNAME h1\n";
    folder.write("example.zone", folder.read("example.zone") + shared + &hosts);
    folder
}

fn question(name: &str, rtype: u16, cookie: Option<&[u8]>) -> Message {
    let mut message = Message::query();
    message.add_query(Query::query(Name::from_ascii(name).unwrap(), RecordType::from(rtype)));
    if let Some(cookie) = cookie {
        message.edns.insert(Edns::new()).options_mut().insert(EdnsOption::Unknown(10, cookie.into()));
    }
    message
}

fn cookie_of(reply: &Message) -> Vec<u8> {
    let Some(EdnsOption::Unknown(_, cookie)) = reply.edns.as_ref().unwrap().option(EdnsCode::Cookie) else {
        panic!("{reply}")
    };
    cookie.clone()
}

/// On 127.0.N.1.
fn client(network: u8, server: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind(SocketAddr::from(([127, 0, network, 1], 0))).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.connect(server).unwrap();
    socket
}

fn exchange(socket: &UdpSocket, query: &Message) -> Message {
    socket.send(&query.to_vec().unwrap()).unwrap();
    receive(socket)
}

/// The replies to a burst. A last query of another kind shows where they end.
fn burst(socket: &UdpSocket, query: impl Fn(usize) -> Message) -> Vec<Message> {
    let last = question("example.test.", 6, None);
    (0..BURST).map(query).chain([last.clone()]).for_each(|query| _ = socket.send(&query.to_vec().unwrap()).unwrap());
    std::iter::repeat_with(|| receive(socket)).take_while(|reply| reply.queries != last.queries).collect()
}

fn whole(replies: &[Message]) -> usize {
    replies
        .iter()
        .filter(|reply| !reply.metadata.truncation && reply.metadata.response_code != ResponseCode::BADCOOKIE)
        .count()
}

#[test]
fn like_responses_are_limited_however_the_question_varies() {
    let folder = folder("rate_exempt = ['127.0.99.0/24']");
    let node = folder.serve();
    let floods: [fn(usize) -> (String, u16); 7] = [
        |n| (if n % 2 == 0 { WWW.into() } else { WWW.to_uppercase() }, 1),
        |n| (format!("absent{n}.example.test."), 1),
        |n| (format!("n{n}.wild.example.test."), 1),
        |n| (format!("n{n}.sub.example.test."), 1),
        |n| (format!("n{n}.not-ours.test."), 1),
        |n| ("h1.example.test.".into(), 1000 + n as u16),
        |n| ("alias.example.test.".into(), 1000 + n as u16),
    ];
    for (flood, network) in floods.into_iter().zip(1..) {
        let query = |n| question(&flood(n).0, flood(n).1, None);
        let replies = burst(&client(network, node.dns), query);
        let slipped: Vec<_> = replies.iter().filter(|reply| reply.metadata.truncation).collect();
        assert!((RATE..=MOST).contains(&whole(&replies)), "{:?}: {}", flood(0), whole(&replies));
        assert!(slipped.len().abs_diff(BURST - replies.len()) <= 4, "every other one slips");
        assert!(slipped.iter().all(|reply| reply.answers.is_empty() && reply.authorities.is_empty()));
        assert!(slipped.iter().all(|reply| reply.metadata.response_code != ResponseCode::NXDomain));
    }
    assert_eq!(whole(&burst(&client(50, node.dns), |n| question(&format!("h{n}.example.test."), 1, None))), BURST);
    assert_eq!(whole(&burst(&client(99, node.dns), |_| question(WWW, 1, None))), BURST);
    let mut stream = connect(node.dns);
    std::io::Write::write_all(&mut stream, &framed(WWW).repeat(BURST)).unwrap();
    assert!((0..BURST).all(|_| data(&read_framed(&mut stream)) == "127.0.0.7"));

    let dropped = folder.json("status")["nodes"][0]["counters"]["limited"]["dropped"].as_u64().unwrap();
    assert!(
        dropped > 100 && node.metrics().contains(&format!("waypost_dns_limited_total{{action=\"dropped\"}} {dropped}"))
    );
    assert!(folder.run("status").stdout.contains(&format!("dropped {dropped}")));
}

#[test]
fn a_cookie_exempts_its_own_client_at_every_node_with_the_secret() {
    let start = |secrets: &str| -> (Node, Folder) {
        let folder = folder("cookie_secret_file = 'secret'");
        folder.write("secret", secrets);
        (folder.serve(), folder)
    };
    let old = "00112233445566778899aabbccddeeff";
    let new = "FFEEDDCCBBAA99887766554433221100";
    let [(first, _a), (rolling, _b), (stranger, _c)] = [old, &format!("{new}\r\n{old}\r\n"), new].map(start);
    let replies = burst(&client(1, first.dns), |_| question(WWW, 1, Some(b"client-1")));
    let told = replies.iter().find(|reply| reply.metadata.response_code == ResponseCode::BADCOOKIE).unwrap();
    assert!(told.answers.is_empty() && !told.metadata.truncation);
    let cookie = cookie_of(told);
    let answered =
        |network, node: &Node| whole(&burst(&client(network, node.dns), |_| question(WWW, 1, Some(&cookie))));
    assert_eq!([answered(1, &first), answered(1, &rolling)], [BURST; 2]);
    assert!(answered(2, &first) <= MOST && answered(1, &stranger) <= MOST);

    let socket = client(3, first.dns);
    assert_eq!(exchange(&socket, &question(WWW, 1, Some(b"short"))).metadata.response_code, ResponseCode::FormErr);
    for (given, code) in [(&b"client-3"[..], ResponseCode::NoError), (&cookie, ResponseCode::BADCOOKIE)] {
        let mut bare = question(WWW, 1, Some(given));
        bare.queries.clear();
        let reply = exchange(&socket, &bare);
        assert_eq!((reply.metadata.response_code, &cookie_of(&reply)[..8]), (code, &given[..8]));
    }
}

#[test]
fn a_forwarded_name_has_the_usual_limit_and_its_zone_a_wider_one() {
    let folder = folder("rate_exempt = ['127.0.0.1']");
    let behind = folder.serve();
    let front = Folder::with(&format!(
        "[authority]\nlisten = '127.0.0.1:0'\nthreads = 1\nrate_limit = {RATE}\n[zone.'example.test']\nforward = ['{}']",
        behind.dns
    ));
    let front = front.serve();
    // Forwarded replies come in any order. With a cookie, the first past the limit says so at once.
    let is_answered = |socket: &UdpSocket, n| {
        !exchange(socket, &question(&format!("h{n}.example.test."), 1, Some(b"client-1"))).answers.is_empty()
    };
    let [many, one] = [1, 2].map(|network| client(network, front.dns));
    assert!((0..3 * RATE).all(|n| is_answered(&many, n)));
    assert!((0..BURST).any(|_| !is_answered(&one, 0)));
}

#[test]
fn a_wrong_secret_is_named_and_not_repeated() {
    let folder = folder("cookie_secret_file = 'secret'");
    folder.write("secret", "correct-horse");
    let ran = folder.run("check");
    let said = ran.stdout + &ran.stderr;
    assert!(ran.code == 2 && said.contains("32 hexadecimal digits") && !said.contains("correct-horse"), "{said}");
}
