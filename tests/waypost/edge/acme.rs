//! Ordering certificates from an authority that throttles, refuses names, and advises on renewals.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use data_encoding::BASE64URL_NOPAD;
use nix::sys::signal::Signal;
use rcgen::{CertificateParams, Issuer, KeyPair, PublicKeyData, SerialNumber};
use serde_json::{Value, json};

use super::outside::{Pebble, tool};
use super::secure::certify;
use super::world::*;
use crate::support::node::Folder;
use crate::support::peer::output;
use crate::support::wait_until;

/// An authority that takes every name as proved. An edge of its own gives it TLS.
struct Authority {
    origin: Origin,
    front: Edge,
    orders: Arc<Mutex<Vec<Value>>>,
}

/// The P-384 key of a certificate request.
struct RequestedKey(Vec<u8>);

impl PublicKeyData for RequestedKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P384_SHA384
    }
}

fn decoded(text: &Value) -> Vec<u8> {
    BASE64URL_NOPAD.decode(text.as_str().unwrap().as_bytes()).unwrap()
}

fn names_of(order: &Value) -> Vec<String> {
    order["identifiers"].as_array().unwrap().iter().map(|name| name["value"].as_str().unwrap().into()).collect()
}

/// A certificate of centuries, whose serial number is 128 more than the count of orders.
fn issue(request: &[u8], orders: &[Value]) -> String {
    let key_at = request.windows(4).position(|bytes| bytes == [0x03, 0x62, 0x00, 0x04]).unwrap() + 3;
    let mut params = CertificateParams::new(names_of(orders.last().unwrap())).unwrap();
    params.serial_number = Some(SerialNumber::from_slice(&[128 + orders.len() as u8]));
    params.not_before += Duration::from_secs(orders.len() as u64);
    params.use_authority_key_identifier_extension = true;
    let issuer = Issuer::new(CertificateParams::default(), KeyPair::generate().unwrap());
    params.signed_by(&RequestedKey(request[key_at..key_at + 97].into()), &issuer).unwrap().pem()
}

fn problem(status: u16, fields: &str, kind: &str, more: Value) -> Vec<u8> {
    let problem = json!({ "type": format!("urn:ietf:params:acme:error:{kind}"), "detail": "no", "subproblems": more });
    response(status, fields, problem.to_string())
}

impl Authority {
    /// `intervene` is given each request's path and payload, and may reply in the authority's place.
    fn start(intervene: impl Fn(&str, &Value) -> Option<Vec<u8>> + Send + Sync + 'static) -> Self {
        let orders = Arc::new(Mutex::new(Vec::new()));
        let base = Arc::new(Mutex::new(String::new()));
        let chain = Mutex::new(String::new());
        let origin = Origin::new({
            let orders = orders.clone();
            let base = base.clone();
            move |request, _| {
                let signed: Option<Value> = serde_json::from_slice(&request.body).ok();
                let payload = signed.and_then(|signed| serde_json::from_slice(&decoded(&signed["payload"])).ok());
                let payload: Value = payload.unwrap_or_default();
                let mut orders = orders.lock().unwrap();
                orders.extend((request.word() == "/order").then(|| payload.clone()));
                let url = |path: &str| format!("{}/{path}", base.lock().unwrap());
                let reply = |body: String| response(200, &format!("Replay-Nonce: n\nLocation: {}", url("this")), body);
                let order = |status: &str| {
                    let replaces = &orders.last().unwrap()["replaces"];
                    let urls = ["finalize", "chain"].map(url);
                    reply(json!({ "status": status, "authorizations": [url("proved")], "finalize": urls[0], "certificate": urls[1], "replaces": replaces }).to_string())
                };
                intervene(request.word(), &payload).unwrap_or_else(|| match request.word() {
                    "/dir" => reply(json!({ "newNonce": url("nonce"), "newAccount": url("account"), "newOrder": url("order"), "renewalInfo": url("renewal") }).to_string()),
                    "/order" => {
                        chain.lock().unwrap().clear();
                        order("ready")
                    }
                    "/proved" => reply(json!({ "identifier": orders.last().unwrap()["identifiers"][0], "status": "valid", "challenges": [] }).to_string()),
                    "/finalize" => {
                        *chain.lock().unwrap() = issue(&decoded(&payload["csr"]), &orders);
                        order("valid")
                    }
                    "/this" => order(if chain.lock().unwrap().is_empty() { "ready" } else { "valid" }),
                    "/chain" => reply(chain.lock().unwrap().clone()),
                    "/nonce" => reply(String::new()),
                    _ => reply("{}".into()),
                })
            }
        });
        let folder = Folder::with(&Edge::config(&format!(
            "listen_tls = '127.0.0.1:0'\ncertificates = {{ chain = 'ca.pem' }}\n\
             [origin.localhost]\nurl = 'http://{}'\ncache = false",
            origin.address
        )));
        certify(&folder, "ca.pem", "localhost");
        let front = Edge::start(folder);
        *base.lock().unwrap() = format!("https://localhost:{}", front.listener("HTTPS").port());
        Self { origin, front, orders }
    }

    fn config(&self, origins: &str) -> String {
        let directory = format!("https://localhost:{}/dir", self.front.listener("HTTPS").port());
        Edge::config(&format!("acme = {{ directory = '{directory}', ca = 'ca.pem', accept_terms = true }}\n{origins}"))
    }

    fn edge(&self, origins: &str) -> Edge {
        let folder = Folder::with(&self.config(origins));
        folder.write("ca.pem", self.front.folder.read("ca.pem"));
        Edge::start(folder)
    }

    fn reload(&self, edge: &mut Edge, origins: &str) {
        edge.folder.write("waypost.toml", self.config(origins));
        edge.process.signal(Signal::SIGHUP);
        edge.process.expect("reloaded");
    }

    fn orders(&self) -> Vec<Vec<String>> {
        self.orders.lock().unwrap().iter().map(names_of).collect()
    }
}

fn wanting(name: &str, aliases: &[String]) -> String {
    format!("[origin.'{name}']\nacme = true\naliases = {aliases:?}\n")
}

/// What `status` says of the origin's certificates.
fn standing(edge: &Edge, name: &str) -> Value {
    let certificates = edge.status()["certificates"].take();
    certificates.as_array().unwrap().iter().find(|one| one["names"][0] == name).unwrap().clone()
}

fn minutes_until_next_try(edge: &Edge, name: &str) -> u64 {
    wait_until("it has a fault", || standing(edge, name)["fault"].is_string());
    let fault = standing(edge, name)["fault"].take();
    let time = fault.as_str().unwrap().split_once("the next try is at ").unwrap().1;
    let left = humantime::parse_rfc3339(&time[..20]).unwrap().duration_since(SystemTime::now()).unwrap();
    left.as_secs().div_ceil(600) * 10
}

#[test]
fn an_authority_that_asks_for_a_pause_gets_it_through_reloads_and_restarts() {
    let as_date = "Date: Mon, 01 Jan 2024 00:00:00 GMT\nRetry-After: Mon, 01 Jan 2024 02:00:00 GMT";
    let cases = [
        ("/order", problem(429, "Retry-After: 3600", "rateLimited", json!([])), 60),
        ("/order", problem(429, as_date, "rateLimited", json!([])), 120),
        ("/order", problem(403, "", "rateLimited", json!([])), 60),
        ("/dir", response(503, "Retry-After: 1800", "down for repairs"), 30),
    ];
    for (refused, refusal, minutes) in cases {
        let authority = Authority::start(move |path, _| (path == refused).then(|| refusal.clone()));
        let mut edge = authority.edge(&wanting("a.test", &[]));
        assert_eq!(minutes_until_next_try(&edge, "a.test"), minutes);
        let asked = authority.origin.count();
        // The edge takes origins in order, so a fault on the new one shows that it has been past the old.
        for round in 0..3 {
            let added = format!("z{round}.test");
            authority.reload(&mut edge, &(wanting("a.test", &[]) + &wanting(&added, &[])));
            if round == 1 {
                edge = Edge::start(edge.crash());
            }
            assert_eq!(minutes_until_next_try(&edge, &added), minutes.min(60));
        }
        assert_eq!(minutes_until_next_try(&edge, "a.test"), minutes);
        assert_eq!(authority.origin.count(), asked);
    }
}

#[test]
fn a_failed_order_is_repeated_early_only_when_its_names_change() {
    let authority = Authority::start(|path, order| {
        (path == "/order" && names_of(order) == ["a.test"]).then(|| problem(500, "", "serverInternal", json!([])))
    });
    let mut edge = authority.edge(&wanting("a.test", &[]));
    assert_eq!(minutes_until_next_try(&edge, "a.test"), 10, "two minutes, rounded up");
    authority.reload(&mut edge, &(wanting("a.test", &[]) + &wanting("b.test", &[])));
    wait_until("the new origin has its certificate", || standing(&edge, "b.test")["expires"].is_string());
    edge.folder.write("waypost.toml", authority.config(&(wanting("a.test", &[]) + &wanting("c.test", &[]))));
    let mut edge = Edge::start(edge.crash());
    wait_until("the new origin has its certificate", || standing(&edge, "c.test")["expires"].is_string());
    assert_eq!(authority.orders(), [["a.test"], ["b.test"], ["c.test"]]);

    for aliases in [&["x.test".into(), "y.test".into()][..], &["x.test".into()]] {
        authority.reload(&mut edge, &wanting("a.test", aliases));
        wait_until("exactly its names are ordered", || authority.orders().pop().unwrap()[1..] == *aliases);
    }
}

#[test]
fn many_names_are_split_and_a_refused_one_holds_up_no_other() {
    let authority = Authority::start(|path, order| {
        let names = if path == "/order" { names_of(order) } else { Vec::new() };
        let named = json!([{ "identifier": { "type": "dns", "value": "n7.test" }, "detail": "forbidden" }]);
        if names.iter().any(|name| name == "n7.test") {
            return Some(problem(400, "", "rejectedIdentifier", named));
        }
        names.iter().any(|name| name == "n104.test").then(|| problem(400, "", "rejectedIdentifier", json!([])))
    });
    let aliases: Vec<String> = (0..108).map(|number| format!("n{number}.test")).collect();
    let edge = authority.edge(&(wanting("a.test", &aliases) + &wanting("z.test", &[])));
    wait_until("the last origin has its certificate", || standing(&edge, "z.test")["expires"].is_string());
    let fault = standing(&edge, "a.test")["fault"].take();
    assert!(
        fault.as_str().unwrap().starts_with("n7.test: forbidden") && fault.to_string().contains("1 more"),
        "{fault}"
    );
    let mut orders = authority.orders();
    assert!(orders.iter().all(|names| names.len() <= 100));
    orders.retain(|names| !names.iter().any(|name| name == "n7.test" || name == "n104.test"));
    let issued = std::collections::BTreeSet::from_iter(orders.concat());
    assert_eq!(issued.len(), 108, "both origins' names, and all aliases but two");

    let asked = authority.orders().len();
    edge.folder.write("waypost.toml", authority.config(&(wanting("a.test", &aliases) + &wanting("zz.test", &[]))));
    let edge = Edge::start(edge.crash());
    wait_until("the new origin has its certificate", || standing(&edge, "zz.test")["expires"].is_string());
    assert_eq!(authority.orders().len(), asked + 1, "all of the certificates outlast a restart");
}

#[test]
fn a_certificate_is_renewed_when_the_authority_advises_and_not_over_and_over() {
    let authority = Authority::start(|path, _| {
        let window =
            json!({ "suggestedWindow": { "start": "2020-01-01T00:00:00+02:00", "end": "2020-01-02T00:00:00.5Z" } });
        path.starts_with("/renewal/").then(|| response(200, "Retry-After: 21600", window.to_string()))
    });
    let mut edge = authority.edge(&wanting("a.test", &[]));
    wait_until("it has a certificate", || standing(&edge, "a.test")["expires"].is_string());
    for added in ["b.test", "c.test"] {
        authority.reload(&mut edge, &(wanting("a.test", &[]) + &wanting(added, &[])));
        wait_until("the new origin has its certificate", || standing(&edge, added)["expires"].is_string());
    }
    assert_eq!(authority.orders(), [["a.test"], ["a.test"], ["b.test"], ["c.test"]]);
    let replaces = authority.orders.lock().unwrap()[1]["replaces"].as_str().unwrap().to_owned();
    assert!(replaces.ends_with(&format!(".{}", BASE64URL_NOPAD.encode(&[0, 129]))), "{replaces}");
    assert!(authority.origin.requests().iter().any(|request| request.word() == format!("/renewal/{replaces}")));
}

#[test]
fn an_authority_that_refuses_advice_still_gets_orders() {
    let authority =
        Authority::start(|path, _| path.starts_with("/renewal/").then(|| response(503, "Retry-After: 600", "")));
    let mut edge = authority.edge(&wanting("a.test", &[]));
    for added in ["b.test", "c.test"] {
        wait_until("it has a certificate", || standing(&edge, "a.test")["expires"].is_string());
        authority.reload(&mut edge, &(wanting("a.test", &[]) + &wanting(added, &[])));
        wait_until("the new origin has its certificate", || standing(&edge, added)["expires"].is_string());
    }
    let requests = authority.origin.requests();
    assert_eq!(requests.iter().filter(|request| request.word().starts_with("/renewal/")).count(), 1);
}

#[test]
#[ignore = "needs pebble and curl"]
fn pebble_issues_for_the_aliases_that_it_can_reach() {
    let pebble = Pebble::start("cdn A 127.0.0.1\n*.img A 127.0.0.1\n");
    let mut aliases: Vec<String> = (0..103).map(|number| format!("n{number}.img.example.test")).collect();
    aliases.insert(0, "absent.example.test".into());
    aliases.push("under_score.example.test".into());
    let listeners = format!("listen = '127.0.0.1:{}'\nlisten_tls = '127.0.0.1:0'", pebble.http);
    let folder = Folder::with(&format!("[edge]\n{listeners}\n{}\n{}", pebble.table(), wanting(HOST, &aliases)));
    pebble.furnish(&folder);
    let mut edge = Edge::start(folder);
    assert!(edge.process.expect("cannot get a certificate for absent.example.test").contains("must reach this edge"));
    edge.process.expect("cannot get a certificate for under_score.example.test");
    let port = edge.listener("HTTPS").port();
    for name in [HOST, "n0.img.example.test", "n102.img.example.test"] {
        let line = format!("curl -sS --cacert root.pem --resolve {name}:{port}:127.0.0.1 https://{name}:{port}/");
        assert_eq!(output(&mut tool(&edge.folder, &line)), ["404 Not Found: there is nothing at this path"]);
    }
}
