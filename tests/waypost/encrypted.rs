//! DNS over TLS and HTTPS, and from behind a balancer.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::process::Command;
use std::sync::Arc;

use data_encoding::BASE64URL_NOPAD;
use hickory_proto::op::Message;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::support::PATIENCE;
use crate::support::dns::{WWW, ask, connect, data, framed, query, read_framed, receive, socket};
use crate::support::node::{Folder, Node, addresses};

const LISTENERS: &str =
    "listen = '127.0.0.1:0'\nlisten_tls = '127.0.0.1:0'\nlisten_https = '127.0.0.1:0'\ncertificate.chain = 'dns.pem'\n";
const NEAR: &str = "127.0.0.7";
const FAR: &str = "127.0.0.8";

struct Server {
    node: Node,
    folder: Folder,
    trusted: CertificateDer<'static>,
}

fn certify(folder: &Folder) -> CertificateDer<'static> {
    let made = rcgen::generate_simple_self_signed(["dns.test".into()]).unwrap();
    folder.write("new.pem", made.cert.pem() + &made.signing_key.serialize_pem());
    std::fs::rename(folder.0.path().join("new.pem"), folder.0.path().join("dns.pem")).unwrap();
    made.cert.der().clone()
}

impl Server {
    /// Clients in 10.0.0.0/8 are given `FAR`, and those on loopback `NEAR`.
    fn authority(keys: &str) -> Self {
        Self::start(&format!(
            "[authority]\n{LISTENERS}{keys}\n[zone.'example.test']\nfile = 'example.zone'\n[site.near]\n[site.far]\n\
             [class.here]\nnetworks = ['127.0.0.0/8']\nprefer = ['near']\n[class.there]\nnetworks = ['10.0.0.0/8']\nprefer = ['far']\n\
             [service.'{WWW}']\nserver.a = {{ address = '{NEAR}', site = 'near' }}\nserver.b = {{ address = '{FAR}', site = 'far' }}\n"
        ))
    }

    fn start(config: &str) -> Self {
        let folder = Folder::with(config);
        let trusted = certify(&folder);
        Self { node: folder.serve(), folder, trusted }
    }

    fn address(&self, protocol: &str) -> SocketAddr {
        addresses(&self.node.process.log, &format!(" over {protocol} on "))[0]
    }

    /// `before` is sent ahead of the handshake.
    fn connect(&self, protocol: &str, before: &[u8]) -> StreamOwned<ClientConnection, TcpStream> {
        let mut roots = RootCertStore::empty();
        roots.add(self.trusted.clone()).unwrap();
        let config = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let config =
            config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth();
        let mut stream = connect(self.address(protocol));
        stream.write_all(before).unwrap();
        StreamOwned::new(ClientConnection::new(Arc::new(config), "dns.test".try_into().unwrap()).unwrap(), stream)
    }

    fn over_tls(&self, before: &[u8]) -> String {
        let mut stream = self.connect("TLS", before);
        stream.write_all(&framed(WWW)).unwrap();
        data(&read_framed(&mut stream))
    }

    /// The response's head, in lower case, and its body.
    fn over_https(&self, before: &[u8], line: &str, media_type: &str, body: &[u8]) -> (String, Vec<u8>) {
        let mut stream = self.connect("HTTPS", before);
        let mut response = Vec::new();
        let head = format!(
            "{line} HTTP/1.1\r\nHost: dns.test\r\nConnection: close\r\nContent-Type: {media_type}\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        // A refusal may leave the body unread, which resets the connection.
        stream.read_to_end(&mut response).ok();
        let end = response.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap() + 4;
        (String::from_utf8_lossy(&response[..end]).to_lowercase(), response[end..].into())
    }

    fn posted(&self, before: &[u8]) -> String {
        let (_, body) = self.over_https(before, "POST /dns-query", "application/dns-message", &query(WWW, None));
        data(&Message::from_vec(&body).unwrap())
    }
}

#[test]
fn tls_takes_pipelined_queries_and_a_renewed_certificate() {
    let mut server = Server::authority("");
    let mut stream = server.connect("TLS", b"");
    stream.write_all(&framed(WWW).repeat(500)).unwrap();
    assert!((0..500).all(|_| data(&read_framed(&mut stream)) == NEAR));
    server.trusted = certify(&server.folder);
    assert_eq!([server.over_tls(b""), server.posted(b"")], [NEAR; 2]);
}

#[test]
fn https_takes_get_and_post_and_says_what_is_wrong_with_the_rest() {
    let server = Server::authority("");
    let message = "application/dns-message";
    let get = format!("GET /dns-query?other=1&dns={}", BASE64URL_NOPAD.encode(&query(WWW, None)));
    let (head, body) = server.over_https(b"", &get, "", b"");
    assert_eq!(data(&Message::from_vec(&body).unwrap()), NEAR);
    assert!(head.contains("cache-control: private, max-age=30") && head.contains(message), "{head}");
    for (line, media_type, body, status) in [
        ("GET /", "", &[][..], 404),
        ("GET /dns-query?dns=%%%", "", &[], 400),
        ("PUT /dns-query", message, &[], 405),
        ("POST /dns-query", "text/plain", &[], 415),
        ("POST /dns-query", message, &[1, 2, 3], 400),
        ("POST /dns-query", message, &[0; 5000], 413),
    ] {
        let (head, _) = server.over_https(b"", line, media_type, body);
        assert!(head.starts_with(&format!("http/1.1 {status}")), "{line}: {head}");
    }
}

#[test]
fn a_client_that_says_nothing_is_let_go() {
    let server = Server::authority("tcp_idle = '100ms'");
    for protocol in ["TLS", "HTTPS"] {
        assert_eq!(connect(server.address(protocol)).read(&mut [0]).unwrap(), 0);
        let ended = server.connect(protocol, b"").read(&mut [0]);
        assert!(!ended.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock), "{protocol}");
    }
}

#[test]
fn the_resolver_has_both_and_serves_only_whom_it_allows() {
    let upstream = Server::authority("");
    let keys = format!("forward = ['{}']\nvalidate = false\n", upstream.node.dns);
    let cold = || Server::start(&format!("[resolver]\n{LISTENERS}{keys}"));
    assert_eq!([cold().over_tls(b""), cold().posted(b"")], [NEAR; 2]);
    let closed = Server::start(&format!("[resolver]\n{LISTENERS}{keys}allow = ['10.0.0.0/8']"));
    assert_eq!([closed.over_tls(b""), closed.posted(b"")], [""; 2]);
}

fn binary_header(command: u8, protocol: u8) -> Vec<u8> {
    let ends = [10, 1, 2, 3, 127, 0, 0, 1, 0, 53, 0, 53];
    [&b"\r\n\r\n\0\r\nQUIT\n"[..], &[0x20 | command, 0x10 | protocol, 0, 12], &ends].concat()
}

#[test]
fn a_listed_balancer_names_the_client_and_nobody_else_can() {
    let mut server = Server::authority("proxy_from = ['127.0.0.1']");
    let text = b"PROXY TCP4 10.1.2.3 127.0.0.1 53 53\r\n".to_vec();
    for (header, answer) in
        [(text, FAR), (binary_header(1, 1), FAR), (binary_header(0, 1), NEAR), (b"PROXY UNKNOWN\r\n".into(), NEAR)]
    {
        let mut stream = connect(server.node.dns);
        stream.write_all(&[header.clone(), framed(WWW)].concat()).unwrap();
        assert_eq!([data(&read_framed(&mut stream)), server.over_tls(&header), server.posted(&header)], [answer; 3]);
    }
    let balancer = socket(server.node.dns);
    let datagram = [binary_header(1, 2), query(WWW, None)].concat();
    (0..28).for_each(|len| _ = balancer.send(&datagram[..len]).unwrap());
    balancer.send(&query(WWW, None)).unwrap();
    balancer.send(&datagram).unwrap();
    assert_eq!(data(&receive(&balancer)), FAR);
    server.node.process.expect("sent no valid PROXY header");

    let stranger = UdpSocket::bind("127.0.0.2:0").unwrap();
    stranger.set_read_timeout(Some(PATIENCE)).unwrap();
    stranger.connect(server.node.dns).unwrap();
    stranger.send(&datagram).unwrap();
    assert_eq!(data(&receive(&stranger)), "");
    stranger.send(&query(WWW, None)).unwrap();
    assert_eq!(data(&receive(&stranger)), NEAR);
}

#[test]
fn behind_a_balancer_a_hoarder_displaces_only_itself() {
    let server = Server::authority("proxy_from = ['127.0.0.1']\ntcp_connections = 4");
    let open = |client: &str| {
        let mut stream = connect(server.node.dns);
        let header = format!("PROXY TCP4 {client} 127.0.0.1 53 53\r\n");
        stream.write_all(&[header.into_bytes(), framed(WWW)].concat()).unwrap();
        assert_eq!(data(&read_framed(&mut stream)), FAR);
        stream
    };
    let mut modest = open("10.0.0.1");
    let _hoard = [(); 10].map(|()| open("10.0.0.2"));
    modest.write_all(&framed(WWW)).unwrap();
    assert_eq!(data(&read_framed(&mut modest)), FAR);
}

#[test]
fn what_cannot_work_is_an_error() {
    for (keys, cause) in [
        ("listen_tls = '127.0.0.1:8530'", "need a certificate"),
        ("proxy_from = ['0.0.0.0/0']", "lets anyone claim any address"),
        (
            "listen = '127.0.0.1:8530'\nlisten_https = '127.0.0.1:8530'\ncertificate.chain = 'dns.pem'",
            "the authority's `listen_https`",
        ),
    ] {
        let folder = Folder::with(&format!("[authority]\n{keys}"));
        certify(&folder);
        let ran = folder.run("check");
        assert!(ran.code == 2 && (ran.stdout + &ran.stderr).contains(cause), "{keys}");
    }
}

#[test]
#[ignore = "needs kdig and dig"]
fn kdig_and_dig_get_their_answers() {
    let server = Server::authority("rate_limit = 100");
    assert_eq!(ask(server.node.dns, WWW, None), NEAR);
    let [tls, https] = ["TLS", "HTTPS"].map(|protocol| server.address(protocol));
    for program in ["kdig", "dig"] {
        for (way, to) in [("+tls", tls), ("+https", https), ("+https-get", https), ("+cookie", server.node.dns)] {
            let output =
                Command::new(program).args(["@127.0.0.1", "-p", &to.port().to_string(), way, WWW]).output().unwrap();
            let said = String::from_utf8_lossy(&output.stdout);
            assert!(said.contains(NEAR) && (way != "+cookie" || said.contains("COOKIE: ")), "{program} {way}: {said}");
        }
    }
}
