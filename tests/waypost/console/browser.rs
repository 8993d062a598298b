//! The console in Chromium, by WebDriver, with a real SMTP server.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::{Value, json};

use super::access::PAGES;
use super::world::*;
use crate::edge::world::{FRESH, Origin, response};
use crate::support::dns::ask;
use crate::support::node::{Process, addresses};
use crate::support::{ports, wait_until};

pub const ENTER: &str = "\u{e007}";
const TAB: &str = "\u{e004}";

pub struct Browser {
    driver: SocketAddr,
    session: String,
    site: String,
    _process: Process,
}

/// Starts a server whose arguments have `PORT`.
fn listening(line: &str) -> (Process, SocketAddr) {
    let address = ports::address();
    let mut command = Command::new("sh");
    command.args(["-c", &format!("exec {}", line.replace("PORT", &address.port().to_string()))]);
    let process = Process::start(command);
    wait_until(line, || TcpStream::connect(address).is_ok());
    (process, address)
}

impl Browser {
    pub fn at(site: SocketAddr) -> Self {
        let (process, driver) = listening("chromedriver --port=PORT");
        let flags = "--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update --disable-sync";
        let mut flags: Vec<_> = flags
            .split(' ')
            .chain(["--window-size=1280,900", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"])
            .collect();
        flags.extend(nix::unistd::Uid::effective().is_root().then_some("--no-sandbox"));
        let wanted = json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "ALL" }, "unhandledPromptBehavior": "accept" });
        let mut browser = Self { driver, session: String::new(), site: format!("http://{site}"), _process: process };
        let opened = browser.command("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/{}", opened["sessionId"].as_str().unwrap_or_else(|| panic!("{opened}")));
        browser
    }

    pub fn command(&self, path: &str, input: Value) -> Value {
        let reply = send(self.driver, &format!("POST /session{}{path}", self.session), "", &input.to_string());
        serde_json::from_slice::<Value>(&reply.body).unwrap()["value"].take()
    }

    pub fn open(&self, path: &str) {
        self.command("/url", json!({ "url": format!("{}{path}", self.site) }));
    }

    pub fn run(&self, script: &str) -> Value {
        self.command("/execute/sync", json!({ "script": format!("return {script}"), "args": [] }))
    }

    /// It is tried again while the element is absent, or has just been replaced by a newer one.
    #[track_caller]
    pub fn act(&self, xpath: &str, action: &str, input: Value) {
        wait_until(xpath, || {
            let found = self.command("/element", json!({ "using": "xpath", "value": xpath }));
            let id = found["element-6066-11e4-a52e-4f735466cecf"].as_str();
            id.is_some_and(|id| self.command(&format!("/element/{id}/{action}"), input.clone()).is_null())
        });
    }

    #[track_caller]
    pub fn press(&self, label: &str) {
        self.act(
            &format!("//*[self::a or self::button or self::summary][not(@aria-hidden)][normalize-space()='{label}']"),
            "click",
            json!({}),
        );
    }

    /// `field` ends its id.
    #[track_caller]
    pub fn fill(&self, field: &str, keys: &str) {
        let xpath = format!("//*[@id='{field}' or substring-after(@id, '-')='{field}']");
        if self.run(&format!("document.getElementsByName('{field}')[0]?.tagName")) != "SELECT" {
            self.act(&xpath, "clear", json!({}));
        }
        self.act(&xpath, "value", json!({ "text": keys }));
    }

    #[track_caller]
    pub fn see(&self, text: &str) {
        wait_until(text, || self.run("document.body.innerText").as_str().is_some_and(|page| page.contains(text)));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        send(self.driver, &format!("DELETE /session{}", self.session), "", "");
    }
}

#[test]
#[ignore = "needs Chromium, chromedriver and Python's aiosmtpd"]
fn an_operator_walks_from_set_up_to_a_mailed_invoice() {
    let (mut smtp, mail) = listening("python3 -u -m aiosmtpd -n -l 127.0.0.1:PORT");
    let is_failing = Arc::new(AtomicBool::new(false));
    let failing = is_failing.clone();
    let origin = Origin::new(move |request, _| match request.word() {
        "/health" => response(if failing.load(SeqCst) { 503 } else { 200 }, "", ""),
        _ => response(200, &format!("{FRESH}\nContent-Type: text/html"), "<img src='logo.png'>"),
    });
    let world = World::with(&format!(
        "mail = {{ server = 'smtp://{mail}', from = 'billing@example.test' }}\n[traffic]\n{EDGE}"
    ));
    let browser = Browser::at(world.admin.address);
    let answer = || ask(world.node.dns, WWW, None);

    // Set-up and login, by the keyboard alone.
    let credentials = json!({ "text": format!("admin@example.test{TAB}{PASSWORD}{ENTER}") });
    browser.open(&world.setup_path());
    browser.act("//*[@name='email']", "value", credentials.clone());
    browser.see("Nothing is steered or delivered yet");
    browser.press("Log out");
    browser.see("Log in");
    assert_eq!(browser.run("document.activeElement.name"), "email");
    browser.act("//*[@name='email']", "value", credentials);

    // A service, with a slip on the way.
    browser.press("Plan");
    browser.press("Add service");
    let port = origin.address.port().to_string();
    let rows = [
        ("server.0.name", "main"),
        ("server.0.address", "127.0.0"),
        ("check.0.kind", "http"),
        ("check.0.port", &port),
        ("check.0.path", "/health"),
        ("check.0.every", "100ms"),
    ];
    rows.iter().for_each(|(field, keys)| browser.fill(&format!("r.{field}"), keys));
    browser.fill("name", &format!("{WWW}{ENTER}"));
    browser.see("it must be an IP address");
    assert_eq!(browser.run("document.activeElement.name"), "r.server.0.address");
    browser.fill("r.server.0.address", &format!("127.0.0.1{ENTER}"));
    browser.press("Make it live");
    browser.see("The change is live");
    assert_eq!(answer(), "127.0.0.1");

    // An edit, and its rollback.
    browser.open(&format!("/plan/service/{WWW}"));
    browser.act("(//button[@data-clear])[3]", "click", json!({}));
    browser.fill("r.server.0.address", &format!("127.0.0.2{ENTER}"));
    browser.see("+server.main.address = \"127.0.0.2\"");
    browser.see("would go elsewhere");
    browser.press("Make it live");
    browser.see("The change is live");
    assert_eq!(answer(), "127.0.0.2");
    browser.press("Roll back…");
    browser.press("Roll back");
    browser.see("Rolled back");
    assert_eq!(answer(), "127.0.0.1");

    // A failover, on a page that is not loaded again.
    let spare = Origin::at(([127, 0, 0, 3], origin.address.port()).into(), |_, _, stream| {
        std::io::Write::write_all(stream, &response(200, "", ""))
    });
    let mut settings = world.admin.get(&format!("/plan/service/{WWW}"))["settings"].take();
    settings["server"]["spare"] = json!({ "address": spare.address.ip(), "tier": 2 });
    assert_eq!(world.admin.put("service", WWW, settings).0, 200);
    browser.open(&format!("/services/{WWW}"));
    browser.see("standing by");
    is_failing.store(true, SeqCst);
    browser.see("failed over");
    assert_eq!(answer(), "127.0.0.3");
    wait_until("the chart marks it", || browser.run("document.querySelectorAll('.mark.bad').length") == 1);
    browser.fill("client", &format!("10.1.2.3{ENTER}"));
    browser.see("Lost at eligible");
    is_failing.store(false, SeqCst);
    wait_until("it is back", || answer() == "127.0.0.1");

    // A page check, and a purge.
    assert_eq!(world.admin.put("origin", WWW, json!({ "url": format!("http://{}", origin.address) })).0, 200);
    browser.press("Page check");
    browser.fill(
        "url",
        &format!("http://{WWW}:{}/{ENTER}", addresses(&world.node.process.log, "delivering HTTP on ")[0].port()),
    );
    ["/logo.png", "Second load", "hit"].iter().for_each(|text| browser.see(text));
    assert!(world.fetch(WWW, "/logo.png").is_hit());
    browser.press("Delivery");
    browser.fill("purge-url", &format!("{WWW}/logo.png{ENTER}"));
    browser.see("Purged.");
    assert!(!world.fetch(WWW, "/logo.png").is_hit());
    world.folder.write("a file.txt", "published");
    browser.press("Publish files");
    browser.act("//*[@id='chosen']", "value", json!({ "text": world.folder.0.path().join("a file.txt") }));
    browser.fill("publish-url", &format!("{WWW}/files/{ENTER}"));
    browser.see("Published.");
    assert_eq!(world.fetch(WWW, "/files/a%20file.txt").text(), "published");

    // An invoice.
    browser.press("Billing");
    browser.press("Add a price list");
    [("name", "Standard"), ("prices.currency", "EUR"), ("prices.per_gigabyte", "10000000")]
        .iter()
        .for_each(|(field, keys)| browser.fill(field, keys));
    browser.press("Save");
    browser.see("Saved.");
    browser.press("Accounts");
    browser.press("Open an account");
    let account = [
        ("details.name", "Acme <Ltd>"),
        ("details.invoice_email", "pay@acme.test"),
        ("terms.domains", WWW),
        ("terms.price_list", "Standard"),
    ];
    account.iter().for_each(|(field, keys)| browser.fill(field, keys));
    browser.act("//*[@name='terms.private_networks'][@type='checkbox']", "click", json!({}));
    browser.press("Open the account");
    browser.see("Not billed yet");
    let used = || world.admin.get("/accounts/1/draft")["draft"].take();
    wait_until("the first second is over", || used()["issued"] != used()["from"]);
    world.fetch(WWW, "/files/a%20file.txt");
    browser.press("Invoice now");
    browser.see("The invoice is made");
    let total = format!("Total: {} EUR", world.admin.get("/invoices/1")["charges"]["total"].as_str().unwrap());
    assert_ne!(total, "Total: 0.00 EUR");
    ["To: pay@acme.test", "Acme <Ltd>", &total].iter().for_each(|line| _ = smtp.expect(line));
    browser.press("Mark as paid");
    browser.see("Marked as paid");

    // No page is wider than a phone, has a control without a name, or breaks the security policy.
    browser.command("/goog/cdp/execute", json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": { "width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false } }));
    for path in PAGES.split(' ').chain(["/invoices/1", "/accounts/1", &format!("/services/{WWW}?client=10.1.2.3")]) {
        browser.open(path);
        let unnamed = "[...document.querySelectorAll('input:not([type=hidden]), select, textarea')].filter(it => !it.labels.length && !it.ariaLabel).length";
        assert_eq!(
            browser.run(&format!("[Math.max(document.documentElement.scrollWidth, 360), {unnamed}]")),
            json!([360, 0]),
            "{path}"
        );
    }
    let log = browser.command("/se/log", json!({ "type": "browser" }));
    let complaints: Vec<_> = log
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| it["level"] == "SEVERE" && !it.to_string().contains("422"))
        .collect();
    assert!(complaints.is_empty(), "{complaints:?}");
}
