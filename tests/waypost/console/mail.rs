//! Mail servers that are strict, busy, or want TLS and a login.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::Command;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::world::*;
use crate::edge::secure::certify;
use crate::support::node::{Folder, Process};
use crate::support::{ports, wait_until};

/// An SMTP server that notes every command. A letter is noted as `TAKEN` and its `RCPT` command.
struct ScriptedServer {
    address: SocketAddr,
    heard: Arc<Mutex<Vec<String>>>,
}

impl ScriptedServer {
    /// `refusal` is given each command, and how often it has come before. The greeting's command is `CONNECT`.
    fn new(refusal: impl Fn(&str, usize) -> Option<&'static str> + Send + 'static) -> Self {
        let listener = ports::listener();
        let server = Self { address: listener.local_addr().unwrap(), heard: Arc::default() };
        let heard = server.heard.clone();
        let reply_to = move |command: &str, usual: &str| {
            let mut heard = heard.lock().unwrap();
            let before = heard.iter().filter(|earlier| *earlier == command).count();
            heard.push(command.into());
            format!("{}\r\n", refusal(command, before).unwrap_or(usual))
        };
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let _ = stream.write_all(reply_to("CONNECT", "220 hello").as_bytes());
                let mut lines = BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok);
                let mut last_command = String::new();
                while let Some(mut command) = lines.next() {
                    if command == "DATA" {
                        let _ = stream.write_all(b"354 go on\r\n");
                        lines.find(|line| line == ".");
                        command = format!("TAKEN {last_command}");
                    }
                    let _ = stream.write_all(reply_to(&command, "250 ok").as_bytes());
                    last_command = command;
                }
            }
        });
        server
    }

    /// A console that mails the news of its start. `keys` go into its `mail` table.
    fn console(&self, keys: &str, recipients: &[&str]) -> World {
        World::with(&format!(
            "mail = {{ server = 'smtp://{}', from = 'billing@example.test'{keys} }}\n\
             alerts = {{ mail = {recipients:?}, wait = '0s' }}",
            self.address
        ))
    }

    fn commands(&self, start: &str) -> Vec<String> {
        self.heard.lock().unwrap().iter().filter(|command| command.starts_with(start)).cloned().collect()
    }
}

#[test]
fn the_greeting_has_the_hosts_name_in_full_or_the_name_that_is_set() {
    let host = nix::unistd::gethostname().unwrap().to_string_lossy().to_lowercase();
    let greeting = |keys| {
        let server = ScriptedServer::new(|_, _| None);
        let _world = server.console(keys, &["ops@example.test"]);
        wait_until("a letter is taken", || !server.commands("TAKEN").is_empty());
        server.commands("EHLO").remove(0)
    };
    let usual = greeting("");
    assert!(usual.contains('.') && !usual.contains('['), "{usual}");
    assert!(usual.starts_with(&format!("EHLO {host}")) || host.starts_with("localhost"), "{usual}");
    assert_eq!(greeting(", hello_name = 'out.example.test'"), "EHLO out.example.test");
}

#[test]
fn a_refused_or_greylisted_recipient_holds_up_no_other() {
    let server = ScriptedServer::new(|command, before| match command {
        "RCPT TO:<gone@example.test>" => Some("550 5.1.1 no such user"),
        "RCPT TO:<grey@example.test>" if before == 0 => Some("450 4.2.0 greylisted"),
        _ => None,
    });
    let world = server.console("", &["gone@example.test", "grey@example.test", "good@example.test"]);
    wait_until("two are taken", || server.commands("TAKEN").len() == 2);
    assert_eq!(server.commands("TAKEN"), ["TAKEN RCPT TO:<good@example.test>", "TAKEN RCPT TO:<grey@example.test>"]);
    assert_eq!(server.commands("RCPT TO:<gone").len(), 1);
    wait_until("status tells of the one that was given up", || {
        world.folder.run("status").stdout.contains("no such user")
    });
}

#[test]
fn an_invoice_outlasts_refusals_that_are_not_about_its_recipient() {
    let refusals = [
        ("CONNECT", "554 5.3.2 no service here"),
        ("MAIL", "553 5.1.8 the sender's domain is not known"),
        ("RCPT", "554 5.7.1 relay access denied"),
        ("TAKEN", "550 5.4.5 the daily quota is used up"),
    ];
    let outlasts = |step: &'static str, refusal: &'static str| {
        let server =
            ScriptedServer::new(move |command, before| (command.starts_with(step) && before == 0).then_some(refusal));
        let world = server.console("", &[]);
        world.admin.ok("PUT /price-lists/all", json!({ "prices": { "currency": "EUR" } }));
        world.customer("Acme", json!({ "price_list": "all" }));
        wait_until("an invoice is made", || world.admin.call("POST /accounts/1/invoices", Value::Null).0 == 200);
        wait_until(refusal, || !world.admin.get("/invoices/1")["mailed"].is_null());
    };
    std::thread::scope(|scope| {
        for (step, refusal) in refusals {
            scope.spawn(move || outlasts(step, refusal));
        }
    });
}

#[test]
fn a_server_that_is_busy_is_not_tried_once_for_each_letter() {
    let server = ScriptedServer::new(|command, before| (command == "CONNECT" && before < 2).then_some("421 busy"));
    let _world = server.console("", &["a@example.test", "b@example.test", "c@example.test"]);
    wait_until("all are taken", || server.commands("TAKEN").len() == 3);
    // Had the others been tried meanwhile, the third would have come first.
    assert_eq!(server.commands("TAKEN")[0], "TAKEN RCPT TO:<a@example.test>");
}

/// aiosmtpd, which wants TLS and a login.
struct StrictServer {
    process: Process,
    folder: Folder,
    url: String,
}

impl StrictServer {
    fn start(scheme: &str, mechanism: &str) -> Self {
        let folder = Folder::with("");
        certify(&folder, "server.pem", "localhost");
        let port = ports::port().to_string();
        let mut command = Command::new("python3");
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/waypost/console/smtp_server.py"));
        command.args([scheme, &port, mechanism]).current_dir(&folder.0);
        let mut process = Process::start(command);
        process.expect("listening");
        Self { process, folder, url: format!("{scheme}://localhost:{port}") }
    }

    /// A console that mails the news of its start, and trusts the certificate in `ca`.
    fn console(&self, password: &str, ca: &str) -> World {
        let login = "user = 'ann', password_file = 'password', ca = 'ca.pem'";
        let folder = Folder::with_plan(&format!(
            "[console]\nlisten = '127.0.0.1:0'\nmail = {{ server = '{}', from = 'billing@example.test', {login} }}\n\
             alerts = {{ mail = 'ops@example.test', wait = '0s' }}",
            self.url
        ));
        folder.write("password", password);
        folder.write("ca.pem", self.folder.read(ca));
        World::start(folder)
    }
}

#[test]
#[ignore = "needs Python's aiosmtpd"]
fn mail_goes_over_starttls_and_smtps_with_a_login() {
    for (scheme, mechanism) in [("smtps", "PLAIN"), ("smtp", "PLAIN"), ("smtp", "LOGIN")] {
        let mut server = StrictServer::start(scheme, mechanism);
        let _world = server.console("secret", "server.pem");
        server.process.expect("Subject: [Waypost] node");
        server.process.expect(&format!("taken from ann by {mechanism}"));
    }
}

#[test]
#[ignore = "needs Python's aiosmtpd"]
fn a_wrong_password_or_an_unknown_certificate_is_named_in_status() {
    for scheme in ["smtp", "smtps"] {
        let server = StrictServer::start(scheme, "PLAIN");
        certify(&server.folder, "other.pem", "localhost");
        for (password, ca, told) in [("wrong", "server.pem", "535"), ("secret", "other.pem", "certificate")] {
            let world = server.console(password, ca);
            wait_until(told, || {
                let status = world.folder.run("status").stdout;
                status.lines().any(|line| line.starts_with("FAULT    mail") && line.contains(told))
            });
        }
    }
}
