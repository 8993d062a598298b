//! The generated pages of docs/, each made from what the binary says. With `WAYPOST_WRITE_DOCS=1` they are written anew.

use crate::docs::page;
use crate::support::node::Folder;

#[track_caller]
fn assert_current(name: &str, made: &str) {
    if std::env::var_os("WAYPOST_WRITE_DOCS").is_some() {
        std::fs::write(format!("{}/docs/{name}", env!("CARGO_MANIFEST_DIR")), made).unwrap();
    }
    assert!(page(&format!("docs/{name}")) == made, "{name} is stale; run `WAYPOST_WRITE_DOCS=1 cargo test reference`");
}

#[test]
fn the_commands_are_current_and_each_has_an_example() {
    let folder = Folder::with("");
    assert_eq!(folder.run("manuals made").code, 0);
    let made = folder.read("made/commands.md");
    assert_current("commands.md", &made);
    for section in made.split("\n## ").skip(2) {
        let command = section.lines().next().unwrap();
        assert!(section.split_once("\nExample").is_some_and(|(_, rest)| rest.contains(command)), "{command}");
    }
    assert!(folder.read("made/man/waypost-explain.1").contains("client"));
    assert!(folder.read("made/waypost.bash").contains("--take-over"));
}

const METRICS_HEAD: &str = "# Metrics

This page is what `/metrics` says of itself. It is [generated](architecture.md#tests).

Every figure is of one node, and one that is not known has no sample. The names with `cluster`, `resolver` or `edge` are there with
that table, and those with `host` with `[probe]`. See also [the cluster's lag](cluster.md#nodes), [the resolver's events](resolver.md#watching-it)
and [the host's load](signals.md#load).

| Name | Type | Labels | Meaning |
|---|---|---|---|
";

#[test]
fn the_metrics_are_current() {
    // Nothing listens for the cluster.
    let roles = ["edge", "resolver", "metrics"].map(|role| format!("[{role}]\nlisten = '127.0.0.1:0'\n")).concat();
    let served = Folder::with_plan(&format!("[cluster]\nnats = '127.0.0.1:1'\n[probe]\n{roles}")).serve().metrics();
    let row = |family: &str| {
        let mut lines = family.lines();
        let (name, help) = lines.next().unwrap().split_once(' ').unwrap();
        let kind = lines.next().unwrap().rsplit(' ').next().unwrap();
        let (meaning, labels) = help.split_once(" Labels: ").unwrap_or((help, ""));
        format!("| `{name}` | {kind} | {} | {meaning} |\n", labels.trim_end_matches('.'))
    };
    assert_current(
        "metrics.md",
        &(METRICS_HEAD.to_owned() + &String::from_iter(served.split("# HELP ").skip(1).map(row))),
    );
}

const KEYS_HEAD: &str = "# Keys

Every key of the [configuration](configuration.md), with what `waypost check` takes for it; for a list, that is one item. Each heading
leads to the keys' meanings and defaults. This page is [generated](architecture.md#tests).
";

/// Each table; the keys without which others are not read; and the page that explains them.
const TABLES: &[(&str, &str, &str)] = &[
    ("", "", "configuration.md#the-node"),
    ("node", "", "configuration.md#the-node"),
    ("authority", "", "configuration.md#the-node"),
    ("authority.certificate", "chain = 'a'", "dns.md#tls-and-https"),
    ("metrics", "", "configuration.md#the-node"),
    ("dnstap", "", "dns.md#dnstap"),
    ("resolver", "", "resolver.md"),
    ("resolver.zone.NAME", "", "resolver.md#where-names-are-asked"),
    ("resolver.class.NAME", "", "resolver.md#local-records-and-block-lists"),
    ("edge", "", "edge.md#edge"),
    ("edge.acme", "", "edge.md#certificates"),
    ("probe", "", "signals.md#the-probe"),
    ("traffic", "", "ranking.md#a-nodes-own-days"),
    ("console", "", "console.md#keys"),
    ("console.mail", "server = 'smtp://127.0.0.1'\nfrom = 'a@example.test'\nuser = 'a'", "console.md#keys"),
    ("console.alerts", "", "console.md#alerts"),
    ("console.census", "", "console.md#keys"),
    ("cluster", "user = 'a'", "cluster.md#nats"),
    ("cluster.shard", "", "cluster.md#address-shards"),
    ("history", "user = 'a'", "cluster.md#history"),
    ("measure", "", "signals.md#measure"),
    ("measure.loss", "", "signals.md#measure"),
    ("measure.batch", "", "signals.md#measure"),
    ("tsig.NAME", "", "transfers.md#tsig-keys"),
    ("zone.NAME", "", "configuration.md#zones-sites-and-classes"),
    ("zone.NAME.sign", "", "dnssec.md"),
    ("zone.NAME.update", "", "transfers.md#dynamic-update"),
    ("site.NAME", "", "configuration.md#zones-sites-and-classes"),
    ("site.NAME.switches", "user = 'a'\nauth_password = 'password'", "signals.md#link-use-and-loss"),
    ("class.NAME", "", "configuration.md#zones-sites-and-classes"),
    ("service.NAME", "", "configuration.md#services"),
    ("service.NAME.score", "", "configuration.md#services"),
    ("service.NAME.sticky", "", "steering.md#sticky-services"),
    ("service.NAME.server.NAME", "", "configuration.md#services"),
    ("service.NAME.server.NAME.clients", "", "policies.md#servers-for-certain-clients"),
    ("pool.NAME", "", "configuration.md#services"),
    (CHECK, "kind = 'tcp'", CHECKS),
    (CHECK, "kind = 'http'", CHECKS),
    (CHECK, "kind = 'https'", CHECKS),
    (CHECK, "kind = 'grpc'\ntls = true", CHECKS),
    (CHECK, "kind = 'ftp'", CHECKS),
    (CHECK, "kind = 'stream'\ntls = true", CHECKS),
    (CHECK, "kind = 'dns'\nname = 'a'", CHECKS),
    (CHECK, "kind = 'snmp'\nuser = 'a'\nauth_password = 'password'", CHECKS),
    (CHECK, "kind = 'prometheus'\ntls = true", CHECKS),
    (CHECK, "kind = 'agent'\ntls = true", CHECKS),
    (SOURCE, "kind = 'file'", "discovery.md"),
    (SOURCE, "kind = 'http'\nuser = 'a'", "discovery.md#files-and-urls"),
    (SOURCE, "kind = 'dns'", "discovery.md#dns"),
    (SOURCE, "kind = 'kubernetes'", "discovery.md#kubernetes"),
    ("origin.NAME", "", "edge.md#origins"),
    ("origin.NAME.query", "", "edge.md#origins"),
    ("origin.NAME.path.'/PATH'", "", "edge.md#origins"),
    ("origin.NAME.live.NAME", "", "edge.md#streams"),
    ("edge.certificates", "chain = 'a'", "edge.md#certificates"),
];
const CHECK: &str = "service.NAME.check";
const SOURCE: &str = "pool.NAME.discover";
const CHECKS: &str = "configuration.md#checks";

/// Of a table's keys, each with what a complaint of a wrong value says that it must be.
fn keys_of(table: &str, beside: &str) -> Vec<(String, String)> {
    let complaints = |key: &str| {
        let others = beside.lines().filter(|line| !line.starts_with(&format!("{key} ")));
        let heading = if table.is_empty() { String::new() } else { format!("[{table}]") };
        let lines =
            [&*heading, &format!("{key} = 1979-05-27")].into_iter().chain(others).collect::<Vec<_>>().join("\n");
        Folder::with(&lines).run("check").stderr
    };
    let listed = complaints("qqqqqqqq");
    let keys = listed.lines().find_map(|line| line.split_once("the keys are ")).expect(&listed).1.split(", ");
    let wanted = |key: &str| {
        let said = complaints(key);
        let wanted = said
            .lines()
            .filter(|line| line.starts_with("waypost.toml:2:"))
            .find_map(|line| line.split_once("must be "));
        (key.into(), wanted.unwrap_or_else(|| panic!("{table}.{key}: {said}")).1.into())
    };
    keys.map(wanted).collect()
}

#[test]
fn the_keys_are_current_and_each_is_explained() {
    let manual: String =
        TABLES.iter().map(|(.., link)| page(&format!("docs/{}", link.split('#').next().unwrap()))).collect();
    let mut made = KEYS_HEAD.to_owned();
    let mut of_every_check = Vec::new();
    for &(table, beside, link) in TABLES {
        let mut keys = keys_of(table, beside);
        let kind = beside.lines().next().and_then(|line| line.strip_prefix("kind = "));
        let title = match kind {
            Some(kind) if table == SOURCE => format!("`[{table}]` of kind `{}`", kind.trim_matches('\'')),
            Some("'tcp'") => {
                of_every_check.clone_from(&keys);
                format!("`[{table}]`")
            }
            Some(kind) => {
                keys.retain(|key| !of_every_check.contains(key));
                format!("More for a check of kind `{}`", kind.trim_matches('\''))
            }
            None if table.is_empty() => "Above the first table".into(),
            None => format!("`[{table}]`"),
        };
        if !keys.is_empty() {
            made += &format!("\n## [{title}]({link})\n\n| Key | Takes |\n|---|---|\n");
        }
        for (key, wanted) in keys {
            assert!(manual.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word == key), "{table}.{key}");
            made += &format!("| `{key}` | {wanted} |\n");
        }
    }
    assert_current("keys.md", &made);
}
