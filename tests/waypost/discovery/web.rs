//! `kind = "http"`.

use super::*;
use crate::support::web::{FAILING, Web};

fn listing(addresses: &[&str]) -> String {
    let body = targets(addresses);
    format!("HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

#[test]
fn a_server_is_asked_with_the_token_of_the_moment_and_its_failures_change_nothing() {
    let web = Web::start(&listing(&["192.0.2.1:80"]), None);
    let url = format!("http://127.0.0.1:{}/sd?job=web", web.port);
    let folder =
        Folder::with_plan(&pool(&format!("{{ kind = 'http', url = '{url}', every = '100ms', token_file = 'token' }}")));
    folder.write("token", "first\n");
    let node = folder.serve();
    await_answer(&node, "192.0.2.1");
    folder.write("token", "second\n");
    wait_until("the new token is sent", || !web.requests("authorization: Bearer second\n").is_empty());
    assert!(web.requests("Bearer first")[0].starts_with("GET /sd?job=web "));

    let cut_short = listing(&["192.0.2.9"]).replace("Content-Length: ", "Content-Length: 1");
    let redirect = format!("HTTP/1.1 302 Found\r\nLocation: {url}\r\nContent-Length: 0\r\n\r\n");
    for (reply, fault) in [(FAILING, "503"), (&cut_short, "the connection broke"), (&redirect, "302")] {
        web.set_reply(reply);
        await_source(&folder, "fault", fault);
        assert_eq!(ask(node.dns, WWW, None), "192.0.2.1");
    }
    web.set_reply(&listing(&["192.0.2.2"]));
    await_answer(&node, "192.0.2.2");
}

#[test]
fn public_only_binds_the_address_behind_a_url_and_what_is_listed() {
    let web = Web::start(&listing(&["192.0.2.1"]), None);
    let sources =
        format!("[{{ kind = 'file', path = 'a.json' }}, {{ kind = 'http', url = 'http://localhost:{}/' }}]", web.port);
    let folder = Folder::with_plan(&format!("{}public_only = true", pool(&sources)));
    folder.write("a.json", targets(&["127.0.0.1"]));
    let node = folder.serve();
    await_source(&folder, "fault", "addresses that are not public are left out");
    wait_until("the URL is refused", || {
        folder.run("status").stdout.contains("cannot connect: its address is not public")
    });
    assert_eq!((ask(node.dns, WWW, None), web.requests("").len()), (String::new(), 0));
}
