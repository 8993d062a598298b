//! The console over HTTPS.

use std::io::{BufReader, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::world::{PASSWORD, value};
use crate::edge::secure::certify;
use crate::edge::world::{Message, head};
use crate::support::dns::connect;
use crate::support::node::{Folder, addresses};
use crate::support::wait_until;

const NAME: &str = "console.example.test";

struct Client {
    address: SocketAddr,
    trusted: CertificateDer<'static>,
}

impl Client {
    /// Nothing if the console does not show the trusted certificate.
    fn send(&self, line: &str, field: &str, body: &str) -> Option<Message> {
        let mut roots = RootCertStore::empty();
        roots.add(self.trusted.clone()).unwrap();
        let config = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let session = ClientConnection::new(Arc::new(config.with_no_client_auth()), NAME.try_into().unwrap()).unwrap();
        let mut stream = BufReader::new(StreamOwned::new(session, connect(self.address)));
        let fields = format!("Host: {NAME}\nContent-Length: {}\n{field}", body.len());
        stream.get_mut().write_all(&[head(&format!("{line} HTTP/1.1"), &fields), body.into()].concat()).ok()?;
        Some(Message::read_head(&mut stream)?.read_body(&mut stream))
    }
}

fn cookie_of(reply: &Message) -> String {
    format!("Cookie: {}", reply.field("set-cookie").split(';').next().unwrap())
}

#[test]
fn pages_and_the_api_are_served_over_https_and_a_renewed_certificate_is_taken_up() {
    let table = "[console]\nlisten = '127.0.0.1:0'\ncertificate = { chain = 'console.pem' }";
    let folder = Folder::with_plan(&format!("{table}\nurl = 'https://{NAME}'\n"));
    let trusted = certify(&folder, "console.pem", NAME);
    let node = folder.serve();
    let mut client = Client { address: addresses(&node.process.log, "console on https://")[0], trusted };

    let link = folder.run("invite ann@example.test --role admin").stdout;
    let path = link.trim().strip_prefix(&format!("https://{NAME}")).unwrap();
    let page = client.send(&format!("GET {path}"), "", "").unwrap();
    assert!(page.field("strict-transport-security").starts_with("max-age="));
    let mut form = url::form_urlencoded::Serializer::new(String::new());
    form.extend_pairs(["_csrf", "_action", "_form"].map(|name| (name, value(page.text(), name))));
    form.append_pair("password", PASSWORD);
    let entered = client.send(&format!("POST {path}"), &cookie_of(&page), &form.finish()).unwrap();
    let cookie = entered.field("set-cookie");
    assert!(cookie.starts_with("__Host-") && cookie.contains("; Secure"), "{cookie}");
    assert!(client.send("GET /access", &cookie_of(&entered), "").unwrap().text().contains("ann@example.test"));

    let token = format!("Authorization: Bearer {}", folder.run("token create --role viewer").stdout.trim());
    assert_eq!(client.send("GET /api/v1/services", &token, "").unwrap().word(), "200");
    assert_eq!(client.send("GET /api/v1/services", "", "").unwrap().word(), "401");

    let mut plain = BufReader::new(connect(client.address));
    plain.get_mut().write_all(&head("GET /healthz HTTP/1.1", &format!("Host: {NAME}"))).unwrap();
    let mut reply = Vec::new();
    // The console may reset the connection, which is as good as closing it.
    std::io::Read::read_to_end(&mut plain, &mut reply).ok();
    assert!(!reply.starts_with(b"HTTP/"));

    client.trusted = certify(&folder, "console.pem", NAME);
    wait_until("the new certificate is shown", || client.send("GET /healthz", "", "").is_some());
}
