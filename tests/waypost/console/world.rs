//! A node with a console, a client of its API, and one of its pages.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::edge::world::{Call, Message, head};
use crate::support::dns::connect;
use crate::support::node::{Folder, Node, addresses};
use crate::support::ports;

pub const WWW: &str = "www.example.test";
pub const PASSWORD: &str = "correct horse battery";
pub const EDGE: &str =
    "[edge]\nlisten = '127.0.0.1:0'\nthreads = 1\naccess_log = 'access.log'\naccess_log_format = 'json'\n";

pub fn send(to: SocketAddr, line: &str, fields: &str, body: &str) -> Message {
    let host = if fields.starts_with("Host: ") { String::new() } else { format!("Host: {to}") };
    let mut stream = connect(to);
    let fields = format!("{host}\nContent-Length: {}\n{fields}", body.len());
    stream.write_all(&[head(&format!("{line} HTTP/1.1"), &fields), body.into()].concat()).unwrap();
    Call(BufReader::new(stream)).finish()
}

pub struct World {
    pub node: Node,
    pub folder: Folder,
    pub admin: Api,
}

#[derive(Clone)]
pub struct Api {
    pub address: SocketAddr,
    pub token: String,
}

impl World {
    /// `rest` goes on from within `[console]`.
    pub fn with(rest: &str) -> Self {
        Self::start(Folder::with_plan(&format!(
            "[site.fra]\n[console]\nlisten = '127.0.0.1:0'\ndomain = 'example.test'\n{rest}"
        )))
    }

    pub fn start(folder: Folder) -> Self {
        Self::around(folder.serve(), folder)
    }

    /// For a node that was started from `folder` in some other way than the usual.
    pub fn around(node: Node, folder: Folder) -> Self {
        let token = folder.run("token create --role admin").stdout.trim().into();
        Self { admin: Api { address: addresses(&node.process.log, "console on http://")[0], token }, node, folder }
    }

    /// With no time to finish anything.
    pub fn crash(self) -> Folder {
        drop(self.node);
        self.folder
    }

    pub fn setup_path(&self) -> String {
        format!("/setup/{}", self.node.process.log.split("/setup/").nth(1).unwrap().split(' ').next().unwrap())
    }

    /// One who has just created the administrator.
    pub fn visitor(&self) -> Visitor {
        let mut visitor = Visitor::new(self.admin.address);
        assert_eq!(
            visitor.post(&self.setup_path(), &[("email", "admin@example.test"), ("password", PASSWORD)]).word(),
            "303"
        );
        visitor
    }

    /// An active account's id, and a token of its own.
    pub fn customer(&self, name: &str, mut terms: Value) -> (i64, Api) {
        let details = json!({ "name": name, "steering": true, "delivery": true, "invoice_email": "pay@example.test" });
        terms["state"] = "active".into();
        let id = self.admin.ok("POST /accounts", json!({ "details": details, "terms": terms }))["id"].as_i64().unwrap();
        (id, self.admin.token_for(json!({ "name": name, "role": "customer", "account": id })))
    }

    pub fn fetch(&self, host: &str, path: &str) -> Message {
        send(
            addresses(&self.node.process.log, "delivering HTTP on ")[0],
            &format!("GET {path}"),
            &format!("Host: {host}"),
            "",
        )
    }
}

impl Api {
    /// `route` is a method and a path within the API.
    pub fn raw(&self, route: &str, fields: &str, body: &Value) -> Message {
        let line = route.replacen(' ', " /api/v1", 1);
        let body = if body.is_null() { String::new() } else { body.to_string() };
        send(self.address, &line, &format!("Authorization: Bearer {}\n{fields}", self.token), &body)
    }

    pub fn call(&self, route: &str, body: Value) -> (u16, Value) {
        let reply = self.raw(route, "", &body);
        (reply.word().parse().unwrap(), serde_json::from_slice(&reply.body).unwrap_or(reply.text().into()))
    }

    #[track_caller]
    pub fn ok(&self, route: &str, body: Value) -> Value {
        let (status, result) = self.call(route, body);
        assert_eq!(status, 200, "{route}: {result}");
        result
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.ok(&format!("GET {path}"), Value::Null)
    }

    pub fn token_for(&self, wanted: Value) -> Self {
        Self { token: self.ok("POST /tokens", wanted)["token"].as_str().unwrap().into(), address: self.address }
    }

    pub fn put(&self, kind: &str, name: &str, settings: Value) -> (u16, Value) {
        self.put_all(json!([{ "kind": kind, "name": name, "settings": settings }]))
    }

    pub fn put_all(&self, entries: Value) -> (u16, Value) {
        self.call("POST /revisions", json!({ "base": self.get("/plan")["revision"], "put": entries }))
    }

    /// The sum of a metric over the last day.
    pub fn total(&self, query: &str) -> f64 {
        self.get(&format!("/history?metric={query}"))["lines"][0]["total"].as_f64().unwrap_or(0.0)
    }
}

pub fn service(address: &str) -> Value {
    json!({ "server": { "a": { "address": address, "site": "fra" } } })
}

/// A browser without a script.
#[derive(Clone)]
pub struct Visitor {
    pub address: SocketAddr,
    pub cookie: String,
}

/// The value of the first input of that name.
pub fn value<'a>(page: &'a str, name: &str) -> &'a str {
    let rest = page.split(&format!("name=\"{name}\" value=\"")).nth(1).unwrap_or_else(|| panic!("no {name} in {page}"));
    rest.split('"').next().unwrap()
}

impl Visitor {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, cookie: String::new() }
    }

    pub fn send(&mut self, line: &str, fields: &str, form: &[(&str, &str)]) -> Message {
        let body = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        let reply = send(self.address, line, &format!("Cookie: {}\n{fields}", self.cookie), &body);
        if let Some((cookie, _)) = reply.field("set-cookie").split_once(';') {
            self.cookie = cookie.into();
        }
        reply
    }

    pub fn get(&mut self, path: &str) -> Message {
        self.send(&format!("GET {path}"), "", &[])
    }

    /// Loads the page first, as one who fills in its form does.
    pub fn post(&mut self, path: &str, form: &[(&str, &str)]) -> Message {
        let page = self.get(path);
        let id = form
            .iter()
            .find(|(name, _)| *name == "_action")
            .map_or_else(|| value(page.text(), "_form"), |(_, action)| action);
        self.send(
            &format!("POST {path}"),
            "",
            &[form, &[("_csrf", value(page.text(), "_csrf")), ("_form", id)]].concat(),
        )
    }
}

/// An SMTP server that turns its first `refusals` connections away.
pub struct Mailbox(pub SocketAddr, Arc<Mutex<Vec<String>>>);

impl Mailbox {
    pub fn new(refusals: usize) -> Self {
        let listener = ports::listener();
        let (mailbox, letters) = {
            let letters = Arc::<Mutex<_>>::default();
            (Self(listener.local_addr().unwrap(), letters.clone()), letters)
        };
        std::thread::spawn(move || {
            for (before, mut stream) in listener.incoming().flatten().enumerate() {
                let _ = stream.write_all(if before < refusals { b"421 later\r\n" } else { b"220 hello\r\n" });
                let mut lines = BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok);
                while let Some(line) = lines.next() {
                    if line == "DATA" {
                        let _ = stream.write_all(b"354 go on\r\n");
                        let letter: String =
                            lines.by_ref().take_while(|line| line != ".").map(|line| line + "\n").collect();
                        letters.lock().unwrap().push(letter.replace("=\n", "").replace("=3D", "="));
                    }
                    let _ = stream.write_all(b"250 ok\r\n");
                }
            }
        });
        mailbox
    }

    pub fn table(&self) -> String {
        format!("mail = {{ server = 'smtp://{}', from = 'billing@example.test' }}\n", self.0)
    }

    pub fn letters(&self) -> Vec<String> {
        self.1.lock().unwrap().clone()
    }
}
