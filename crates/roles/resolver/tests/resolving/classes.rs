//! Classes, and client subnets in both directions.

use futures_util::future::join_all;
use wire::{ClientSubnet, Rcode};

use crate::servers::zone;
use crate::world::{LEAF, TLD, WWW, World, compile, rules};

const CLASSES: &str = "subnet_domains = '.'\ntrusted_forwarders = '23.0.0.53'
[class.north]\nnetworks = ['20.1.0.0/16', '2a00:1::/32']\nrepresent = ['30.1.0.0/24', '2b00:1::/56']\nsubscribers = ['Box-7', '02:00:00:00:00:01']
[class.south]\nnetworks = ['20.2.0.0/16', '20.7.0.0/16']";
const NORTH: &str = "www.example.test @20.1.5.5";
const SOUTH: &str = "www.example.test @20.7.5.5";

/// The address tells the subnet's second byte.
fn tailoring(config: &str, scope: u8) -> World {
    let world = World::with(config);
    world.script(LEAF, move |asked, answer| {
        let second = asked.subnet.as_ref().and_then(|subnet| subnet.split(['.', ':']).nth(1));
        answer.give(&format!("{} A 9.0.0.{}", asked.name, second.unwrap_or("0")));
        answer.scope = scope;
    });
    world
}

#[tokio::test(start_paused = true)]
async fn a_class_asks_once_with_its_own_prefix_and_only_below_the_tld() {
    let world = tailoring(CLASSES, 24);
    let questions: Vec<String> = (0..200).map(|n| format!("{WWW} @20.{}.{n}.9", [1, 2, 7][n % 3])).collect();
    let answers = join_all(questions.iter().map(|question| world.ask(question))).await;
    assert!(answers.iter().zip(0..).all(|(answer, n)| answer == ["9.0.0.1", "9.0.0.2", "9.0.0.2"][n % 3]));
    assert_eq!(world.ask(&format!("{WWW} @2a00:1::9")).await, "9.0.0.1");
    let mut sent = world.sent();
    sent.sort();
    let to_leaf = ["20.2.0.0/24", "2b00:1::/56", "30.1.0.0/24"].map(|subnet| format!("{LEAF} {WWW} A {subnet}"));
    assert_eq!(sent[..3], ["1.0.0.1 . NS", "1.0.0.1 test A", "1.0.0.2 example.test A"]);
    assert_eq!(sent[3..], to_leaf);

    world.ask(SOUTH).await;
    let south = &world.engine.status(&[]).classes[2];
    assert_eq!((&*south.class, south.queries, south.hits), ("south", 134, 1));
}

#[tokio::test(start_paused = true)]
async fn registries_and_unlisted_domains_get_no_subnet() {
    let world = tailoring(&format!("minimise = false\n{}", CLASSES.replace("'.'", "['cdn.example.test', 'uk']")), 24);
    world.add(crate::world::ROOT, "co.uk NS ns.co.uk | ns.co.uk A 1.0.0.4");
    world.serve("1.0.0.4", zone("co.uk", ""));
    for name in [WWW, "a.cdn.example.test", "www.a.co.uk"] {
        world.ask(&format!("{name} @20.1.0.1")).await;
    }
    assert_eq!(
        world.sent().iter().filter(|line| line.contains('/')).collect::<Vec<_>>(),
        ["1.0.0.3 a.cdn.example.test A 30.1.0.0/24"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_chain_is_as_narrow_as_its_narrowest_link() {
    let world = World::with(CLASSES);
    world.add(TLD, "plain.test A 9.9.9.9");
    world.script(LEAF, |asked, answer| {
        answer.scope = 24;
        if asked.subnet.as_deref() == Some("20.2.0.0/24") {
            answer.give("www.example.test CNAME plain.test");
        }
    });
    for (question, answer) in [(NORTH, "9.0.0.1"), (SOUTH, "plain.test. 9.9.9.9"), (NORTH, "9.0.0.1")] {
        assert_eq!(world.ask(question).await, answer);
    }
    assert_eq!(world.ask("www.example.test @23.0.0.53 20.2.3.0/24").await, "plain.test. 9.9.9.9 20.2.3.0/24/16");
    assert_eq!(world.ask("plain.test @23.0.0.53 20.2.3.0/24").await, "9.9.9.9 20.2.3.0/24/0");
    assert_eq!(world.sent_to(TLD), ["example.test A", "plain.test A"]);
}

#[tokio::test(start_paused = true)]
async fn opting_out_is_believed_from_anyone_and_spoils_nothing_for_others() {
    let world = tailoring(CLASSES, 24);
    assert_eq!(world.ask(&format!("{NORTH} 0.0.0.0/0")).await, "9.0.0.0 0.0.0.0/0/0");
    assert_eq!(world.ask(NORTH).await, "9.0.0.1");
    assert_eq!(world.ask(&format!("{NORTH} 0.0.0.0/0")).await, "9.0.0.0 0.0.0.0/0/0");
    assert_eq!(world.sent_to(LEAF), ["www.example.test A", "www.example.test A 30.1.0.0/24"]);
}

#[tokio::test(start_paused = true)]
async fn subnets_and_subscribers_are_believed_only_from_trusted_forwarders() {
    let world = tailoring(CLASSES, 24);
    for (question, answer) in [
        ("@23.0.0.53 20.1.9.0/24", "9.0.0.1 20.1.9.0/24/16"),
        ("@23.0.0.53 21.0.0.0/24", "9.0.0.0 21.0.0.0/24/24"),
        ("@20.2.0.1 20.1.9.0/24", "9.0.0.2 20.1.9.0/24/24"),
        ("@23.0.0.53 id=box-7", "9.0.0.1"),
        ("@23.0.0.53 id=02-00-00-00-00-01 20.2.0.0/24", "9.0.0.1 20.2.0.0/24/32"),
        ("@20.2.0.1 id=box-7", "9.0.0.2"),
    ] {
        assert_eq!(world.ask(&format!("{WWW} {question}")).await, answer, "{question}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_own_subnet_is_cached_by_its_scope_and_refreshed_with_the_same_prefix() {
    let world = tailoring(&format!("unclassed = 'subnet'\n{CLASSES}"), 19);
    for source in ["21.5.0.7", "21.5.31.7", "21.5.32.7", "10.0.0.1"] {
        world.ask(&format!("{WWW} @{source}")).await;
    }
    assert_eq!(
        world.sent_to(LEAF),
        ["www.example.test A 21.5.0.0/24", "www.example.test A 21.5.32.0/24", "www.example.test A"]
    );
    world.ask(NORTH).await;
    world.advance(290).await;
    assert_eq!(world.sent_to(LEAF).len(), 1);
    for question in ["www.example.test @21.5.31.7", NORTH] {
        assert!(world.ttl(question).await <= 10);
        world.advance(1).await;
        assert!(world.ttl(question).await >= 299);
    }
    assert_eq!(world.sent_to(LEAF), ["www.example.test A 21.5.0.0/24", "www.example.test A 30.1.0.0/24"]);

    // An answer to a shorter prefix says nothing of the longer ones within it.
    for subnet in ["22.1.0.0/16", "22.1.0.0/16", "22.1.2.0/24"] {
        world.ask(&format!("{WWW} @23.0.0.53 {subnet}")).await;
    }
    assert_eq!(world.sent_to(LEAF), ["www.example.test A 22.1.0.0/16", "www.example.test A 22.1.2.0/24"]);
}

#[tokio::test(start_paused = true)]
async fn a_wrong_echo_or_a_refusal_brings_the_question_again_without_a_subnet() {
    let world = World::with(CLASSES);
    world.script(LEAF, |asked, answer| match asked.subnet.as_deref() {
        Some("30.1.0.0/24") => {
            answer.give("www.example.test A 6.6.6.6");
            answer.echo = Some(ClientSubnet { address: Some([6, 6, 6, 0].into()), source_len: 24 });
        }
        Some(_) => answer.fail(Rcode::Refused),
        None => {}
    });
    assert_eq!([world.ask(NORTH).await, world.ask(SOUTH).await, world.ask(NORTH).await], ["9.0.0.1"; 3]);
    assert_eq!(
        world.sent_to(LEAF).iter().map(|line| line.contains('/')).collect::<Vec<_>>(),
        [true, false, true, false]
    );
}

#[tokio::test(start_paused = true)]
async fn a_reply_without_an_echo_is_everyones_only_if_no_other_subnet_was_in_flight() {
    let world = World::with(CLASSES);
    world.script(LEAF, |asked, answer| {
        answer.echo = None;
        answer.give(&format!("{} A 9.0.0.{}", asked.name, u8::from(asked.subnet.is_some())));
    });
    assert_eq!(
        [world.ask("a.example.test @20.1.0.1").await, world.ask("a.example.test @20.2.0.1").await],
        ["9.0.0.1"; 2]
    );
    assert_eq!(world.sent_to(LEAF).len(), 1);
    assert!(join_all([NORTH, SOUTH].map(|question| world.ask(question))).await.contains(&"9.0.0.0".into()));

    // Its own repeat is no other subnet.
    world.script(LEAF, |_, answer| (answer.echo, answer.delay) = (None, std::time::Duration::from_secs(3)));
    assert_eq!(world.ask("b.example.test @20.1.0.1").await, "NXDOMAIN");
}

#[tokio::test(start_paused = true)]
async fn a_scoped_absence_is_its_classs_alone_unless_it_is_of_a_ds() {
    let world = World::with(CLASSES);
    world.script(LEAF, |_, answer| {
        (answer.scope, answer.echo) = (24, answer.echo.or(Some(ClientSubnet { address: None, source_len: 0 })))
    });
    for question in
        ["A", "DS"].iter().flat_map(|rtype| [1, 2, 1].map(|class| format!("no.example.test {rtype} @20.{class}.0.1")))
    {
        assert_eq!(world.ask(&question).await, "NXDOMAIN");
    }
    assert_eq!(
        world.sent_to(LEAF),
        ["no.example.test A 30.1.0.0/24", "no.example.test A 20.2.0.0/24", "no.example.test DS"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_changed_prefix_takes_only_its_own_entries_with_it() {
    let world = tailoring(CLASSES, 24);
    assert_eq!([world.ask(NORTH).await, world.ask(SOUTH).await], ["9.0.0.1", "9.0.0.2"]);
    let before = world.engine.status(&[]).cache_entries;
    let _ = world.sent();
    assert!(world.engine.reload(rules(&CLASSES.replace("30.1.", "30.8."), &[])));
    assert_eq!(world.engine.status(&[]).cache_entries, before - 1);
    assert_eq!([world.ask(NORTH).await, world.ask(SOUTH).await], ["9.0.0.8", "9.0.0.2"]);
    assert_eq!((world.sent().len(), world.engine.status(&[]).classes[1].queries), (1, 2));
}

#[tokio::test(start_paused = true)]
async fn classes_select_from_a_geofeed_or_a_table_and_a_private_one_sends_nothing() {
    let config = "subnet_domains = '.'\n[class.by]\nlist = 'feed'\nselect = 'de-by'\n[class.gold]\nlist = 'table'\nselect = ['gold']\n[class.lan]\nnetworks = '10.0.0.0/8'";
    let files = [
        ("feed", "# geofeed\n20.3.0.0/16,DE,DE-BY,Munich,\n20.4.0.0/16,DE,DE-BE,Berlin, # note\n"),
        ("table", "Plans\n\nPlan;Prefix\ngold;20.5.0.0/16\nbasic;20.6.0.0/16\n"),
    ];
    let (rules, problems) = compile(config, &files);
    assert!(problems.to_string().contains("class `lan` has no `represent`") && problems.warnings() == 1, "{problems}");
    let world = World::of(rules.unwrap());
    world.script(LEAF, |_, answer| answer.scope = 24);
    for source in ["20.3.9.1", "20.5.9.1", "20.4.0.1", "20.6.0.1", "10.0.0.1"] {
        world.ask(&format!("{WWW} @{source}")).await;
    }
    assert_eq!(
        world.sent_to(LEAF),
        ["www.example.test A 20.3.0.0/24", "www.example.test A 20.5.0.0/24", "www.example.test A"]
    );

    let accent_apart = [files[0], ("table", "20.5.0.0/16,MU\u{308}NCHEN")];
    for (selected, is_found) in [("'münchen'", true), ("'munchen'", false)] {
        let told = compile(&config.replace("'gold'", selected), &accent_apart).1.to_string();
        assert_eq!(told.contains("nchen"), !is_found, "{told}");
    }
    for table in ["report.2026.12.21.csv\ngw1.fra.example.net,20.5.0.0/16,gold", "20.5.0.7,64,gold"] {
        assert_eq!(compile(config, &[files[0], ("table", table)]).1.errors(), 0, "{table}");
    }
    for row in ["20.5.0.O/16", "2O.5.0.0/16", "20.5.0.0-20.5.0.9", "2001:dg8::/32", "20.5.0.0,16", "20.5.0.0,20.5.0.9"]
    {
        let told = compile(config, &[files[0], ("table", &format!("{row},gold\n20.6.0.0/16,gold"))]).1.to_string();
        assert!(told.contains("table:1: "), "{row}: {told}");
    }
    let (_, problems) = compile(config, &[files[0], ("table", "20.3.0.0/16,gold\n20.5.0.1/16,gold\n")]);
    let told = problems.to_string();
    assert!(
        told.contains("table:1: `20.3.0.0/16` is in both class `gold` and class `by`") && told.contains("table:2:"),
        "{told}"
    );
}
