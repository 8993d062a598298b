//! A ClickHouse that refuses, fails halfway, hangs or is partly away.

use serde_json::Value;

use super::relay::{Proxy, Spoiling};
use super::world::*;
use crate::support::node::{EXAMPLE, Folder};
use crate::support::ports;

const METRICS: &str = "[metrics]\nlisten = '127.0.0.1:0'\n";
const QUERIES: &str = "GET /history?metric=queries";

/// A node that steers one name and has a console. `rest` has its `[history]`.
fn folder(rest: &str) -> Folder {
    let steered = service("server.a.address = '127.0.0.1'");
    Folder::with(&format!("[node]\nname = 'fra-1'\n{AUTHORITY}{EXAMPLE}{steered}{CONSOLE}{rest}"))
}

fn ask_ten_times(node: &Member) {
    (0..10).for_each(|_| assert_eq!(node.answer(None), "127.0.0.1"));
}

/// Nothing while the API gives an error.
fn queries(api: &Api) -> Option<f64> {
    let (status, result) = api.call(QUERIES, Value::Null);
    (status == 200).then(|| result["lines"][0]["total"].as_f64().unwrap_or(0.0))
}

/// Leaves the node restarted, with a lookup of the year 2020 in its history.
fn plant_old_lookup(node: &mut Member, server: &Server) {
    wait_until("the tables are made", || server.sql("EXISTS TABLE waypost.version_1") == "1");
    node.kill();
    server.sql("INSERT INTO waypost.lookups (day, name) VALUES ('2020-01-01', 'old')");
    node.start();
}

fn old_lookups(server: &Server) -> String {
    server.sql("SELECT count() FROM waypost.lookups WHERE name = 'old'")
}

fn large_partition_goes(servers: &[Server]) {
    let nats = Server::nats();
    let mut node = Member::of(folder(&(nats.table() + &history_table(servers))));
    plant_old_lookup(&mut node, &servers[0]);
    let api = node.api();
    ask_ten_times(&node);
    wait_until("the figures are written", || queries(&api) == Some(10.0));
    wait_until("the old lookups are gone", || old_lookups(&servers[0]) == "0");
    node.await_calm(1);
    assert_eq!(node.nodes("job_faults"), ["fra-1 {}"]);
}

#[test]
#[ignore = "needs clickhouse-server and nats-server"]
fn a_partition_that_is_too_large_to_drop_goes_from_an_old_server() {
    let server = "<max_partition_size_to_drop>1</max_partition_size_to_drop>";
    large_partition_goes(&Server::clickhouse_with::<1>(&ClickHouseSetup { server, ..Default::default() }));
}

#[test]
#[ignore = "needs Python's chdb and nats-server"]
fn a_partition_that_is_too_large_to_drop_goes_from_the_current_engine() {
    let server = Server::chdb();
    server.sql("SET max_partition_size_to_drop = 1");
    large_partition_goes(&[server]);
}

#[test]
#[ignore = "needs clickhouse-server and nats-server"]
fn pruning_that_is_refused_is_reported_and_holds_up_no_figure() {
    let nats = Server::nats();
    for cluster in [nats.table(), String::new()] {
        let [server] = Server::clickhouse();
        let proxy = Proxy::to(server.address);
        proxy.spoil("ALTER", Spoiling::Refuse { status: 500, code: 497 });
        let mut node = Member::of(folder(&format!("{METRICS}{cluster}{}", proxy.table())));
        plant_old_lookup(&mut node, &server);
        let api = node.api();
        for expected in [10.0, 20.0] {
            ask_ten_times(&node);
            wait_until("the figures are written", || queries(&api) == Some(expected));
            wait_until("status tells of it", || node.run("status").contains("FAULT    pruning"));
        }
        let metrics = crate::support::web::request(node.address("metrics on http://"), "GET /metrics");
        assert!(metrics.contains("waypost_job_failing{job=\"pruning\"} 1"), "{metrics}");
        // The console keeps the status for a second.
        wait_until("the overview has it", || api.get("/overview")["concerns"].to_string().contains("not today"));
        if !node.process().log.contains("pruning fails") {
            node.process().expect("pruning fails");
        }

        proxy.mend();
        wait_until("the old lookups are gone", || old_lookups(&server) == "0");
        wait_until("so is the fault", || !node.run("status").contains("FAULT"));
    }
}

fn two_replicas(internal_replication: bool) -> [Server; 2] {
    Server::clickhouse_with(&ClickHouseSetup {
        layout: Layout::Replicas { internal_replication },
        ..Default::default()
    })
}

#[test]
#[ignore = "needs clickhouse-server"]
fn replicas_that_would_each_get_a_part_of_the_rows_are_refused_at_the_start() {
    let servers = two_replicas(true);
    let folder = folder(&history_table(&servers));
    let mut process = crate::support::node::Process::start(folder.command("serve"));
    process.expect("internal_replication");
    assert_eq!(process.child.wait().unwrap().code(), Some(1));
}

#[test]
#[ignore = "needs clickhouse-server"]
fn replicas_that_each_get_every_row_can_be_read_while_one_is_away() {
    let mut servers = two_replicas(false);
    let node = Member::of(folder(&history_table(&servers)));
    let api = node.api();
    ask_ten_times(&node);
    let has_all = |server: &Server| {
        server.sql("SELECT max(amount) FROM waypost.figures_shard WHERE metric = 'queries' AND step = 86400") == "10"
    };
    wait_until("the figures are written", || queries(&api) == Some(10.0) && servers.iter().all(has_all));
    servers[0].kill();
    ask_ten_times(&node);
    wait_until("writing waits", || node.run("status").contains("FAULT    writing of figures"));
    assert!(queries(&api) >= Some(10.0));
    servers[0].start();
    wait_until("the rest is written", || queries(&api) == Some(20.0));
}

#[test]
#[ignore = "needs clickhouse-server"]
fn a_shard_that_is_away_is_an_error_even_where_the_profile_would_skip_it() {
    let profile = "<skip_unavailable_shards>1</skip_unavailable_shards>";
    let mut servers = Server::clickhouse_with::<2>(&ClickHouseSetup { profile, ..Default::default() });
    let node = Member::of(folder(&history_table(&servers)));
    let api = node.api();
    ask_ten_times(&node);
    wait_until("the figures are written", || queries(&api) == Some(10.0));
    servers[1].kill();
    assert_eq!(queries(&api), None);
    servers[1].start();
    wait_until("they can be read again", || queries(&api) == Some(10.0));
}

#[test]
#[ignore = "needs clickhouse-server"]
fn a_profile_that_cuts_results_short_gives_an_error_and_no_partial_figure() {
    let profile =
        "<max_rows_to_group_by>1</max_rows_to_group_by><group_by_overflow_mode>break</group_by_overflow_mode>";
    let servers = Server::clickhouse_with::<1>(&ClickHouseSetup { profile, ..Default::default() });
    let mut node = Member::of(folder(&history_table(&servers)));
    let api = node.api();
    // Each run of a node has rows of its own.
    ask_ten_times(&node);
    node.process().stop();
    node.start();
    ask_ten_times(&node);
    let api = Api { address: node.address("console on http://"), ..api };
    wait_until("the limit is named", || api.call(QUERIES, Value::Null).1["detail"].to_string().contains("GROUP BY"));
}

#[test]
#[ignore = "needs clickhouse-server"]
fn an_exception_after_status_200_is_neither_a_figure_nor_a_finished_insert() {
    let [server] = Server::clickhouse();
    let proxy = Proxy::to(server.address);
    proxy.spoil("INSERT", Spoiling::FailLate);
    let node = Member::of(folder(&proxy.table()));
    let api = node.api();
    ask_ten_times(&node);
    wait_until("status tells of it", || node.run("status").contains("not today"));
    proxy.mend();
    wait_until("nothing is lost", || queries(&api) == Some(10.0));

    proxy.spoil("max(time)", Spoiling::FailLate);
    let (status, problem) = api.call(QUERIES, Value::Null);
    assert!(status == 503 && problem["detail"].to_string().contains("not today"), "{problem}");
}

#[test]
#[ignore = "needs clickhouse-server"]
fn a_row_that_is_always_refused_is_set_aside_and_those_around_it_are_written() {
    let [server] = Server::clickhouse();
    let proxy = Proxy::to(server.address);
    proxy.spoil("unwanted", Spoiling::Refuse { status: 500, code: 469 });
    let mut node = Member::of(folder(&format!("[traffic]\n{}", proxy.table())));
    wait_until("the tables are made", || server.sql("EXISTS TABLE waypost.version_1") == "1");
    let lookups = || server.sql("SELECT uniqExact(batch, position) FROM waypost.lookups");
    ask_ten_times(&node);
    ask(node.dns(), "unwanted.example.test", None);
    ask_ten_times(&node);
    wait_until("the others are written", || lookups() == "20");
    wait_until("status tells of it", || node.run("status").contains("FAULT    refused rows"));

    node.kill();
    proxy.mend();
    node.start();
    wait_until("it is written after all", || lookups() == "21");
    wait_until("the fault is gone", || !node.run("status").contains("FAULT"));
}

#[test]
fn a_clickhouse_that_hangs_holds_up_no_alert() {
    let silent = ports::listener();
    let hook = Origin::new(|_, _| response(200, "", ""));
    let alerts = format!("alerts = {{ webhook = 'http://{}/', wait = '0s' }}\n", hook.address);
    let history = format!("[history]\nclickhouse = 'http://{}'\n", silent.local_addr().unwrap());
    let _node = Member::of(folder(&(alerts + &history)));
    wait_until("the start is told", || hook.count() == 1);
}
