//! What a forger cannot do, and how an anchor follows its zone. Real signers and NSEC3 are in the system tests.

use resolver::{Anchors, Engine};
use wire::{Name, Rcode, Rtype, Set};

use crate::servers::{Answer, Asked, Signer, zone};
use crate::world::{IN_ROOT, IN_TLD, LEAF, ROOT, TLD, World, rules};

const WWW: &str = "www.example.test +do";
const RECORDS: &str = "www.example.test A 9.0.0.1 | *.example.test TXT any | a.b.example.test A 9.0.0.2";

pub fn anchored(config: &str) -> resolver::Rules {
    rules(&format!("trust_anchor = 'anchor'\n{config}"), &[("anchor", &Signer::new(1).record("."))])
}

fn tld() -> Vec<Set> {
    Signer::new(2).zone(
        "test",
        &format!(
            "{IN_TLD} | {} | plain.test NS ns.plain.test | ns.plain.test A 1.0.0.4",
            Signer::new(3).ds("example.test")
        ),
    )
}

pub fn signed(config: &str) -> World {
    let world = World::of(anchored(config));
    world.serve(ROOT, Signer::new(1).zone(".", &format!("{IN_ROOT} | {}", Signer::new(2).ds("test"))));
    world.serve(TLD, tld());
    world.serve(LEAF, Signer::new(3).zone("example.test", "www.example.test A 9.0.0.1"));
    world.serve("1.0.0.4", zone("plain.test", "www.plain.test A 9.0.0.4 | in.plain.test CNAME www.example.test"));
    world
}

#[tokio::test(start_paused = true)]
async fn a_reply_is_secure_only_if_every_link_is_and_referrals_save_asking_for_a_ds() {
    let world = signed("");
    for (question, answer) in [
        (WWW, "9.0.0.1 ad"),
        ("www.example.test", "9.0.0.1"),
        ("no.example.test +do", "NXDOMAIN ad"),
        ("www.example.test MX +do", "ad"),
        ("x.absent +do", "NXDOMAIN ad"),
        ("www.plain.test +do", "9.0.0.4"),
        ("in.plain.test +do", "www.example.test. 9.0.0.1"),
    ] {
        assert_eq!(world.ask(question).await, answer, "{question}");
    }
    assert!(world.sent().iter().all(|line| !line.ends_with("DS")));
    assert_eq!(
        [world.message(WWW).await, world.message("www.example.test").await].map(|reply| reply.unwrap().answers.len()),
        [2, 1]
    );
}

#[tokio::test(start_paused = true)]
async fn forgeries_are_bogus_but_are_shown_to_a_client_that_checks_for_itself() {
    fn from_zone(owner: &str, rtype: Rtype) -> Set {
        Signer::new(3)
            .zone("example.test", RECORDS)
            .into_iter()
            .find(|set| set.owner.to_string() == owner && set.rtype == rtype)
            .unwrap()
    }
    fn deny(answer: &mut Answer, rcode: Rcode, zone: Vec<Set>) {
        answer.fail(rcode);
        answer.sections[1] = zone.into_iter().filter(|set| [Rtype::SOA, Rtype::NSEC].contains(&set.rtype)).collect();
    }
    fn resign(answer: &mut Answer, signer: Signer, apex: &str) {
        answer.give("www.example.test A 6.6.6.6");
        signer.sign(&mut answer.sections[0][0], apex);
    }
    fn dated(days: [i64; 2]) -> Signer {
        let mut signer = Signer::new(3);
        signer.days = days;
        signer
    }
    type Forgery = (&'static str, fn(&mut Answer), u8);
    let forgeries: [Forgery; 12] = [
        ("www.example.test A", |answer| answer.sections[0][0].data[0][3] = 6, 6),
        ("www.example.test A", |answer| answer.sections[0][0].signatures.clear(), 10),
        ("www.example.test A", |answer| resign(answer, Signer::new(9), "example.test"), 9),
        ("www.example.test A", |answer| resign(answer, Signer::new(9), "plain.test"), 10),
        ("www.example.test A", |answer| resign(answer, dated([-9, -1]), "example.test"), 7),
        ("www.example.test A", |answer| resign(answer, dated([1, 9]), "example.test"), 8),
        // The name, the type and the wildcard all exist.
        (
            "www.example.test A",
            |answer| deny(answer, Rcode::NxDomain, Signer::new(3).zone("example.test", RECORDS)),
            12,
        ),
        ("www.example.test A", |answer| deny(answer, Rcode::NoError, Signer::new(3).zone("example.test", RECORDS)), 12),
        ("x.example.test TXT", |_| {}, 12),
        // The parent's proofs say nothing of what is below its cut.
        ("www.example.test A", |answer| deny(answer, Rcode::NxDomain, tld()), 12),
        ("example.test MX", |answer| deny(answer, Rcode::NoError, tld()), 12),
        // A wildcard's records, for a name that has its own.
        (
            "www.example.test TXT",
            |answer| {
                answer.sections[0] = vec![Set {
                    owner: Name::parse("www.example.test").unwrap(),
                    ..from_zone("*.example.test", Rtype::TXT)
                }]
            },
            12,
        ),
    ];
    for (question, forge, code) in forgeries {
        let world = signed("");
        world.serve(LEAF, Signer::new(3).zone("example.test", RECORDS));
        world.script(LEAF, move |asked: &Asked, answer| {
            if format!("{} {}", asked.name, asked.rtype) == question {
                forge(answer)
            }
        });
        assert_eq!(world.ask(question).await, format!("SERVFAIL ede={code}"), "{question}");
        let unchecked = world.message(&format!("{question} +do +cd")).await.unwrap();
        assert!(!unchecked.authentic_data && unchecked.answers.len() + unchecked.authorities.len() > 0);
    }
}

#[tokio::test(start_paused = true)]
async fn no_ds_is_asked_of_an_unsigned_zone_and_its_dname_cannot_hide_an_anchor() {
    let world = signed("");
    world.add("1.0.0.4", "lb.plain.test NS ns.lb.plain.test | ns.lb.plain.test A 1.0.0.5");
    world.serve("1.0.0.5", zone("lb.plain.test", "lb.plain.test A 9.0.0.5"));
    assert_eq!(world.ask("lb.plain.test").await, "9.0.0.5");
    assert!(world.sent().iter().all(|line| !line.ends_with("DS")));

    let anchors = format!("{}\n{}", Signer::new(1).record("."), Signer::new(5).record("island.plain.test"));
    world.engine.reload(rules("trust_anchor = 'anchors'", &[("anchors", &anchors)]));
    world.add("1.0.0.4", "plain.test DNAME example.test");
    assert_eq!(world.ask("www.island.plain.test").await, "SERVFAIL ede=9");
}

#[tokio::test(start_paused = true)]
async fn a_stripped_ds_is_no_proof_of_an_unsigned_zone_but_a_negative_anchor_is() {
    for (config, answer) in [("", "SERVFAIL ede=12"), ("[resolver.zone.'example.test']\nvalidate = false", "6.6.6.6")] {
        let world = signed(config);
        world.serve(TLD, tld().into_iter().filter(|set| set.rtype != Rtype::DS).collect());
        world.serve(LEAF, zone("example.test", "www.example.test A 6.6.6.6"));
        assert_eq!(world.ask(WWW).await, answer);
    }
}

#[tokio::test(start_paused = true)]
async fn one_bad_server_does_not_spoil_a_zone_and_many_signatures_are_not_all_checked() {
    let world = signed("");
    let mut tld = tld();
    tld.iter_mut().find(|set| set.owner.to_string() == "ns.example.test").unwrap().data.push(vec![1, 0, 0, 5]);
    world.serve(TLD, tld);
    world.serve("1.0.0.5", zone("example.test", "www.example.test A 6.6.6.6"));
    world.script(LEAF, |_, answer| answer.delay *= 8);
    for n in 0..10 {
        assert_eq!(world.ask(&format!("{n}.example.test +do")).await, "NXDOMAIN ad");
    }
    assert!(!world.sent_to("1.0.0.5").is_empty());

    let world = signed("");
    world.script(LEAF, |asked, answer| {
        if let (Rtype::A, [set]) = (asked.rtype, &mut answer.sections[0][..]) {
            let good = set.signatures.remove(0);
            set.signatures =
                (1..=9).map(|n| [&good[..good.len() - 40], &[n; 40]].concat()).chain([good.clone()]).collect();
        }
    });
    assert_eq!(world.ask(WWW).await, "SERVFAIL ede=6");
}

#[tokio::test(start_paused = true)]
async fn a_new_root_key_is_trusted_after_thirty_days_and_a_revoked_one_never_again() {
    let mut world = signed("stale = '0s'");
    let folder = tempfile::tempdir().unwrap();
    let restart = |world: &mut World| {
        world.engine =
            Engine::new("node", anchored("stale = '0s'"), Anchors::open(folder.path()).unwrap(), world.servers.clone());
        tokio::spawn(world.engine.clone().keep_anchors())
    };
    let is_believed = async |world: &World, signer: u8, other: &Signer| {
        let mut root = Signer::new(signer).zone(".", &format!("{IN_ROOT} | {}", other.record(".")));
        (other.flags != 257).then(|| other.sign(&mut root[1], "."));
        world.serve(ROOT, root);
        world.advance(400).await;
        world.ask("absent +do").await == "NXDOMAIN ad"
    };
    let keeping = restart(&mut world);
    let [old, new] = [1, 7].map(Signer::new);
    assert!(is_believed(&world, 1, &new).await);
    world.advance(29 * 86_400).await;
    assert!(!is_believed(&world, 7, &old).await && is_believed(&world, 1, &new).await);
    world.advance(2 * 86_400).await;
    assert!(is_believed(&world, 7, &old).await);

    let mut revoked = Signer::new(1);
    revoked.flags |= 128;
    assert!(is_believed(&world, 7, &revoked).await);
    world.advance(1).await;
    keeping.abort();
    restart(&mut world);
    assert!(!is_believed(&world, 1, &new).await && is_believed(&world, 7, &old).await);

    // So says the file that an earlier release wrote at this point.
    let earlier = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../tests/stored/1-measured/data/anchors.json");
    std::fs::copy(earlier, folder.path().join("anchors.json")).unwrap();
    restart(&mut world);
    assert!(!is_believed(&world, 1, &new).await && is_believed(&world, 7, &old).await);

    std::fs::write(folder.path().join("anchors.json"), "{\"version\": 2}").unwrap();
    assert!(Anchors::open(folder.path()).err().unwrap().to_string().contains("use a newer release"));
}
