use std::io::{BufReader, Write};
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::world::*;
use crate::support::dns::connect;
use crate::support::node::Folder;
use crate::support::wait_until;

/// Writes a new certificate and its key as one file.
pub fn certify(folder: &Folder, file: &str, name: &str) -> CertificateDer<'static> {
    let made = rcgen::generate_simple_self_signed([name.into()]).unwrap();
    folder.write(file, made.cert.pem() + &made.signing_key.serialize_pem());
    made.cert.der().clone()
}

/// Nothing if the edge does not show that certificate for that name.
fn get(edge: &Edge, name: &str, trusted: &CertificateDer<'static>) -> Option<Message> {
    let mut roots = RootCertStore::empty();
    roots.add(trusted.clone()).unwrap();
    let config = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config =
        config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth();
    let connection = ClientConnection::new(Arc::new(config), name.to_owned().try_into().unwrap()).unwrap();
    let mut stream = StreamOwned::new(connection, connect(edge.listener("HTTPS")));
    stream.write_all(&head("GET /a HTTP/1.1", &format!("Host: {HOST}"))).ok()?;
    let mut input = BufReader::new(stream);
    Some(Message::read_head(&mut input)?.read_body(&mut input))
}

fn secure(origin: &Origin) -> (Edge, [CertificateDer<'static>; 2]) {
    let listed = "listen_tls = '127.0.0.1:0'\ncertificates = [{ chain = 'a.pem' }, { chain = 'b.pem', key = 'b.pem' }]";
    let folder = Folder::with(&Edge::config(&format!("{listed}\nmemory = '8 MiB'\n{}", origin.table())));
    let certificates = [certify(&folder, "a.pem", "a.test"), certify(&folder, "b.pem", "*.example.test")];
    (Edge::start(folder), certificates)
}

#[test]
fn the_name_chooses_the_certificate_and_a_new_file_is_taken_up() {
    let origin = Origin::new(|request, _| {
        response(200, FRESH, [request.field("x-forwarded-proto").as_bytes(), &noise(1, 2 * MIB)].concat())
    });
    let (mut edge, [a, b]) = secure(&origin);
    let replies = [get(&edge, "a.test", &a).unwrap(), get(&edge, HOST, &b).unwrap()];
    assert!(
        replies.iter().all(|reply| reply.body == [&b"https"[..], &noise(1, 2 * MIB)].concat()) && replies[1].is_hit()
    );
    assert!(get(&edge, HOST, &a).is_none() && !edge.get("/a").is_hit(), "the scheme is part of the key");

    edge.folder.write("b.pem", "damaged");
    edge.process.expect("the old certificate stays in use");
    assert!(get(&edge, HOST, &b).is_some());
    let renewed = certify(&edge.folder, "b.pem", HOST);
    wait_until("the new one is shown", || get(&edge, HOST, &renewed).is_some());
}

#[test]
fn an_https_origin_is_verified_under_the_name_that_is_set() {
    let origin = Origin::new(|_, _| response(200, "", "behind"));
    let (inner, _) = secure(&origin);
    let table = |name, keys| {
        format!("[origin.'{name}']\nurl = 'https://{}'\nhost = '{HOST}'\n{keys}\n", inner.listener("HTTPS"))
    };
    let tables = [
        table("good.test", "ca = 'ca.pem'\nsni = 'x.example.test'"),
        table("name.test", "ca = 'ca.pem'"),
        table("unknown.test", "sni = 'x.example.test'"),
    ];
    let folder = Folder::with(&Edge::config(&tables.concat()));
    folder.write("ca.pem", inner.folder.read("b.pem"));
    let outer = Edge::start(folder);
    assert_eq!(
        ["good", "name", "unknown"].map(|name| outer.ask("/", &format!("Host: {name}.test")).word().to_owned()),
        ["200", "502", "502"]
    );
    assert_eq!(origin.count(), 1);
}

#[tokio::test]
async fn http2_carries_hits_uploads_and_breaks() {
    let origin = Origin::streaming(|request, _, stream| match request.word() {
        "/broken" => stream
            .write_all(response(200, FRESH, "whole").strip_suffix(b"le").unwrap())
            .and(Err(std::io::ErrorKind::Other.into())),
        _ => stream.write_all(&response(
            200,
            FRESH,
            [request.field("cookie").as_bytes(), &request.body, &noise(1, 2 * MIB)].concat(),
        )),
    });
    let edge = Edge::before(&origin);
    let (client, connection) =
        h2::client::handshake(tokio::net::TcpStream::connect(edge.address).await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    let fetch = async |method: &str, path: &str, body: Vec<u8>| {
        let request = hyper::Request::builder()
            .method(method)
            .uri(format!("http://{HOST}{path}"))
            .header("cookie", "a")
            .header("cookie", "b");
        let (response, mut upload) =
            client.clone().ready().await?.send_request(request.body(()).unwrap(), body.is_empty())?;
        if !body.is_empty() {
            upload.send_data(body.into(), true)?;
        }
        let (parts, mut body) = response.await?.into_parts();
        let mut bytes = Vec::new();
        while let Some(chunk) = body.data().await.transpose()? {
            body.flow_control().release_capacity(chunk.len())?;
            bytes.extend(chunk);
        }
        Ok::<_, h2::Error>((parts.headers["cache-status"].to_str().unwrap().contains("; hit"), bytes))
    };
    let expected = |middle: &[u8]| [b"a; b", middle, &noise(1, 2 * MIB)].concat();
    assert!(fetch("GET", "/a", Vec::new()).await.unwrap() == (false, expected(b"")));
    assert!(fetch("GET", "/a", Vec::new()).await.unwrap() == (true, expected(b"")));
    assert!(fetch("POST", "/b", noise(2, 2 * MIB)).await.unwrap() == (false, expected(&noise(2, 2 * MIB))));
    assert!(fetch("GET", "/broken", Vec::new()).await.is_err());
}
