//! The hand-written reader and writer, held against a library's.

use hickory_proto::op::{Edns, Message, Query as Question};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsOption};
use hickory_proto::rr::{self, RData, RecordType};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use wire::name::{self, NameError};
use wire::{Fault, Header, Name, Owner, Query, Rcode, Reply, Rtype, Section};

fn parse(bytes: &[u8]) -> Query<'_> {
    Query::parse(Header::parse(bytes).unwrap(), bytes)
}

fn wire_name(text: &str) -> Vec<u8> {
    let mut wire = Vec::new();
    name::parse_into(text.as_bytes(), name::ROOT, &mut wire).unwrap();
    wire
}

fn message(name: &str) -> Message {
    let mut message = Message::query();
    message.add_query(Question::query(rr::Name::from_ascii(name).unwrap(), RecordType::NS));
    message
}

fn with_subnet(data: &[u8]) -> Vec<u8> {
    let mut bytes = message("a.").to_vec().unwrap();
    bytes[11] = 1;
    bytes.extend([0, 0, 41, 4, 0, 0, 0, 0, 0, 0, data.len() as u8 + 4, 0, 8, 0, data.len() as u8]);
    bytes.extend(data);
    bytes
}

#[test]
fn a_client_subnet_must_be_exactly_as_long_as_it_says() {
    for good in [&[0, 1, 24, 0, 10, 1, 2][..], &[0, 1, 0, 0], &[0, 0, 0, 0], &[0, 2, 9, 0, 0x20, 0x80]] {
        assert_eq!(parse(&with_subnet(good)).fault, None, "{good:?}");
    }
    let bad: [&[u8]; 6] = [
        &[0, 1, 24, 0, 10, 1],
        &[0, 1, 8, 0, 10, 0],
        &[0, 1, 7, 0, 11],
        &[0, 1, 33, 0, 1, 1, 1, 1, 0],
        &[0, 3, 0, 0],
        &[0, 1],
    ];
    for bad in bad {
        assert_eq!(parse(&with_subnet(bad)).fault, Some(Fault::Subnet), "{bad:?}");
    }
}

#[test]
fn names_have_limits() {
    assert_eq!(Name::parse("a..b"), Err(NameError::EmptyLabel));
    assert_eq!(Name::parse(&"a".repeat(64)), Err(NameError::LongLabel));
    assert_eq!(Name::parse(&"a.".repeat(128)), Err(NameError::LongName));
    assert_eq!(Name::parse(&"a.".repeat(127)).unwrap().wire().len(), 255);
    assert_eq!(Name::parse("a\\256"), Err(NameError::BadEscape));
}

const NAME: &str = "([abAB]{1,2}\\.){1,5}";

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_name_prints_reversibly(labels in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..9), 0..5)) {
        let wire: Vec<u8> = labels.iter().flat_map(|label| [&[label.len() as u8], &label[..]].concat()).chain([0]).collect();
        let name = Name::from_wire(&wire);
        prop_assert!(name.to_string().bytes().all(|byte| byte.is_ascii_graphic()));
        prop_assert_eq!(Name::parse(&name.to_string()).unwrap(), name);
    }

    #[test]
    fn a_librarys_query_is_read_as_it_was_written(name in NAME, address: u32, len in 1u8..=32, size in 512u16..) {
        let address = std::net::Ipv4Addr::from_bits(address >> (32 - len) << (32 - len));
        let mut edns = Edns::new();
        edns.set_max_payload(size).options_mut().insert(EdnsOption::Subnet(ClientSubnet::new(address.into(), len, 0)));
        let bytes = message(&name).set_edns(edns).to_vec().unwrap();
        let query = parse(&bytes);
        prop_assert_eq!((query.fault, query.name, query.rtype), (None, &wire_name(&name)[..], Rtype::NS));
        let subnet = wire::ClientSubnet { address: Some(address.into()), source_len: len };
        prop_assert_eq!(query.edns.map(|edns| (edns.udp_len, edns.subnet)), Some((size, Some(subnet))));
    }

    #[test]
    fn compressed_names_come_back_whole_and_in_their_case(
        asked in NAME,
        records in prop::collection::vec((NAME, NAME), 0..90),
        limit in 512usize..2000,
    ) {
        let bytes = message(&asked).to_vec().unwrap();
        let mut out = vec![0; limit];
        let mut reply = Reply::new(&parse(&bytes), b"", &mut out);
        let mut written = records;
        written.retain(|(owner, target)| {
            reply.records(Section::Answer, Owner::Name(&wire_name(owner)), Rtype::NS, 9, [&wire_name(target)[..]]).is_ok()
        });
        let len = reply.finish(Rcode::NoError, 0);
        let read = Message::from_vec(&out[..len]).unwrap().answers.into_iter().map(|record| match record.data {
            RData::NS(target) => (record.name.to_ascii(), target.0.to_ascii()),
            other => panic!("{other:?}"),
        });
        prop_assert_eq!(read.collect::<Vec<_>>(), written);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_response_is_read_as_a_library_wrote_it_and_damage_is_no_panic(hosts in prop::collection::vec("[a-cA-C]{1,2}(\\.[ab]){0,3}", 1..12), damage: (usize, u8)) {
let mut message = Message::query();
let name = |text: &str| rr::Name::from_ascii(format!("{text}.test.")).unwrap();
        message.add_answers(hosts.iter().map(|host| rr::Record::from_rdata(name("a"), 60, RData::MX(rr::rdata::MX::new(7, name(host))))));
        let mut bytes = message.to_vec().unwrap();
        let response = wire::Response::parse(&bytes).unwrap();
        let mut expected = Vec::new();
        for data in hosts.iter().map(|host| [&[0, 7][..], &wire_name(&format!("{host}.test"))].concat()) {
            expected.extend((!expected.contains(&data)).then_some(data));
        }
        prop_assert_eq!(&response.sets(Section::Answer)[0].data, &expected);

        let at = damage.0 % bytes.len();
        bytes[at] = damage.1;
        for set in wire::Response::parse(&bytes).iter().flat_map(|response| response.sets(Section::Answer)) {
            prop_assert!(set.data.iter().all(|data| wire::names_in(set.rtype, data).is_some()));
        }
    }
}
