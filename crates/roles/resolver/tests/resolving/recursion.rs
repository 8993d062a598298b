//! From the root down, past servers that are dead, slow, lame or lying.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::time::Instant;
use wire::{Header, Rcode, Transport};

use crate::servers::{sets, zone};
use crate::world::{LEAF, ROOT, TLD, WWW, World};

#[tokio::test(start_paused = true)]
async fn each_server_is_told_one_more_label() {
    let world = World::with("");
    world.add(LEAF, "a.b.example.test TXT one | c.b.example.test TXT two");
    for (question, answer) in
        [("A.b.Example.test TXT", "one"), ("c.b.example.test TXT", "two"), ("x.y.absent", "NXDOMAIN")]
    {
        assert_eq!(world.ask(question).await, answer);
    }
    let expected = [
        "1 . NS",
        "1 test A",
        "2 example.test A",
        "3 b.example.test A",
        "3 a.b.example.test TXT",
        "3 c.b.example.test TXT",
        "1 absent A",
    ];
    assert_eq!(world.sent(), expected.map(|line| format!("1.0.0.{line}")));

    let deep = format!("{}example.test", "x.".repeat(100));
    world.add(LEAF, &format!("{deep} A 9.0.0.2"));
    assert_eq!((world.ask(&deep).await, world.sent().len()), ("9.0.0.2".into(), 10));
}

#[tokio::test(start_paused = true)]
async fn a_server_that_is_wrong_about_empty_names_is_asked_the_whole_name() {
    for rcode in [Rcode::NxDomain, Rcode::Refused] {
        let world = World::with("");
        world.add(LEAF, "a.b.example.test A 9.0.0.2");
        world.script(LEAF, move |asked, answer| {
            if asked.name == "b.example.test" {
                answer.fail(rcode)
            }
        });
        assert_eq!(world.ask("a.b.example.test").await, "9.0.0.2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_or_choosy_server_is_heard_while_another_is_sought() {
    let world = World::with("");
    world.add(TLD, "example.test NS ns.dead.test | dead.test NS ns.dead.test | ns.dead.test A 1.0.0.4");
    world.serve("1.0.0.4", zone("dead.test", ""));
    world.script("1.0.0.4", |_, answer| answer.withhold());
    world.add(LEAF, "a.b.example.test A 9.0.0.2");
    world.script(LEAF, |asked, answer| answer.delay *= if asked.name == "b.example.test" { 10_000 } else { 60 });
    assert_eq!([world.ask(WWW).await, world.ask("a.b.example.test").await], ["9.0.0.1", "9.0.0.2"]);
}

#[tokio::test(start_paused = true)]
async fn a_dead_provider_holds_up_neither_another_provider_nor_a_repeat() {
    let world = World::with("");
    world.add(TLD, "dead.test NS ns.dead.test | ns.dead.test A 1.0.0.4  | example.test NS ns9.dead.test");
    world.serve("1.0.0.4", zone("dead.test", ""));
    world.script("1.0.0.4", |_, answer| answer.withhold());
    world.serve("1.0.0.5", zone("test", ""));
    for n in 0..8 {
        world.add(TLD, &format!("z{n}.test NS ns{n}.dead.test | z{n}.test NS good{n}.test | good{n}.test A 1.0.0.5"));
        assert_eq!(world.ask(&format!("z{n}.test")).await, "NXDOMAIN");
    }
    let mut is_first = true;
    world.script(LEAF, move |_, answer| answer.delay *= if std::mem::take(&mut is_first) { 10_000 } else { 1 });
    assert_eq!(world.ask(WWW).await, "9.0.0.1");
}

#[tokio::test(start_paused = true)]
async fn a_query_after_a_reload_does_not_wait_for_the_old_forwarder() {
    let world = World::with("forward = '1.0.0.1'");
    world.script(ROOT, |_, answer| answer.withhold());
    let later = async {
        world.advance(1).await;
        world.engine.reload(crate::world::rules("forward = '1.0.0.3'", &[]));
        world.ask(WWW).await
    };
    assert_eq!(tokio::join!(world.ask(WWW), later), ("SERVFAIL ede=22".into(), "9.0.0.1".into()));
}

#[tokio::test(start_paused = true)]
async fn chains_cross_zones_that_have_no_glue_or_only_ipv6() {
    let world = World::with("");
    world.add(TLD, "other.test NS host.example.test");
    world.add(LEAF, "host.example.test AAAA 2a01::53 | a.example.test CNAME x.old.other.test | loop.example.test CNAME loop.other.test");
    world.serve("2a01::53", zone("other.test", "old.other.test DNAME new.other.test | x.new.other.test A 9.0.0.2 | loop.other.test CNAME loop.example.test"));
    let reply = world.message("a.example.test").await.unwrap();
    let types: Vec<String> =
        reply.answers.iter().map(|record| format!("{} {}", record.name, u16::from(record.record_type()))).collect();
    assert_eq!(types, ["a.example.test. 5", "old.other.test. 39", "x.old.other.test. 5", "x.new.other.test. 1"]);
    assert_eq!(world.ask("a.example.test CNAME").await, "x.old.other.test.");
    assert_eq!(world.ask("loop.example.test").await, "SERVFAIL ede=0");
}

#[tokio::test(start_paused = true)]
async fn a_truncated_reply_is_fetched_whole_over_tcp_and_old_servers_are_asked_without_edns() {
    let world = World::with("");
    world.add(LEAF, &(0..100).map(|n| format!("big.example.test A 9.0.1.{n}|")).collect::<String>());
    assert_eq!(world.ask("big.example.test").await, "tc");
    assert_eq!(world.message("big.example.test +tcp").await.unwrap().answers.len(), 100);
    assert_eq!(world.sent_to(LEAF).len(), 2);
    let firsts = futures_util::future::join_all((0..20).map(|_| world.ask("big.example.test +tcp"))).await;
    assert!(firsts.iter().any(|answer| *answer != firsts[0]));

    world.script(LEAF, |asked, answer| {
        if asked.has_edns && asked.transport == Transport::Udp {
            answer.fail(Rcode::FormErr);
            answer.has_edns = false;
        }
    });
    assert_eq!(world.ask(WWW).await, "9.0.0.1");
}

#[tokio::test(start_paused = true)]
async fn the_quickest_working_server_gets_the_queries() {
    let world = World::with("");
    world.add(
        TLD,
        &(4..9).map(|n| format!("many.test NS {n}.many.test | {n}.many.test A 1.0.0.{n} |")).collect::<String>(),
    );
    (4..7).for_each(|n| world.serve(&format!("1.0.0.{n}"), zone("many.test", "")));
    world.serve("1.0.0.7", zone("elsewhere", ""));
    world.script("1.0.0.5", |_, answer| answer.delay = Duration::from_millis(200));
    world.script("1.0.0.6", |_, answer| answer.withhold());
    for n in 0..50 {
        assert_eq!(world.ask(&format!("{n}.x.many.test")).await, "NXDOMAIN");
        (n == 9).then(|| world.sent());
    }
    assert!(world.sent().iter().all(|line| line.starts_with("1.0.0.4 ")));
}

#[tokio::test(start_paused = true)]
async fn a_silent_zone_fails_in_time_and_delays_no_hit_and_a_slow_one_is_waited_for() {
    let world = World::with("");
    world.ask(WWW).await;
    world.script(LEAF, |_, answer| answer.withhold());
    let start = Instant::now();
    let _ = world.sent();
    let hit = async { (world.ask(WWW).await, start.elapsed()) };
    assert_eq!(
        tokio::join!(world.ask("a.example.test"), hit),
        ("SERVFAIL ede=22".into(), ("9.0.0.1".into(), Duration::ZERO))
    );
    assert_eq!((start.elapsed().as_secs(), world.sent().len()), (4, 2));
    world.script(LEAF, |_, answer| answer.delay = Duration::from_secs(3));
    assert_eq!(world.ask("b.example.test").await, "NXDOMAIN");
}

#[tokio::test(start_paused = true)]
async fn nothing_is_taken_from_outside_a_servers_zone() {
    let world = World::with("");
    world.add(TLD, "bank.test A 9.9.9.9 | host.test A 1.0.0.4");
    world.serve("1.0.0.4", zone("sub.example.test", "sub.example.test A 9.0.0.4"));
    world.script(LEAF, |asked, answer| match &*asked.name {
        "www.example.test" => answer.give("www.example.test CNAME bank.test | bank.test A 6.6.6.6"),
        "up.example.test" => {
            (answer.rcode, answer.flags, answer.sections) =
                (Rcode::NoError, 0, [vec![], sets("test NS up.example.test"), sets("up.example.test A 6.6.6.6")])
        }
        "cache.example.test" => {
            answer.flags = Header::RECURSION_AVAILABLE;
            answer.give("cache.example.test CNAME bank.test | bank.test A 6.6.6.6");
        }
        "self.example.test" => {
            (answer.rcode, answer.sections) = (
                Rcode::NoError,
                [vec![], sets("self.example.test NS n.example.test"), sets("n.example.test A 127.0.0.1")],
            )
        }
        _ => {
            (answer.rcode, answer.sections) =
                (Rcode::NoError, [vec![], sets("sub.example.test NS host.test"), sets("host.test A 6.6.6.6")])
        }
    });
    assert_eq!([world.ask(WWW).await, world.ask("sub.example.test").await], ["bank.test. 9.9.9.9", "9.0.0.4"]);
    assert_eq!(world.ask("cache.example.test").await, "bank.test. 9.9.9.9");
    for name in ["up", "self"] {
        assert_eq!(world.ask(&format!("{name}.example.test")).await, "SERVFAIL ede=22");
    }
    assert!(world.sent().iter().all(|line| line.starts_with("1.0.0.")));
}

#[tokio::test(start_paused = true)]
async fn loops_and_floods_of_name_servers_cost_a_bounded_number_of_queries() {
    let world = World::with("");
    world.add(TLD, "a.test NS ns.b.test | b.test NS ns.a.test");
    world.add(TLD, &(0..30).map(|n| format!("many.test NS {n}.example.test |")).collect::<String>());
    assert_eq!((world.ask("a.test").await, world.sent().len()), ("SERVFAIL ede=22".into(), 4));
    assert_eq!(world.ask("many.test").await, "SERVFAIL ede=22");
    assert!(world.sent_to(LEAF).len() <= 10);

    world.script(TLD, |asked, answer| {
        let label = asked.name.split('.').next().unwrap();
        let servers: String = (0..5).map(|n| format!("{} NS {label}{n}.test |", asked.name)).collect();
        answer.rcode = Rcode::NoError;
        answer.flags = 0;
        answer.sections = [vec![], sets(&servers), vec![]];
    });
    assert!(world.ask("x.test").await.starts_with("SERVFAIL"));
    assert!(world.sent().len() <= 64);
}

#[tokio::test(start_paused = true)]
async fn a_zone_that_is_taken_away_cannot_keep_itself_alive() {
    let world = World::with("stale = '0s'");
    world.serve(TLD, zone("test", "example.test 60 NS ns.example.test | ns.example.test A 1.0.0.3"));
    world.add(LEAF, "example.test 1d NS ns.example.test | sub.example.test 1d NS ns.sub.example.test | ns.sub.example.test 1d A 1.0.0.4");
    world.serve("1.0.0.4", zone("sub.example.test", "a.sub.example.test A 9.0.0.1 | b.sub.example.test A 9.0.0.2"));
    assert_eq!(
        [world.ask("example.test NS").await, world.ask("a.sub.example.test").await],
        ["ns.example.test.", "9.0.0.1"]
    );
    world.serve(TLD, zone("test", ""));
    world.advance(61).await;
    assert_eq!(world.ask("b.sub.example.test").await, "NXDOMAIN");
}

#[tokio::test(start_paused = true)]
async fn forwarders_and_stubs_take_their_own_names() {
    let world = World::with("forward = ['1.0.0.8', '1.0.0.9']\n[resolver.zone.'example.test']\nstub = '1.0.0.3'");
    world.serve("1.0.0.9", zone(".", ""));
    world.script("1.0.0.9", |_, answer| {
        answer.give("a.b.net CNAME c.org | c.org CNAME www.example.test | www.example.test A 6.6.6.6");
        answer.flags = Header::RECURSION_AVAILABLE;
    });
    assert_eq!(world.ask("a.b.net").await, "c.org. www.example.test. 9.0.0.1");
    assert_eq!(
        world.sent().iter().filter(|line| !line.starts_with("1.0.0.8")).collect::<Vec<_>>(),
        ["1.0.0.9 a.b.net A", "1.0.0.3 www.example.test A"]
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn damaged_replies_never_pass_as_secure_and_never_stop_a_job(garbage in prop::collection::vec(any::<u8>(), 2..8), server in 0usize..3) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async {
            let world = crate::validation::signed("");
            world.script([ROOT, TLD, LEAF][server], move |_, answer| answer.garbage = Some(garbage.clone()));
            for (name, right) in [(WWW, "9.0.0.1 ad"), ("no.example.test", "NXDOMAIN ad")] {
                let answer = world.ask(&format!("{name} +do")).await;
                assert!(answer == right || answer.starts_with("SERVFAIL"), "{answer}");
                // A job that panicked would leave nothing behind.
assert_eq!(world.engine.inspector().explain(name, wire::Rtype::A, [23, 0, 0, 1].into(), None).unwrap().matched, 1);
            }
        });
    }
}
