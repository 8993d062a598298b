//! Forms and live pages in Chromium, when the user or the node does the unexpected.

use nix::sys::signal::Signal;
use serde_json::json;

use super::browser::{Browser, ENTER};
use super::world::*;
use crate::support::dns::ask;
use crate::support::node::ZONE;
use crate::support::wait_until;

const EDITOR: &str = "/plan/service/www.example.test";

/// A node with one service, and a browser of its administrator.
fn logged_in(rest: &str) -> (World, Browser) {
    let world = World::with(rest);
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.1")).0, 200);
    let browser = Browser::at(world.admin.address);
    browser.open(&world.setup_path());
    log_in(&browser);
    browser.see("Nothing is wrong");
    (world, browser)
}

fn log_in(browser: &Browser) {
    browser.fill("email", "admin@example.test");
    browser.act("//input[@name='password']", "value", json!({ "text": format!("{PASSWORD}{ENTER}") }));
}

fn expire_session(browser: &Browser) {
    browser.command("/goog/cdp/execute", json!({ "cmd": "Network.clearBrowserCookies", "params": {} }));
}

fn text(browser: &Browser) -> String {
    browser.run("document.body.innerText").as_str().unwrap().into()
}

#[test]
#[ignore = "needs Chromium and chromedriver"]
fn reload_double_click_and_back_each_do_a_thing_once() {
    let (world, browser) = logged_in("");
    browser.open("/access");
    browser.fill("create_token-name", &format!("deploy{ENTER}"));
    browser.see("Copy the token now");
    let token = browser.run("document.querySelector('.secret').textContent");
    browser.command("/refresh", json!({}));
    assert_eq!(browser.run("document.querySelector('.secret').textContent"), token);
    assert_eq!(world.admin.get("/tokens")["total"], 2);
    // The script asks the question, so no page does.
    browser.press("Revoke");
    browser.see("Revoked.");

    browser.open(EDITOR);
    browser.fill("r.server.0.address", &format!("127.0.0.2{ENTER}"));
    browser.see("not live yet");
    browser.run("[0, 20].map(wait => setTimeout(() => document.querySelector('[value=apply]').click(), wait))");
    browser.see("The change is live");
    browser.command("/back", json!({}));
    browser.command("/refresh", json!({}));
    browser.see("The change is live");
    assert_eq!(world.admin.get("/revisions")["total"], 2);

    // A button that is shown after Back does its work anew, since the page shows that it is undone.
    browser.open(&format!("/services/{WWW}"));
    browser.press("Drain");
    browser.see("Drained.");
    world.admin.ok("POST /undrain", json!({ "service": WWW, "server": "a" }));
    browser.command("/back", json!({}));
    browser.press("Drain");
    browser.see("Drained.");
    assert_eq!(world.admin.get(&format!("/services/{WWW}"))["servers"][0]["drained"], true);
}

#[test]
#[ignore = "needs Chromium and chromedriver"]
fn what_is_typed_is_kept_when_the_session_expires() {
    let (world, browser) = logged_in(EDGE);
    browser.open(EDITOR);
    expire_session(&browser);
    browser.fill("r.server.0.address", &format!("127.0.0.2{ENTER}"));
    browser.see("Your session has ended");
    log_in(&browser);
    browser.see("what you typed is kept");
    browser.press("Review");
    browser.press("Make it live");
    browser.see("The change is live");
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.2");

    // A page that refreshes itself does not leave for the login.
    browser.open("/delivery");
    browser.fill("purge-url", "half typed");
    expire_session(&browser);
    browser.see("Your session has ended");
    assert_eq!(browser.run("document.getElementById('purge-url').value"), "half typed");
}

#[test]
#[ignore = "needs Chromium and chromedriver"]
fn a_live_page_says_that_it_is_out_of_date_while_the_node_hangs_errs_or_is_gone() {
    let (world, browser) = logged_in("");
    world.node.process.signal(Signal::SIGSTOP);
    browser.see("out of date");
    assert!(!text(&browser).contains("Nothing is wrong"));
    world.node.process.signal(Signal::SIGCONT);
    browser.see("Nothing is wrong");
    assert!(!text(&browser).contains("out of date"));

    browser.open(&format!("/services/{WWW}"));
    world.admin.ok("POST /revisions", json!({ "base": 1, "remove": [{ "kind": "service", "name": WWW }] }));
    browser.see("There is no such service");
    assert!(text(&browser).contains("out of date"));

    browser.open("/");
    world.crash();
    browser.see("out of date");
}

#[test]
#[ignore = "needs Chromium and chromedriver"]
fn a_zone_from_windows_keeps_its_line_ends_and_a_folder_its_paths() {
    let (world, browser) = logged_in(EDGE);
    let zone = format!("\u{feff}{ZONE}$ORIGIN lab.b.test.\nhost A 127.0.0.2\n").replace('\n', "\r\n");
    world
        .admin
        .put_all(json!([{ "kind": "zone", "name": "b.test", "settings": { "file": "z" }, "files": { "z": zone } }]));
    browser.open("/plan/zone/b.test");
    browser.fill("record.name", "www");
    browser.fill("record.data", &format!("127.0.0.9{ENTER}"));
    browser.press("Make it live");
    browser.see("The change is live");
    let stored = world.admin.get("/plan/zone/b.test")["files"]["z"].take();
    assert_eq!(stored, zone + "$ORIGIN b.test.\r\nwww      A     127.0.0.9\r\n");

    for name in ["index.html", "css/index.html", ".env"] {
        world.folder.write(&format!("site/{name}"), name);
    }
    browser.open("/delivery");
    browser.press("Publish files");
    browser.act("//*[@id='chosen-folder']", "value", json!({ "text": world.folder.0.path().join("site") }));
    wait_until("they are chosen", || browser.run("document.getElementById('chosen-folder').files.length") == 3);
    browser.fill("publish-url", &format!("files.test/{ENTER}"));
    browser.see("is left out: it is hidden");
    assert_eq!(world.fetch("files.test", "/css/index.html").text(), "css/index.html");
    assert_eq!(world.fetch("files.test", "/.env").word(), "404");
}
