//! The tests of RFC 8906, section 8, and malformed messages.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use wire::Transport;

use crate::world::World;

const QR_AA: u16 = 0x8400;
const QUESTION: &[u8] = b"\x07example\x04test\0\0\x06\0\x01";
const UNKNOWN_OPTION: &[u8] = &[0, 100, 0, 0];
/// NSID, a cookie, a client subnet of /0 and EXPIRE.
const DEFINED_OPTIONS: &[u8] = &[0, 3, 0, 0, 0, 10, 0, 8, 1, 2, 3, 4, 5, 6, 7, 8, 0, 8, 0, 4, 0, 1, 0, 0, 0, 9, 0, 0];

fn message(flags: u16, counts: [u16; 4], parts: &[&[u8]]) -> Vec<u8> {
    [0xbeef, flags].into_iter().chain(counts).flat_map(u16::to_be_bytes).chain(parts.concat()).collect()
}

fn opt(extended_rcode: u8, version: u8, flags: u16, options: &[u8]) -> Vec<u8> {
    [&[0, 0, 41, 4, 208, extended_rcode, version][..], &flags.to_be_bytes(), &[0, options.len() as u8], options]
        .concat()
}

fn reply(query: &[u8]) -> Vec<u8> {
    World::with("").send_bytes(query, Transport::Udp).unwrap()
}

/// The flags, and the number of answers.
fn summary(reply: &[u8]) -> (u16, u8) {
    assert_eq!(reply[..2], [0xbe, 0xef]);
    (u16::from_be_bytes([reply[2], reply[3]]), reply[7])
}

#[test]
fn rd_and_cd_are_copied_and_ad_and_z_are_not() {
    for (asked, copied) in [(0, 0), (0x0100, 0x0100), (0x0010, 0x0010), (0x0020, 0), (0x0040, 0)] {
        assert_eq!(summary(&reply(&message(asked, [1, 0, 0, 0], &[QUESTION]))), (QR_AA | copied, 1), "{asked:#x}");
    }
}

#[test]
fn an_unknown_type_has_no_data() {
    assert_eq!(summary(&reply(&message(0, [1, 0, 0, 0], &[b"\x07example\x04test\0\x03\xe8\0\x01"]))), (QR_AA, 0));
}

#[test]
fn an_unknown_opcode_is_not_implemented_even_without_a_question() {
    assert_eq!(reply(&message(15 << 11, [0; 4], &[])), message(0x8000 | 15 << 11 | 4, [0; 4], &[]));
}

#[test]
fn unknown_edns_options_and_flags_are_ignored_and_do_is_copied() {
    for (flags, options, copied) in [(0, &[][..], 0), (0, UNKNOWN_OPTION, 0), (0x40, &[], 0), (0x8000, &[], 0x8000)] {
        let reply = reply(&message(0, [1, 0, 0, 1], &[QUESTION, &opt(0, 0, flags, options)]));
        assert_eq!(summary(&reply), (QR_AA, 1));
        assert!(reply.ends_with(&opt(0, 0, copied, &[])), "{reply:?}");
    }
}

#[test]
fn a_later_edns_version_gets_badvers_with_version_0_and_nothing_else() {
    for (flags, options, copied) in
        [(0, &[][..], 0), (0, UNKNOWN_OPTION, 0), (0x40, &[], 0), (0x8000, DEFINED_OPTIONS, 0x8000)]
    {
        let reply = reply(&message(0, [1, 0, 0, 1], &[QUESTION, &opt(0, 1, flags, options)]));
        assert_eq!(reply, message(0x8000, [1, 0, 0, 1], &[QUESTION, &opt(1, 0, copied, &[])]));
    }
}

#[test]
fn of_several_options_the_client_subnet_and_nsid_come_back() {
    let reply = reply(&message(0, [1, 0, 0, 1], &[QUESTION, &opt(0, 0, 0, DEFINED_OPTIONS)]));
    assert!(reply.ends_with(&opt(0, 0, 0, b"\0\x08\0\x04\0\x01\0\0\0\x03\0\x06node-1")), "{reply:?}");
}

#[test]
fn transfers_and_other_classes_are_refused() {
    for tail in [[0, 252, 0, 1], [0, 251, 0, 1], [0, 16, 0, 3]] {
        assert_eq!(summary(&reply(&message(0, [1, 0, 0, 0], &[b"\x07example\x04test\0", &tail]))), (0x8005, 0));
    }
}

#[test]
fn a_malformed_query_gets_formerr() {
    let plain = opt(0, 0, 0, &[]);
    for query in [
        message(0, [0; 4], &[]),
        message(0, [2, 0, 0, 0], &[QUESTION, QUESTION]),
        message(0, [1, 0, 0, 0], &[&QUESTION[..16]]),
        message(0, [1, 0, 0, 0], &[b"\xc0\x0c\0\x01\0\x01"]),
        message(0, [1, 0, 0, 0], &[&b"\x01a".repeat(128), b"\0\0\x01\0\x01"]),
        message(0, [1, 0, 0, 0], &[QUESTION, b"\0"]),
        message(0, [1, 0, 0, 1], &[QUESTION]),
        message(0, [1, 0, 0, 2], &[QUESTION, &plain, &plain]),
        message(0, [1, 1, 0, 0], &[QUESTION, &plain]),
        message(0, [1, 0, 0, 1], &[QUESTION, &opt(0, 0, 0, &[0, 8, 0, 9])]),
        message(0, [1, 0, 0, 1], &[QUESTION, &opt(0, 0, 0, &[0, 8, 0, 5, 0, 1, 7, 0, 255])]),
    ] {
        assert_eq!(summary(&reply(&query)), (0x8001, 0), "{query:?}");
    }
}

#[test]
fn a_response_or_a_scrap_gets_silence() {
    for query in [message(0x8000, [1, 0, 0, 0], &[QUESTION]), vec![0; 11], vec![]] {
        assert_eq!(World::with("").send_bytes(&query, Transport::Udp), None);
    }
}

#[test]
fn any_damage_to_a_query_gives_silence_or_a_reply_that_a_library_can_read() {
    let plan = "[service.'*.example.test'.server]\na.address = '192.0.2.1'";
    let world =
        std::cell::RefCell::new(World::starting(plan, "d DNAME e\nc CNAME x.d\ns NS ns.s\nns.s A 10.0.0.1", &[]));
    let damage = prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..4);
    let config =
        ProptestConfig { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() };
    proptest!(config, |(label in "[cdsx]", damage in damage, cut in 0usize..400)| {
        let mut query = message(0, [1, 0, 0, 1], &[b"\x01a\x01", label.as_bytes(), QUESTION, &opt(0, 0, 0, DEFINED_OPTIONS)]);
        damage.iter().for_each(|(at, byte)| *at.get_mut(&mut query) = *byte);
        query.truncate(cut);
        match world.borrow_mut().send_bytes(&query, Transport::Udp) {
            None => prop_assert!(query.len() < 12 || query[2] & 0x80 != 0),
            // The library knows only the usual opcodes, and no client subnet of family 0.
            Some(reply) if query[2] & 0x78 != 0 || reply.windows(6).any(|part| part == [0, 8, 0, 4, 0, 0]) => prop_assert_eq!(&reply[..2], &query[..2]),
            Some(reply) => prop_assert!(hickory_proto::op::Message::from_vec(&reply).is_ok(), "{:?}", reply),
        }
    });
}
