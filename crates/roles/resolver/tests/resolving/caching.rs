//! What is kept and for how long, and who may ask.

use futures_util::future::join_all;
use protocol::CacheSelection;
use wire::Rcode;

use crate::world::{LEAF, WWW, World};

#[tokio::test(start_paused = true)]
async fn answers_and_absences_count_down_and_end() {
    let world = World::with("prefetch = false");
    world.add(LEAF, "once.example.test 0 A 9.0.0.2 | long.example.test 9w A 9.0.0.3");
    let ttls =
        async || [world.ttl(WWW).await, world.ttl("no.example.test").await, world.ttl("once.example.test").await];
    assert_eq!((ttls().await, world.sent_to(LEAF).len()), ([300, 60, 0], 3));
    world.advance(59).await;
    assert_eq!((ttls().await, world.sent_to(LEAF).len()), ([241, 1, 0], 1));
    world.advance(241).await;
    assert_eq!((ttls().await, world.sent_to(LEAF).len()), ([300, 60, 0], 3));
    assert_eq!(world.ttl("long.example.test").await, 86_400);
}

#[tokio::test(start_paused = true)]
async fn a_stale_answer_stands_in_for_a_day_while_the_servers_are_silent() {
    let world = World::with("");
    assert_eq!([world.ask(WWW).await, world.ask("no.example.test").await], ["9.0.0.1", "NXDOMAIN"]);
    world.script(LEAF, |_, answer| answer.withhold());
    world.advance(400).await;
    let start = tokio::time::Instant::now();
    assert_eq!((world.ask(WWW).await, start.elapsed().as_millis()), ("9.0.0.1 ede=3".into(), 1800));
    assert_eq!((world.ttl(WWW).await, start.elapsed().as_millis()), (30, 1800));
    assert_eq!(world.ask("no.example.test").await, "NXDOMAIN ede=19");
    world.script(LEAF, |_, answer| answer.fail(Rcode::ServFail));
    world.advance(86_000).await;
    assert_eq!(world.ask(WWW).await, "9.0.0.1 ede=3");
    world.advance(400).await;
    assert_eq!(world.ask(WWW).await, "SERVFAIL ede=22");
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_remembered_for_longer_each_time() {
    let world = World::with("");
    world.script(LEAF, |_, answer| answer.fail(Rcode::ServFail));
    let mut tried = Vec::new();
    for second in 0..120 {
        assert_eq!(world.ask(WWW).await, "SERVFAIL ede=22");
        tried.extend(world.sent_to(LEAF).iter().map(|_| second));
        world.advance(1).await;
    }
    assert_eq!(tried, [0, 5, 15, 35, 75, 115]);
}

#[tokio::test(start_paused = true)]
async fn only_probers_may_ask_without_recursion_and_they_change_nothing() {
    let world = World::with("probers = '20.0.0.1'");
    let probe = async || world.ask("www.example.test +norec @20.0.0.1").await;
    assert_eq!(
        [probe().await, world.ask("www.example.test +norec").await, world.ask("www.example.test @99.0.0.1").await],
        ["", "REFUSED ede=20", "REFUSED ede=18"]
    );
    assert_eq!(world.sent(), [""; 0]);
    world.ask(WWW).await;
    world.sent();
    world.advance(299).await;
    assert_eq!(probe().await, "9.0.0.1");
    world.advance(1).await;
    assert_eq!((probe().await, world.sent().len()), (String::new(), 0));
}

#[tokio::test(start_paused = true)]
async fn a_flood_stays_within_the_memory_and_spares_what_is_in_use() {
    let world = World::with("memory = '1 MiB'");
    for n in 0..10_000 {
        world.ask(&format!("{n}.example.test")).await;
        if n % 200 == 0 {
            world.ask(WWW).await;
        }
    }
    let status = world.engine.status(&[]);
    assert!(status.cache_bytes <= 1 << 20 && status.cache_evicted > 5000);
    assert!(world.sent().iter().filter(|line| line.contains(WWW)).count() <= 2);
}

#[tokio::test(start_paused = true)]
async fn one_client_cannot_use_up_what_others_need() {
    let world = World::with("client_limit = 5\nrate_limit = 10");
    let questions: Vec<String> =
        (0..12).map(|n| format!("{n}.example.test")).chain([format!("{WWW} @20.0.0.9")]).collect();
    let answers = join_all(questions.iter().map(|question| world.ask(question))).await;
    assert_eq!(answers, [&["NXDOMAIN"; 5][..], &["SERVFAIL ede=0"; 5], &["silence"; 2], &["9.0.0.1"]].concat());
    world.advance(1).await;
    assert_eq!(world.ask("9.example.test").await, "NXDOMAIN");
}

#[tokio::test(start_paused = true)]
async fn a_flush_takes_what_it_names() {
    let world = World::with("");
    for question in [WWW, "www.example.test TXT", "no.example.test"] {
        world.ask(question).await;
    }
    let select = |name: &str, below| CacheSelection { name: Some(name.into()), below, ..CacheSelection::default() };
    let kinds = || {
        world
            .engine
            .inspector()
            .list(&select("example.test", true), 0)
            .unwrap()
            .entries
            .into_iter()
            .map(|entry| entry.kind)
            .collect::<Vec<_>>()
    };
    assert_eq!(kinds(), ["delegation", "nxdomain", "data", "nodata"]);
    assert_eq!((world.engine.inspector().flush(&select(WWW, false)), kinds().len()), (Ok(2), 2));
    assert_eq!((world.engine.inspector().flush(&select("Example.Test.", true)), kinds().len()), (Ok(2), 0));
}
