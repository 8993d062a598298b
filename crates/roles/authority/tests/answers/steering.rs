use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType::*;
use steer::StepName;
use wire::Rtype;

use crate::world::{WWW, World, from, lines, query};

/// Checks run every 5 s, and a server falls after three and rises after two.
fn plan(keys: &str, servers: &str) -> String {
    format!(
        "[site.fra]\n[site.nyc]\n[site.dear]\ncost = 50
        [class.office]\nnetworks = ['10.1.0.0/16', '2001:db8:1::/48']\nprefer = ['fra', 'nyc']
        [class.lab]\nnetworks = ['10.1.9.0/24']\nlatency = {{ fra = '30ms', nyc = '19ms', dear = '1ms' }}
        [class.half]\nnetworks = ['10.3.0.0/16']\nlatency = {{ nyc = '300ms' }}
        [service.'www.example.test']\ncheck = {{ kind = 'tcp', port = 80 }}\n{keys}
        [service.'www.example.test'.server]\n{servers}"
    )
}

const FAILOVER: &str = "main = { address = '192.0.2.1' }\nspare = { address = '192.0.2.99', tier = 2 }";
const THREE_SITES: &str =
    "fra-a = { address = '192.0.2.1', site = 'fra' }\nfra-b = { address = '192.0.2.2', site = 'fra' }
    nyc-a = { address = '192.0.2.3', site = 'nyc' }\ndear-a = { address = '192.0.2.4', site = 'dear' }";

/// Within six standard deviations of 2,000 draws.
#[track_caller]
fn assert_share(count: u32, share: f64) {
    assert!(
        (f64::from(count) - 2000.0 * share).abs() < 6.0 * (2000.0 * share * (1.0 - share)).sqrt(),
        "{count} for {share}"
    );
}

#[test]
fn third_failed_check_reveals_the_spare_and_second_pass_hides_it() {
    let mut world = World::with(&plan("", FAILOVER));
    world.unplug("192.0.2.1");
    world.advance(10);
    assert_eq!(world.www(), ["192.0.2.1"]);
    world.advance(5);
    assert_eq!(world.www(), ["192.0.2.99"]);
    world.plug_in("192.0.2.1");
    world.advance(5);
    assert_eq!(world.www(), ["192.0.2.99"]);
    world.advance(5);
    assert_eq!(world.www(), ["192.0.2.1"]);
}

#[test]
fn a_server_must_pass_all_of_its_checks() {
    let plan = plan("", FAILOVER)
        .replace("{ kind = 'tcp', port = 80 }", "[{ kind = 'tcp', port = 80 }, { kind = 'tcp', port = 81 }]");
    assert_eq!(World::starting(&plan, "", &["tcp://192.0.2.1:81"]).www(), ["192.0.2.99"]);
}

#[test]
fn answers_follow_the_weights() {
    let servers = "a = { address = '192.0.2.1', weight = 7 }\nb = { address = '192.0.2.2', weight = 2, site = 'fra' }\nc = { address = '192.0.2.3' }";
    let tally = World::with(&plan("", servers)).tally(&query(WWW, A));
    [("192.0.2.1", 0.7), ("192.0.2.2", 0.2), ("192.0.2.3", 0.1)]
        .iter()
        .for_each(|(address, share)| assert_share(tally[*address], *share));
}

#[test]
fn several_answers_are_drawn_without_replacement() {
    let servers = "a = { address = '192.0.2.1' }\nb = { address = '192.0.2.2', weight = 2 }\nc = { address = '192.0.2.3', site = 'fra' }";
    let tally = World::with(&plan("answers = 2", servers)).tally(&query(WWW, A));
    assert_eq!(tally.len(), 3);
    assert_share(tally["192.0.2.1 192.0.2.3"], 1.0 / 6.0);
    let twins = "a.address = '192.0.2.1'\nb.address = '192.0.2.1'\nc.address = '192.0.2.2'";
    assert_eq!(World::with(&plan("answers = 8", twins)).www(), ["192.0.2.1 192.0.2.2"]);
}

#[test]
fn a_preferred_site_with_two_equal_servers_gives_one_address_about_half_each() {
    let tally = World::with(&plan("", THREE_SITES)).tally(&from("10.1.2.0/24", query(WWW, A)));
    assert_eq!(tally.keys().collect::<Vec<_>>(), ["192.0.2.1", "192.0.2.2"]);
    assert_share(tally["192.0.2.1"], 0.5);
}

#[test]
fn a_class_falls_back_along_its_list_and_then_to_the_score() {
    let mut world = World::starting(&plan("", THREE_SITES), "", &["192.0.2.1", "192.0.2.2"]);
    assert_eq!(world.www_from("2001:db8:1:100::/56"), ["192.0.2.3"]);
    world.unplug("192.0.2.3");
    world.advance(15);
    assert_eq!(world.www_from("2001:db8:1:100::/56"), ["192.0.2.4"]);
}

#[test]
fn the_score_adds_latency_and_cost_and_keeps_what_is_within_tolerance() {
    let from_lab = |score| World::with(&plan(score, THREE_SITES)).www_from("10.1.9.0/24");
    assert_eq!(from_lab(""), ["192.0.2.3"]);
    assert_eq!(from_lab("score.tolerance = '11ms'"), ["192.0.2.1", "192.0.2.2", "192.0.2.3"]);
    assert_eq!(from_lab("score.cost = 0"), ["192.0.2.4"]);
    assert_eq!(from_lab("score.latency = 10"), ["192.0.2.4"]);
}

#[test]
fn unknown_latency_is_never_zero_and_never_stops_an_answer() {
    let mut world = World::with(&plan("", THREE_SITES));
    assert_eq!(world.www_from("10.3.0.0/24"), ["192.0.2.3"]);
    assert_eq!(world.www_from("203.0.113.0/24"), ["192.0.2.1", "192.0.2.2", "192.0.2.3"]);
}

#[test]
fn the_next_tier_joins_below_min_up() {
    let servers = "a = { address = '192.0.2.1', weight = 2 }\nb.address = '192.0.2.2'\nc.address = '192.0.2.3'
        d = { address = '192.0.2.4', tier = 5 }\ne = { address = '192.0.2.5', tier = 9 }";
    let without = |dead: &[&str]| World::starting(&plan("min_up = 0.5\nanswers = 9", servers), "", dead).www();
    assert_eq!(without(&["192.0.2.1"]), ["192.0.2.2 192.0.2.3"]);
    assert_eq!(without(&["192.0.2.1", "192.0.2.2"]), ["192.0.2.3 192.0.2.4"]);
    assert_eq!(without(&["192.0.2.1", "192.0.2.2", "192.0.2.4"]), ["192.0.2.3 192.0.2.5"]);
}

#[test]
fn a_spare_stays_hidden_in_the_other_family_too() {
    let plan = plan("", "main.address = '192.0.2.1'\nspare = { address = '2001:db8::99', tier = 2 }");
    assert_eq!(World::with(&plan).answers(&query(WWW, AAAA)), [""]);
    assert_eq!(World::starting(&plan, "", &["192.0.2.1"]).answers(&query(WWW, AAAA)), ["2001:db8::99"]);
}

#[test]
fn with_every_server_down_answers_are_as_with_all_up_or_else_empty() {
    let servers = format!("{THREE_SITES}\nspare = {{ address = '192.0.2.9', tier = 2 }}");
    let all = [1, 2, 3, 4, 9].map(|n| format!("192.0.2.{n}"));
    let down = |keys| World::starting(&plan(keys, &servers), "", &all.each_ref().map(String::as_str));
    for client in ["10.1.2.0/24", "10.1.9.0/24", "203.0.113.0/24"] {
        assert_eq!(down("").www_from(client), World::with(&plan("", &servers)).www_from(client));
    }
    assert_eq!(down("all_down = 'empty'").www(), [""]);
    let mut world = down("");
    world.set_drained("site fra", true).unwrap();
    assert_eq!(world.www_from("10.1.2.0/24"), ["192.0.2.3"]);
}

#[test]
fn a_service_with_only_ipv4_servers_answers_aaaa_with_nothing_and_the_soa() {
    let reply = World::with(&plan("", FAILOVER)).ask(WWW, AAAA);
    assert_eq!(
        (reply.metadata.response_code, reply.answers.len(), reply.authorities[0].record_type()),
        (ResponseCode::NoError, 0, SOA)
    );
}

#[test]
fn a_service_at_the_apex_leaves_soa_and_ns_in_place() {
    let mut world = World::with("[service.'example.test']\nttl = '1m'\nserver.a.address = '192.0.2.1'");
    assert_eq!(world.ask("example.test.", A).answers[0].to_string(), "example.test. 60 IN A 192.0.2.1");
    assert_eq!([SOA, NS].map(|rtype| world.ask("example.test.", rtype).answers[0].record_type()), [SOA, NS]);
}

#[test]
fn a_wildcard_service_yields_to_names_that_exist() {
    let mut world =
        World::starting("[service.'*.app.example.test']\nserver.a.address = '192.0.2.1'", "own.app TXT t", &[]);
    assert_eq!(lines(&world.ask("x.y.app.example.test.", A).answers), ["x.y.app A 192.0.2.1"]);
    for name in ["own.app.example.test.", "app.example.test."] {
        let reply = world.ask(name, A);
        assert_eq!((reply.metadata.response_code, reply.answers.len()), (ResponseCode::NoError, 0));
    }
}

#[test]
fn a_cname_service_answers_every_type_and_leads_on_to_other_services() {
    let plan = plan("", FAILOVER) + "\n[service.'go.example.test']\nserver.a.cname = 'www.example.test'";
    let mut world = World::starting(&plan, "shop CNAME go", &[]);
    assert_eq!(
        lines(&world.ask("shop.example.test.", A).answers),
        ["shop CNAME go", "go CNAME www", "www A 192.0.2.1"]
    );
    assert_eq!(lines(&world.ask("go.example.test.", MX).answers), ["go CNAME www"]);
    let explanation = world.steering.explain("shop.example.test", world.source, None, Rtype::A).unwrap();
    assert_eq!(
        (&*explanation.service, explanation.then.unwrap().answer),
        ("go.example.test", vec!["192.0.2.1".into()])
    );
}

#[test]
fn explain_says_at_which_step_and_why_each_loser_lost() {
    let servers = format!("{THREE_SITES}\nspare = {{ address = '192.0.2.9', tier = 2 }}\nsix.address = '::1'");
    let world = World::starting(&plan("", &servers), "", &["192.0.2.2"]);
    let explanation = world.steering.explain(WWW, [10, 1, 9, 1].into(), None, Rtype::A).unwrap();
    let verdicts: Vec<_> = explanation
        .servers
        .iter()
        .map(|v| (v.lost_at, v.reason.as_deref().unwrap_or(""), v.score.map(|s| s.total)))
        .collect();
    let expected = [
        (Some(StepName::Score), "11.0 ms behind the best, and the tolerance is 10 ms", Some(30.0)),
        (Some(StepName::Eligible), "failing tcp://192.0.2.2:80: unplugged", None),
        (None, "", Some(19.0)),
        (Some(StepName::Score), "32.0 ms behind the best, and the tolerance is 10 ms", Some(51.0)),
        (Some(StepName::Tier), "tier 2 is not needed", None),
        (Some(StepName::Tier), "it has no A record to give", None),
    ];
    assert_eq!((&verdicts[..], explanation.class.as_deref(), explanation.scope), (&expected[..], Some("lab"), 24));
}

#[test]
fn a_drain_can_be_narrowed_to_one_service_and_lifted_for_one() {
    let mut world = World::with(&format!("{}\n[service.'api.example.test'.server]\n{FAILOVER}", plan("", FAILOVER)));
    let both = |world: &mut World| [world.www(), world.answers(&query("api.example.test.", A))].concat();
    world.set_drained("server main api.example.test", true).unwrap();
    assert_eq!(both(&mut world), ["192.0.2.1", "192.0.2.99"]);
    world.set_drained("server main", true).unwrap();
    world.set_drained("server main api.example.test", false).unwrap();
    assert_eq!(both(&mut world), ["192.0.2.99", "192.0.2.1"]);
    assert_eq!(
        world.set_drained("server spare", true).unwrap(),
        ["service `www.example.test` has no server left, so its answers are empty"]
    );
    world.set_drained("server main", false).unwrap();
    assert_eq!(both(&mut world), ["192.0.2.1", "192.0.2.1"]);
    assert_eq!(world.set_drained("server mian", true).unwrap_err(), "there is no server `mian`; did you mean `main`?");
}

#[test]
fn a_reload_keeps_health_even_where_the_check_is_edited() {
    let mut world = World::starting(&plan("", FAILOVER), "", &["192.0.2.1"]);
    world.plug_in("192.0.2.1");
    for edit in ["port = 80", "port = 80, fall = 9", "port = 8080"] {
        assert!(world.reload(&plan("", FAILOVER).replace("port = 80", edit)));
        assert_eq!(world.www(), ["192.0.2.99"], "{edit}");
    }
    world.advance(10);
    assert_eq!(world.www(), ["192.0.2.1"]);
}

#[test]
fn a_reload_that_adds_a_dead_server_never_gives_it_out() {
    let mut world = World::with(&plan("", "old.address = '192.0.2.1'"));
    world.unplug("192.0.2.3");
    assert!(!world.reload(&plan("", "new.address = '192.0.2.2'\ndead.address = '192.0.2.3'")));
    assert_eq!(world.www(), ["192.0.2.1"]);
    world.advance(5);
    assert_eq!(world.www(), ["192.0.2.2"]);
}

#[test]
fn a_slow_first_check_delays_a_reload_only_so_long_and_its_server_is_held_back() {
    let mut world = World::with(&plan("", FAILOVER));
    assert!(!world.reload(&plan("ttl = 7", &format!("{FAILOVER}\nnew.address = '192.0.2.2'"))));
    world.advance(3);
    assert_eq!((world.ask(WWW, A).answers[0].ttl, world.www()), (7, vec!["192.0.2.1".into()]));
    world.advance(2);
    assert_eq!(world.www(), ["192.0.2.1", "192.0.2.2"]);
}

#[test]
fn an_edited_check_takes_over_its_own_state_and_no_other() {
    let with = |checks: &str, more: &str| plan("", FAILOVER).replace("{ kind = 'tcp', port = 80 }", checks) + more;
    let mut world = World::starting(
        &with("[{ kind = 'tcp', port = 80 }, { kind = 'tcp', port = 81 }]", ""),
        "",
        &["tcp://192.0.2.1:81"],
    );
    world.reload(&with("{ kind = 'tcp', port = 81, every = '6s' }", ""));
    assert_eq!(world.www(), ["192.0.2.99"]);

    let patient =
        "\n[service.'a.example.test']\ncheck = { kind = 'tcp', port = 80, fall = 99 }\nserver.a.address = '192.0.2.1'";
    let mut world = World::with(&(patient.to_owned() + "\n" + &with("{ kind = 'tcp', port = 80 }", "")));
    world.unplug("192.0.2.1");
    world.advance(15);
    world.reload(&with("{ kind = 'tcp', port = 80, fall = 50 }", patient));
    assert_eq!(world.www(), ["192.0.2.99"]);
}

#[test]
fn an_answer_that_is_empty_only_for_now_is_warned_of_and_not_remembered_long() {
    let mut world = World::with(&plan("", "four.address = '192.0.2.1'\nsix.address = '::1'"));
    assert!(world.set_drained("server four", true).unwrap()[0].contains("no A record left"));
    assert_eq!([A, TXT].map(|rtype| world.ask(WWW, rtype).authorities[0].ttl), [30, 300]);
}

#[test]
fn a_drain_that_is_lifted_for_one_service_still_holds_for_a_new_one() {
    let mut world = World::with(&format!("[service.'api.example.test'.server]\n{FAILOVER}"));
    world.set_drained("server main", true).unwrap();
    world.set_drained("server main api.example.test", false).unwrap();
    world.reload(&format!("[service.'www.example.test'.server]\n{FAILOVER}"));
    assert_eq!(world.www(), ["192.0.2.99"]);
}
