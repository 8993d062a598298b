//! What `check` says of a faulty plan.

use std::path::Path;

use input::{MemoryFiles, Problems, read_document};
use plan::revision::{Fault, Revision};

const ZONE: &str = "@ SOA ns hostmaster 1 2h 30m 2w 5m\n@ NS ns\nns A 127.0.0.1\nnote TXT x\nsub NS ns.example.net.\n";

/// The plan's own lines are numbered from 1; a zone is added after them.
fn problems(plan: &str) -> String {
    let text = format!("{plan}\n[zone.'example.test']\nfile = 'z'\n");
    let files = MemoryFiles::default().with("waypost.toml", text).with("z", ZONE);
    let mut problems = Problems::default();
    let mut root = read_document(Path::new("waypost.toml"), &files, &mut problems).unwrap();
    let plan = plan::compile(&mut root, &files, &["ping"], &mut problems);
    assert_eq!(plan.is_none(), problems.errors() > 0);
    problems.to_string()
}

#[test]
fn every_problem_is_reported_at_once_with_its_line_value_and_way_out() {
    let plan = r#"[site.fra]
location = [150.0, 8.68]
[class.office]
networks = ["10.1.2.0/16", "10.300.0.0/16"]
prefer = ["frra"]
[service."www.example.test"]
tttl = 30
all_down = "emtpy"
check = { kind = "http", every = 5 }
[service."www.example.test".server]
fra-a = { address = "192.0.2.1", site = "far" }
fra-b = { address = "192.0.2.2:80", weight = "2" }"#;
    let expected = r#"waypost.toml:2: `latitude` is `150.0`; it must be a number from -90 to 90
waypost.toml:4: `networks` is `"10.1.2.0/16"`; it must be the start of its prefix; did you mean `10.1.0.0/16`?
waypost.toml:4: `networks` is `"10.300.0.0/16"`; it must be a prefix such as "10.1.0.0/16" or "2001:db8::/32"
waypost.toml:5: class `office` prefers unknown site `frra`; did you mean `fra`?
waypost.toml:7: unknown key `tttl` in service `www.example.test`; did you mean `ttl`?
waypost.toml:8: `all_down` is `"emtpy"`; it must be one of "answer", "empty"; did you mean `empty`?
waypost.toml:9: `every` is `5`; it must be a duration with its unit, such as "5s" or "250ms"
waypost.toml:11: server `fra-a` is at unknown site `far`; did you mean `fra`?
waypost.toml:12: `address` is `"192.0.2.2:80"`; it must be an IP address with no port, such as "192.0.2.1", or a list of them (a name goes in `host` or `cname`)
waypost.toml:12: `weight` is `"2"`; it must be a whole number from 0 to 1000000000, without quotes
"#;
    assert_eq!(problems(plan), expected);
}

#[test]
fn each_fault_gives_one_error_that_names_it() {
    let www = |rest: &str| format!("[service.'www.example.test']\nserver.a.address = '192.0.2.1'\n{rest}");
    for (plan, expected) in [
        ("[service.www.example.test]\nttl = 1".into(), "quote the name: [service.\"www.example.test\"]"),
        ("[zone.other.test]\nfile = 'z'".into(), "quote the name: [zone.\"other.test\"]"),
        ("[zone.'Example.Test.']\nfile = 'z'".into(), "is already defined at waypost.toml:1"),
        ("[zone.'other.test']\nfile = 'absent'".into(), "waypost.toml:2: cannot read `absent`"),
        ("[zone.'other.test']\nfile = 'z'\nsign = 'yes'".into(), "true, false, or a table"),
        ("[zone.'other.test']\nfile = 'z'\nprimary = '10.0.0.1'".into(), "has both `file` and `primary`"),
        ("[zone.'other.test']\nforward = '10.0.0.1'\nsign = true".into(), "use `primary` in place of `forward`"),
        ("[zone.'other.test']\nprimary = '10.0.0.1'\nupdate = 'k'".into(), "send its updates there"),
        ("[zone.'other.test']\nprimary = '0.0.0.0'".into(), "a host's IP address"),
        ("[zone.'other.test']\nfile = 'z'\nupdate = { key = 'k', names = 'a' }".into(), "a whole name within"),
        ("[zone.'other.test']\nfile = 'z'\nupdate = { key = 'k', types = [] }".into(), "that are not empty"),
        ("[tsig.k]\nsecret_file = 'z'".into(), "must hold one secret in base64"),
        ("[zone.'bücher.test']\nfile = 'z'\n[zone.'xn--bcher-kva.test']\nfile = 'z'".into(), "is already defined"),
        (
            "[service.'www.exmaple.test']\nserver.a.address = '::1'".into(),
            "in no zone; did you mean `www.example.test`?",
        ),
        ("[service.'www.example.test']".into(), "has no servers"),
        ("[service.'example.test']\nserver.a.cname = 'x.net'".into(), "cannot stand at a zone's apex"),
        ("[service.'note.example.test']\nserver.a.cname = 'x.net'".into(), "also has TXT at z:4"),
        ("[service.'a.sub.example.test']\nserver.a.address = '::1'".into(), "below a delegation"),
        ("[service.'a.example.test']\nanswers = 2\nserver.a.cname = 'x.net'".into(), "only one CNAME"),
        (www("server.b.cname = 'x.net'"), "mix `address` and `cname`"),
        (www("server.b = '192.0.2.2'"), "a table, as in { address"),
        (www("server.b.address = []"), "1 to 64 addresses, not 0"),
        (www("server.b = { address = '::1', host = 'x.net' }"), "must have one of `address`, `host`, `service`"),
        (www("server.b.host = '192.0.2.2'"), "an address goes in `address`"),
        (www("pools = ['wbe']\n[pool.web]\nregister = true"), "uses unknown pool `wbe`; did you mean `web`?"),
        ("[pool.web]".into(), "pool `web` has no servers"),
        (
            www("pools = 'p'\n[pool.p]\nserver.a.address = '::1'"),
            "two servers named `a`, in its own table and pool `p`",
        ),
        (
            www("pools = ['p', 'q']\n[pool.p]\nserver.b.address = '::1'\n[pool.q]\nserver.b.address = '::2'"),
            "two servers named `b`, in pool `p` and pool `q`",
        ),
        (www("pools = 'p'\n[pool.p]\nserver.b.cname = 'x.net'"), "its pools mix addresses and CNAMEs"),
        (
            www("[service.'b.example.test']\nserver.a.service = 'wwww.example.test'"),
            "does not have; did you mean `www.example.test`?",
        ),
        (www("server.b.host = 'lb.example.net:443'"), "has no port"),
        (www("server.b.service = 'www.example.test'"), "in a loop: `www.example.test` → `www.example.test`"),
        (
            www(
                "server.b.service = 'b.example.test'\n[service.'b.example.test']\nserver.a.service = 'www.example.test'",
            ),
            "in a loop: `www.example.test` → `b.example.test` → `www.example.test`",
        ),
        (
            www("server.b.service = 'b.example.test'\n[service.'b.example.test']\nserver.a.cname = 'x.net'"),
            "gives addresses, but `b.example.test` gives CNAMEs",
        ),
        (
            (1..=8).fold(www("server.b.service = 's1.example.test'"), |plan, level| {
                let server = if level < 8 {
                    format!("service = 's{}.example.test'", level + 1)
                } else {
                    "address = '::1'".into()
                };
                format!("{plan}\n[service.'s{level}.example.test']\nserver.a.{server}")
            }),
            "over 8 deep",
        ),
        (www("server.b = { address = '::1', clients = {} }"), "name no client"),
        (www("server.b = { address = '::1', clients = ['DE'] }"), "a table, as in { countries"),
        (www("server.b = { address = '::1', clients.classes = 'x' }"), "is for unknown class `x`"),
        (www("server.b = { address = '::1', clients.regions = 'California' }"), "such as \"US-CA\""),
        (www("server.b = { address = '::1', clients.regions = 'us-ca' }"), "no `geo` database gives them"),
        (www("server.b = { address = '::1', clients.contries = 'DE' }"), "did you mean `countries`?"),
        (
            "[pool.p]\npublic_only = true\nserver.a = { address = ['192.0.2.1', '::1'], check.kind = 'http' }".into(),
            "is not public",
        ),
        (www("server.\"a\\nb\".address = '::1'"), "`a\\nb` cannot be a server's name"),
        (www("min_up = 50"), "a number from 0 to 1"),
        (www("min_up = nan"), "a number from 0 to 1"),
        (www("ttl = '1500ms'"), "whole seconds"),
        (www("check = { kind = 'tcp' }"), "add `port`"),
        (www("check = { kind = 'tcp', port = 1, path = '/' }"), "unknown key `path` in a tcp check"),
        (www("check = { kind = 'http', path = \"/a\\r\\nX: y\" }"), "a path such as"),
        (www("check = { kind = 'http', host = \"a\\r\\nX: y\" }"), "a host name such as"),
        (www("check = { kind = 'http', every = '0s' }"), "from 10ms to 1day"),
        (www("check = { kind = 'https', ca = 'z' }"), "holds no PEM certificate"),
        (
            "[class.a]\nnetworks = '10.0.0.0/8'\n[class.b]\nnetworks = '10.0.0.0/8'".into(),
            "in both class `b` and class `a`",
        ),
        ("[class.a]\ncountries = ['DE']".into(), "no `geo` database gives them"),
        ("geo = ['z']\n[class.a]\ncountries = ['DE']".into(), "must be an unpacked .mmdb file"),
    ] {
        let found = problems(&plan);
        assert!(
            found.contains(expected) && found.lines().count() == 1 && !found.contains("warning"),
            "{plan}\n{found}"
        );
    }
}

#[test]
fn a_service_warns_of_the_static_addresses_that_it_hides() {
    assert_eq!(
        problems("[service.'ns.example.test']\nserver.a.address = '::1'"),
        "z:3: warning: the A record of `ns.example.test` is not served: the service at waypost.toml:1 answers in its place; remove it\n"
    );
}

#[test]
fn every_default_may_be_spelt_out() {
    let plan =
        "[zone.'other.test']\nfile = 'z'\nsign = false\ntransfer_to = []\n[service.'www.example.test']\nttl = '30s'
        answers = 1\nmin_up = 0\nall_down = 'answer'\nserver.a = { address = '::1', weight = 1, tier = 1 }
        score = { latency = 1, load = 0, loss = 20, link = 0, cost = 1, tolerance = '10ms' }";
    assert_eq!(problems(plan), "");
}

#[test]
fn a_suggestion_can_be_dropped_from_a_fault_that_came_from_another_node() {
    let text = "[service.'www.example.tset']\nserver.a.address = '192.0.2.1'\n[zone.'example.test']\nfile = 'z'";
    let files = MemoryFiles::default().with("waypost.toml", text).with("z", ZONE);
    let mut problems = Problems::default();
    let mut root = read_document(Path::new("waypost.toml"), &files, &mut problems).unwrap();
    plan::compile(&mut root, &files, &[], &mut problems);
    let sent = Revision::default().faults(&problems).into_iter().find(|fault| fault.is_error).unwrap();

    let mut fault: Fault = serde_json::from_str(&serde_json::to_string(&sent).unwrap()).unwrap();
    assert!(fault.message.ends_with("did you mean `www.example.test`?"), "{fault}");
    fault.set_hint(None);
    assert_eq!(fault.message, "service `www.example.tset` lies in no zone");
}

#[test]
fn a_fault_from_an_older_node_still_reads_and_the_schema_has_no_diagnosis() {
    let sent = r#"{"is_error":true,"kind":null,"name":null,"key":[],"file":null,"line":null,"message":"wrong"}"#;
    let fault: Fault = serde_json::from_str(sent).unwrap();
    assert_eq!(serde_json::to_string(&fault).unwrap(), sent);
    assert!(!serde_json::to_string(&schemars::schema_for!(Fault)).unwrap().contains("diagnosis"));
}

#[test]
fn weights_that_a_class_overrides_and_clients_that_no_server_covers_are_warned_of() {
    let plan = |keys: &str| {
        problems(&format!(
            "[site.fra]\n[site.nyc]\n[class.europe]\nnetworks = '30.0.0.0/8'\nprefer = ['fra']
            [service.'www.example.test']\n{keys}\nserver.stable = {{ address = '::1', site = 'nyc', weight = 99 }}"
        ))
    };
    let canary = "server.canary = { address = '::2', site = 'fra' }";
    let warning = plan(canary);
    assert!(
        warning.contains("class `europe` overrides the weights: all its clients go to site `fra`, which has 1%"),
        "{warning}"
    );
    assert_eq!(plan(&format!("prefer = false\n{canary}")), "");
    for same_effect in ["weight = 99", "weight = 0", "tier = 2", "clients.classes = 'europe'"] {
        assert_eq!(plan(&canary.replace('}', &format!(", {same_effect} }}"))), "");
    }
    let warning =
        problems("[service.'www.example.test']\nserver.a = { address = '::1', clients.networks = '10.0.0.0/8' }");
    assert!(warning.contains("warning") && warning.contains("add a server without `clients`"), "{warning}");
}

#[test]
fn an_alias_of_a_name_that_its_own_zone_lacks_is_warned_of() {
    let warning = problems("[zone.'other.test']\nfile = 'z'\nalias = 'wwww.example.test'");
    assert!(
        warning.contains("warning") && warning.contains("`wwww.example.test`, which is not in its zone"),
        "{warning}"
    );
}
