use hickory_proto::op::{Edns, Message, ResponseCode};
use hickory_proto::rr::RecordType::{self, *};
use wire::Transport;

use crate::world::{World, lines, query};

const SOA_LINE: &str = "example.test. SOA ns hostmaster 1 7200 1800 1209600 300";

fn zone(records: &str) -> World {
    World::starting("", records, &[])
}

#[track_caller]
fn assert_negative(reply: &Message, rcode: ResponseCode) {
    assert_eq!((reply.metadata.response_code, reply.metadata.authoritative, reply.answers.len()), (rcode, true, 0));
    assert_eq!((lines(&reply.authorities), reply.authorities[0].ttl), (vec![SOA_LINE.into()], 300));
}

#[test]
fn a_name_matches_in_any_case_and_comes_back_in_that_case() {
    let reply = zone("www CNAME Web\nweb A 10.0.0.1").ask("wWw.ExAmPlE.TeSt.", A);
    assert_eq!(reply.queries[0].name().to_ascii(), "wWw.ExAmPlE.TeSt.");
    assert_eq!(
        reply.answers.iter().map(|record| record.name.to_ascii()).collect::<Vec<_>>(),
        ["wWw.ExAmPlE.TeSt.", "Web.example.test."]
    );
}

#[test]
fn absent_names_absent_types_and_empty_non_terminals_are_told_apart() {
    let mut world = zone("a.b.c A 10.0.0.1");
    assert_negative(&world.ask("x.example.test.", A), ResponseCode::NXDomain);
    assert_negative(&world.ask("a.b.c.example.test.", MX), ResponseCode::NoError);
    assert_negative(&world.ask("b.c.example.test.", A), ResponseCode::NoError);
}

#[test]
fn a_name_outside_the_zones_is_refused() {
    for name in ["example.org.", "test.", ".", "xexample.test."] {
        let reply = zone("").ask(name, A);
        assert_eq!(
            (reply.metadata.response_code, reply.metadata.authoritative),
            (ResponseCode::Refused, false),
            "{name}"
        );
    }
}

#[test]
fn a_wildcard_covers_only_what_has_no_closer_encloser() {
    let mut world = zone("* A 10.0.0.1\nx.ent TXT t");
    assert_eq!(lines(&world.ask("a.b.example.test.", A).answers), ["a.b A 10.0.0.1"]);
    assert_negative(&world.ask("ent.example.test.", A), ResponseCode::NoError);
    assert_negative(&world.ask("y.ent.example.test.", A), ResponseCode::NXDomain);
}

#[test]
fn a_chain_ends_at_data_at_a_missing_name_at_the_zones_edge_or_where_it_loops() {
    let mut world = zone("a CNAME b\nb CNAME ns\ngone CNAME x\nout CNAME example.org.\np CNAME q\nq CNAME p");
    assert_eq!(lines(&world.ask("a.example.test.", A).answers), ["a CNAME b", "b CNAME ns", "ns A 127.0.0.1"]);
    assert_eq!(lines(&world.ask("a.example.test.", CNAME).answers), ["a CNAME b"]);
    assert_eq!(world.ask("gone.example.test.", A).metadata.response_code, ResponseCode::NXDomain);
    assert_eq!(lines(&world.ask("out.example.test.", A).answers), ["out CNAME example.org."]);
    assert_eq!(lines(&world.ask("p.example.test.", A).answers), ["p CNAME q", "q CNAME p"]);
}

#[test]
fn a_dname_makes_a_cname_unless_that_would_be_too_long() {
    let long = "x".repeat(63);
    let mut world = zone(&format!("old DNAME new\na.new A 10.0.0.1\nbig DNAME {long}.{long}.{long}"));
    let reply = world.ask("a.old.example.test.", A);
    assert_eq!(reply.answers[0].record_type(), RecordType::from(39));
    assert_eq!(lines(&reply.answers[1..]), ["a.old CNAME a.new", "a.new A 10.0.0.1"]);
    assert_eq!(world.ask(&format!("{long}.big.example.test."), A).metadata.response_code, ResponseCode::YXDomain);
}

#[test]
fn a_delegation_refers_with_glue_and_hides_what_lies_below() {
    let mut world = zone("sub NS ns.sub\nsub NS ns\nns.sub A 10.0.0.1\nhidden.sub TXT t");
    for (name, rtype) in [("sub", NS), ("ns.sub", A), ("hidden.sub", TXT), ("x.y.sub", DS)] {
        let reply = world.ask(&format!("{name}.example.test."), rtype);
        assert!(!reply.metadata.authoritative && reply.answers.is_empty());
        assert_eq!(lines(&reply.authorities), ["sub NS ns.sub", "sub NS ns"]);
        assert_eq!(lines(&reply.additionals), ["ns.sub A 10.0.0.1", "ns A 127.0.0.1"]);
    }
}

#[test]
fn the_parent_answers_for_ds_where_both_zones_are_served() {
    let mut world = World::starting("[zone.'sub.example.test']\nfile = 'child'", "sub NS ns\nsub DS 1 13 2 abcd", &[]);
    assert_eq!(world.ask("sub.example.test.", DS).answers.len(), 1);
    assert_eq!(lines(&world.ask("sub.example.test.", NS).answers), ["sub NS ns.sub"]);
}

#[test]
fn any_gets_one_record_set() {
    let reply = zone("a A 10.0.0.1\na A 10.0.0.2\na TXT t\na MX 1 ns").ask("a.example.test.", ANY);
    assert_eq!(lines(&reply.answers), ["a A 10.0.0.1", "a A 10.0.0.2"]);
}

#[test]
fn a_referral_whose_needed_glue_does_not_fit_is_truncated_and_keeps_its_opt() {
    let servers = |cut| format!("$GENERATE 1-12 {cut} NS ns$.sub\n");
    let mut world = zone(&(servers("sub") + &servers("sibling") + "$GENERATE 1-12 ns$.sub AAAA 2001:db8::$"));
    let mut ask = |name, size| world.send(query(name, A).set_edns(Edns::new().set_max_payload(size).clone()));
    let small = ask("x.sub.example.test.", 512);
    assert!(small.metadata.truncation && small.edns.is_some());
    let large = ask("x.sub.example.test.", 1232);
    assert!(!large.metadata.truncation && large.additionals.len() == 12);
    let optional = ask("x.sibling.example.test.", 512);
    assert!(!optional.metadata.truncation && (1..12).contains(&optional.additionals.len()));
}

#[test]
fn an_answer_too_large_for_udp_comes_whole_over_tcp() {
    let mut world = zone("$GENERATE 1-200 big A 10.0.0.$");
    let mut query = query("big.example.test.", A);
    query.set_edns(Edns::new().set_max_payload(4096).clone());
    assert!(world.send(&query).metadata.truncation);
    let whole = Message::from_vec(&world.send_bytes(&query.to_vec().unwrap(), Transport::Tcp).unwrap()).unwrap();
    assert_eq!((whole.metadata.truncation, whole.answers.len()), (false, 200));
}
