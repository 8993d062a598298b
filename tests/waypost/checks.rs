//! Real checks against real servers. 127.0.0.1 is the server under test, and nothing listens on 127.0.0.99.

use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;

use crate::support::dns::{WWW, ask};
use crate::support::node::{AUTHORITY, BINARY, EXAMPLE, Folder, Node};
use crate::support::web::{FAILING, HEALTHY, Web};
use crate::support::{ports, wait_until};

fn service(name: &str, web: &Web, check: &str) -> String {
    format!(
        "[service.'{name}.example.test']\nall_down = 'empty'\ncheck = {{ port = {}, {check} }}\nserver.a.address = '127.0.0.1'\n",
        web.port
    )
}

fn server_tls(certificate: &rcgen::Certificate, key: &rcgen::KeyPair) -> ServerConfig {
    let builder = ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    builder
        .with_single_cert(vec![certificate.der().clone()], PrivateKeyDer::try_from(key.serialize_der()).unwrap())
        .unwrap()
}

/// Each service's reason for being down, or "up".
fn verdicts(folder: &Folder) -> Vec<String> {
    let _node = folder.serve();
    let status = folder.json("status");
    status["servers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|server| server["reason"].as_str().or(server["health"].as_str()).unwrap().into())
        .collect()
}

#[test]
fn the_very_first_answer_leaves_out_a_server_that_is_dead_at_the_start() {
    let web = Web::start(HEALTHY, None);
    let folder =
        Folder::with_plan(&(service("www", &web, "kind = 'tcp'") + "answers = 2\nserver.dead.address = '127.0.0.99'"));
    assert_eq!(ask(folder.serve().dns, WWW, None), "127.0.0.1");
}

#[test]
fn answers_follow_a_server_down_and_up_again() {
    let web = Web::start(HEALTHY, None);
    let folder = Folder::with_plan(&service("www", &web, "kind = 'http', every = '20ms'"));
    let mut node = folder.serve();
    web.set_reply(FAILING);
    node.process.expect("server `a` of www.example.test is down");
    wait_until("it is left out", || ask(node.dns, WWW, None).is_empty());
    web.set_reply(HEALTHY);
    wait_until("it is back", || ask(node.dns, WWW, None) == "127.0.0.1");
}

#[test]
fn an_http_check_judges_status_and_text() {
    let chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nall \r\n2\r\nwe\r\n2\r\nll\r\n0\r\n\r\n";
    let cases = [
        (chunked, "expect = 'all well'", "up"),
        ("HTTP/1.0 200 OK\r\n\r\nended by closing", "expect = 'closing'", "up"),
        ("HTTP/1.1 302 Found\r\nContent-Length: 0\r\n\r\n", "", "up"),
        (FAILING, "status = [200, 503]", "up"),
        (FAILING, "expect = 'ok'", "status 503"),
        (HEALTHY, "status = 204", "status 200"),
        (HEALTHY, "expect = 'OK'", "the body lacks \"OK\""),
        ("220 mail ready\r\n", "", "invalid HTTP"),
        ("", "timeout = '300ms'", "no reply within 300ms"),
    ];
    let webs = cases.map(|(reply, ..)| Web::start(reply, None));
    let plan: String = (0..cases.len())
        .map(|n| service(&format!("s{n}"), &webs[n], &format!("kind = 'http', {}", cases[n].1)))
        .collect();
    for (verdict, (_, keys, expected)) in verdicts(&Folder::with_plan(&plan)).iter().zip(cases) {
        assert!(verdict.contains(expected), "{keys}: {verdict}");
    }
}

#[test]
fn an_https_check_sends_host_and_sni_verifies_and_never_resumes() {
    let made = rcgen::generate_simple_self_signed(["app.example.test".into()]).unwrap();
    let web = Web::start(HEALTHY, Some(server_tls(&made.cert, &made.signing_key)));
    let checks = [
        "host = 'app.example.test', ca = 'ca.pem', path = '/a?b', every = '20ms'",
        "host = 'other.test', ca = 'ca.pem'",
        "verify = false",
    ];
    let plan: String = (0..)
        .zip(checks)
        .map(|(n, keys)| service(&format!("s{n}"), &web, &format!("kind = 'https', {keys}")))
        .collect();
    let folder = Folder::with_plan(&plan);
    folder.write("ca.pem", made.cert.pem());

    let verdicts = verdicts(&folder);
    assert!(verdicts[0] == "up" && verdicts[1].contains("not valid for name") && verdicts[2] == "up", "{verdicts:?}");
    let _node = folder.serve();
    wait_until("it is checked again and again", || web.requests("GET /a?b ").len() >= 5);
    for request in web.requests("GET /a?b ") {
        assert!(
            request.contains("Host: app.example.test\n")
                && request.ends_with("sni=Some(\"app.example.test\") full=true"),
            "{request}"
        );
    }
}

#[test]
fn a_self_signed_authority_passes_as_its_own_ca_while_its_name_and_dates_do() {
    for (host, last_year, expected) in
        [("app.test", 4000, "up"), ("other.test", 4000, "not valid for name"), ("app.test", 2001, "expired")]
    {
        let key = rcgen::KeyPair::generate().unwrap();
        let mut params = rcgen::CertificateParams::new(["app.test".into()]).unwrap();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        let certificate = params.self_signed(&key).unwrap();
        let web = Web::start(HEALTHY, Some(server_tls(&certificate, &key)));
        let folder =
            Folder::with_plan(&service("www", &web, &format!("kind = 'https', host = '{host}', ca = 'ca.pem'")));
        folder.write("ca.pem", certificate.pem());
        assert!(verdicts(&folder)[0].contains(expected), "{expected}");
    }
}

#[test]
fn a_check_is_shared_and_stays_single_through_an_edit_and_ends_with_its_service() {
    let web = Web::start(HEALTHY, None);
    let checked = |name: &str, path: &str, more: &str| {
        service(name, &web, &format!("kind = 'http', every = '40ms', path = '{path}'{more}"))
    };
    // This check is the clock: the others are counted while it beats 20 times.
    let configure = |folder: &Folder, plan: &str| {
        folder.write("waypost.toml", format!("{AUTHORITY}{EXAMPLE}{}{plan}", checked("clock", "/clock", "")))
    };
    let beats = |paths: [&str; 2]| {
        let count = |path: &str| web.requests(&format!("GET {path} ")).len();
        let settled = count("/clock") + 2;
        wait_until("checks under way have landed", || count("/clock") >= settled);
        let start = count("/clock");
        let before = paths.map(count);
        wait_until("the clock has beaten", || count("/clock") >= start + 20);
        let ticks = (count("/clock") - start) as f64;
        [0, 1]
            .map(|at| (count(paths[at]) - before[at]) as f64 / ticks)
            .map(|rate| if rate == 0.0 { 0 } else { (rate.round() as u32).max(1) })
    };

    let folder = Folder::with("");
    configure(&folder, &(checked("a", "/old", "") + &checked("b", "/old", ", fall = 9")));
    let mut node = folder.serve();
    assert_eq!(beats(["/old", "/new"]), [1, 0]);
    configure(&folder, &checked("a", "/new", ""));
    node.reload();
    node.reload();
    assert_eq!(beats(["/old", "/new"]), [0, 1]);
    configure(&folder, "");
    node.reload();
    assert_eq!(beats(["/old", "/new"]), [0, 0]);
}

#[test]
#[ignore = "needs prlimit"]
fn silent_servers_that_outnumber_the_descriptors_go_down_and_leave_room_for_a_healthy_ones_checks() {
    // It never accepts, so a check gets either no connection or no reply.
    let silent = ports::listener();
    let silent_port = silent.local_addr().unwrap().port();
    let web = Web::start(HEALTHY, None);
    let mut plan = service("www", &web, "kind = 'http', every = '20ms'");
    for number in 0..300 {
        plan += &format!(
            "[service.'s{number}.example.test']\nserver.a.address = '127.0.0.1'\n\
             check = {{ kind = 'http', port = {silent_port}, path = '/{number}', every = '300ms', timeout = '400ms' }}\n"
        );
    }
    let folder = Folder::with_plan(&plan);
    let mut command = std::process::Command::new("prlimit");
    command.args(["--nofile=256", BINARY, "serve"]).current_dir(&folder.0);
    let node = Node::start(command);

    let status = folder.json("status");
    let count =
        |health: &str| status["servers"].as_array().unwrap().iter().filter(|one| one["health"] == health).count();
    assert_eq!([count("up"), count("down")], [1, 300]);
    assert!(!node.process.log.contains("is not checked"), "{}", node.process.log);
    web.set_reply(FAILING);
    wait_until("the healthy server's failure is seen", || ask(node.dns, WWW, None).is_empty());
}
