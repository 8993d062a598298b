//! Logins, tokens, and what every page and route has in common.

use serde_json::{Value, json};

use super::world::*;
use crate::support::dns::{ask, receive, socket};
use crate::support::node::Folder;
use crate::support::wait_until;

pub const PAGES: &str = "/ /events /nodes /services /pools /map /delivery /page-check /traffic /queries /resolver /ranking /census /plan \
    /plan/service /plan/pool /plan/origin /plan/zone /plan/class /plan/site /revisions /accounts /billing /access /audit";

/// Each as its id, and its method and path.
pub fn routes(api: &Api) -> Vec<(String, String)> {
    let document: Value = serde_json::from_slice(&send(api.address, "GET /api/v1/openapi.json", "", "").body).unwrap();
    let of_path = |(path, methods): (&String, &Value)| -> Vec<_> {
        let route = |method: &String| format!("{} {}", method.to_uppercase(), path.trim_start_matches("/api/v1"));
        methods
            .as_object()
            .unwrap()
            .iter()
            .map(|(method, it)| (it["operationId"].as_str().unwrap().into(), route(method)))
            .collect()
    };
    let text = document.to_string();
    let mut named = text.split("#/components/schemas/").skip(1).map(|rest| rest.split('"').next().unwrap());
    assert_eq!(named.find(|name| document["components"]["schemas"][name].is_null()), None);
    document["paths"].as_object().unwrap().iter().flat_map(of_path).collect()
}

#[test]
fn without_a_valid_token_every_route_is_401_whatever_else_is_wrong() {
    let world = World::with("");
    let revoked = world.admin.token_for(json!({ "name": "old", "role": "admin" }));
    let routes = routes(&world.admin);
    revoked.get("/status");
    assert_eq!(world.folder.run("token revoke 2").code, 0);
    assert!(routes.len() > 50);
    let cookie = format!("Cookie: {}", world.visitor().cookie);
    for route in routes
        .iter()
        .map(|(_, route)| route.replace(['{', '}'], ""))
        .chain(["GET /nothing".into(), "PATCH /status".into()])
    {
        let bare = send(revoked.address, &route.replacen(' ', " /api/v1", 1), &cookie, "not JSON");
        for reply in [bare, revoked.raw(&route, "", &Value::Null)] {
            assert_eq!([reply.word(), reply.field("content-type")], ["401", "application/problem+json"], "{route}");
        }
    }
    assert_eq!(send(revoked.address, "GET /healthz", "", "").text(), "ok\n");
    let stored = ["", "-wal"]
        .map(|end| std::fs::read(world.folder.0.path().join(format!("data/console/console.sqlite{end}"))).unwrap());
    let stored = String::from_utf8_lossy(&stored.concat()).into_owned();
    assert!(stored.contains("$argon2id$") && !stored.contains(PASSWORD) && !stored.contains(&world.admin.token));
}

#[test]
fn bad_input_is_a_problem_that_names_its_field_and_lists_have_pages() {
    let world = World::with("");
    let refusal = |route: &str, body: Value| {
        let (status, problem) = world.admin.call(route, body);
        format!("{status} {}", problem["field"].as_str().unwrap_or("-"))
    };
    assert_eq!(refusal("GET /services?range=soon", Value::Null), "422 range");
    assert_eq!(refusal("GET /services?limit=-1", Value::Null), "422 limit");
    assert_eq!(refusal("GET /services?lmit=1", Value::Null), "422 lmit");
    assert_eq!(refusal("POST /tokens", json!({ "role": "admin" })), "422 name");
    assert_eq!(refusal("POST /tokens", json!([])), "400 -");
    assert_eq!(
        refusal("PUT /price-lists/a", json!({ "prices": { "currency": "EUR", "fee": "1,5" } })),
        "422 prices.fee"
    );
    assert_eq!(
        refusal("PUT /price-lists/a", json!({ "prices": { "currency": "EUR", "fees": "1" } })),
        "422 prices.fees"
    );
    assert_eq!(refusal("DELETE /status", Value::Null), "405 -");

    ["=cmd()", "b"].iter().for_each(|name| _ = world.admin.token_for(json!({ "name": name, "role": "viewer" })));
    let page = world.admin.get("/tokens?limit=1&offset=1");
    assert_eq!(
        [&page["total"], &page["next_offset"], &page["items"][0]["name"]],
        [&json!(3), &json!(2), &json!("=cmd()")]
    );
    assert!(world.admin.raw("GET /tokens", "Accept: text/csv", &Value::Null).text().contains(",'=cmd(),"));
}

#[test]
fn the_setup_link_works_once_and_logins_are_throttled() {
    let world = World::with("");
    let mut stranger = Visitor::new(world.admin.address);
    assert_eq!(stranger.get("/plan?kind=zone").field("location"), "/login?next=%2Fplan%3Fkind%3Dzone");
    assert_eq!(stranger.get("/setup/guess").word(), "410");
    let short = stranger.post(&world.setup_path(), &[("email", "<a>@b"), ("password", "short")]);
    assert!(
        short.text().contains("value=\"&lt;a&gt;@b\"") && short.text().contains("aria-invalid"),
        "{}",
        short.text()
    );
    let mut admin = world.visitor();
    assert_eq!(stranger.get(&world.setup_path()).word(), "410");

    let before = stranger.cookie.clone();
    let entered = stranger.post("/login?next=//other.test", &[("email", "Admin@Example.test"), ("password", PASSWORD)]);
    assert!(
        entered.field("location") == "/"
            && entered.field("set-cookie").contains("HttpOnly; SameSite=Lax")
            && stranger.cookie != before
    );
    let change = [("_action", "set_password"), ("old_password", PASSWORD), ("password", "another long one")];
    assert_eq!(
        [admin.post("/access", &change).word(), admin.get("/").word(), stranger.get("/").word()],
        ["303", "200", "303"]
    );

    let mut attempt = |password| {
        stranger.post("/login", &[("email", "admin@example.test"), ("password", password)]).word().to_owned()
    };
    assert_eq!([PASSWORD; 5].map(&mut attempt), ["422"; 5]);
    assert_eq!(attempt("another long one"), "429");
    assert_eq!(world.admin.get("/audit")["items"][0]["action"], "log_in_failed");
    assert!(!world.admin.get("/audit").to_string().contains("another long"));
    assert!(!World::start(world.crash()).node.process.log.contains("/setup/"));
}

#[test]
fn a_form_from_elsewhere_does_nothing() {
    let world = World::with("");
    let mut admin = world.visitor();
    let other = Visitor::new(world.admin.address).get("/login");
    let page = admin.get("/access");
    assert!(
        page.field("content-security-policy").starts_with("default-src 'none'; script-src 'self'; style-src 'self'")
    );
    let mut attempt = |fields, csrf| {
        admin
            .send(
                "POST /access",
                fields,
                &[("_action", "create_token"), ("name", "a"), ("role", "admin"), ("_csrf", csrf)],
            )
            .word()
            .to_owned()
    };
    let own = value(page.text(), "_csrf");
    assert_eq!(
        [attempt("", ""), attempt("", value(other.text(), "_csrf")), attempt("Sec-Fetch-Site: same-site", own)],
        ["403"; 3]
    );
    assert_eq!(world.admin.get("/tokens")["total"], 1);
    assert_eq!(attempt("Sec-Fetch-Site: same-origin", own), "200");
}

#[test]
fn every_page_opens_and_shows_what_users_wrote_as_text() {
    const EVIL: &str = "<script>\"'";
    let world = World::with(&format!("provider = '<script>'\n[traffic]\n{EDGE}"));
    let mut admin = world.visitor();
    let (account, _) = world.customer(EVIL, json!({}));
    assert_eq!(world.admin.put("site", EVIL, json!({ "location": [1, 2] })).0, 200);
    assert_eq!(
        world
            .admin
            .put("service", "www.example.test", json!({ "server": { EVIL: { "address": "127.0.0.1", "site": EVIL } } }))
            .0,
        200
    );
    world
        .admin
        .ok("POST /published", json!({ "url": "files.example.test", "files": [{ "path": EVIL, "base64": "" }] }));
    let asker = socket(world.node.dns);
    asker.send(b"\0\x01\0\0\0\x01\0\0\0\0\0\0\x08<script>\x07example\x04test\0\0\x01\0\x01").unwrap();
    receive(&asker);
    ask(world.node.dns, WWW, None);
    wait_until("it is recorded", || world.admin.total("answers") > 0.0);
    let more = format!(
        "/services/www.example.test?client=10.0.0.1 /plan/service/www.example.test /revisions/2 /revisions/2?rollback=review /accounts/{account} \
         /published?url=files.example.test/ /delivery/files.example.test /plan/zone/example.test /services?q=%3Cscript%3E /?range=365d /ranking/a.b"
    );
    for path in PAGES.split(' ').chain(more.split(' ')) {
        let page = admin.get(path);
        assert_eq!(
            (page.word(), page.text().contains("<script>"), page.text().contains("<h1>")),
            ("200", false, true),
            "{path}"
        );
    }
    assert!(admin.get("/queries").text().contains("script"));
    assert_eq!(
        ["/nothing", "/services/none", "/?range=x"].map(|path| admin.get(path).word().to_owned()),
        ["404", "404", "422"]
    );
}

#[test]
fn a_customer_signs_up_and_is_given_a_name_when_approved() {
    let world = World::with("");
    let mut admin = world.visitor();
    let mut customer = Visitor::new(world.admin.address);
    let form = [
        ("email", "ann@acme.test"),
        ("password", PASSWORD),
        ("details.name", "Acme Ltd"),
        ("details.steering", "true"),
    ];
    assert!(customer.post("/signup", &form[..3]).text().contains("Choose steering, delivery or both"));
    assert_eq!(customer.post("/signup", &form).word(), "303");
    assert!(customer.get("/").text().contains("waits for the provider") && admin.get("/").text().contains("Acme Ltd"));
    assert_eq!(customer.get("/plan/service").word(), "403");
    assert_eq!(admin.post("/accounts/1", &[("_action", "set_terms"), ("terms.state", "active")]).word(), "303");
    assert_eq!(world.admin.get("/accounts/1")["terms"]["domains"], json!(["acme-1.example.test"]));
    assert_eq!(
        ["/plan/service", "/plan/origin", "/traffic"].map(|path| customer.get(path).word().to_owned()),
        ["200", "404", "403"]
    );

    let link = world.folder.run("invite bob@acme.test --role viewer --account 1").stdout;
    let mut viewer = Visitor::new(world.admin.address);
    assert_eq!(
        viewer.post(&link[link.find("/join").unwrap()..link.len() - 1], &[("password", PASSWORD)]).word(),
        "303"
    );
    assert_eq!(["/services", "/billing"].map(|path| viewer.get(path).word().to_owned()), ["200", "403"]);
    assert_eq!(world.admin.call("DELETE /users/1", Value::Null).0, 409, "the last administrator");
    world.admin.ok("PUT /accounts/1/terms", json!({ "terms": { "state": "closed" } }));
    assert_eq!(customer.get("/").field("location"), "/login");
}

#[test]
fn off_loopback_it_needs_tls() {
    let folder = Folder::with("[console]\nlisten = '0.0.0.0:8053'\nalerts.mail = 'a@example.test'");
    let ran = folder.run("check");
    assert!(
        ran.code == 2 && ["needs TLS", "[console.mail]"].iter().all(|text| ran.stderr.contains(text)),
        "{}",
        ran.stderr
    );
}
