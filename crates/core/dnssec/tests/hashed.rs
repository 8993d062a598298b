//! Proofs from the example zone of RFC 5155, appendix A, and claims that it must not prove.

use dnssec::{Claim, Flaw, Proof, prove};
use wire::{Name, Rtype, Set};

type Hashed = (&'static str, &'static [Rtype]);

/// Each name's hash, with the salt aabbccdd and 12 iterations, and its types below 48.
const CHAIN: [Hashed; 12] = [
    ("0p9mhaveqvm6t7vbl5lop2u3t2rp3tom", &[Rtype::NS, Rtype::SOA, Rtype::MX]), // example
    ("2t7b4g4vsa5smi47k61mv5bv1a22bojr", &[Rtype::A]),                         // ns1
    ("2vptu5timamqttgl4luu9kg21e0aor3s", &[Rtype::MX]),                        // x.y.w
    ("35mthgpgcu1qg68fab165klnsnk3dpvl", &[Rtype::NS, Rtype::DS]),             // a
    ("b4um86eghhds6nea196smvmlo4ors995", &[Rtype::MX]),                        // x.w
    ("gjeqe526plbf1g8mklp59enfd789njgi", &[Rtype::A, Rtype::AAAA]),            // ai
    ("ji6neoaepv8b5o6k4ev33abha8ht9fgc", &[]),                                 // y.w
    ("k8udemvp1j2f7eg6jebps17vp3n8i58h", &[]),                                 // w
    ("kohar7mbb8dc2ce8a9qvl8hon4k53uhi", &[Rtype::A]),
    ("q04jkcevqvmu85r014c7dkba38o0ji5r", &[Rtype::A]),  // ns2
    ("r53bq7cc2uvmubfu5ocmm6pers9tk9en", &[Rtype::MX]), // *.w
    ("t644ebqk9bibcna874givr6joj62mlhv", &[Rtype::A]),  // xx
];

fn chain(opts_out: bool, iterations: u8) -> Vec<Set> {
    let set = |((own, types), (next, _)): (&Hashed, &Hashed)| {
        let mut bits = [0; 6];
        types.iter().for_each(|rtype| bits[usize::from(rtype.0 / 8)] |= 0x80 >> (rtype.0 % 8));
        let next = data_encoding::BASE32_DNSSEC.decode(next.as_bytes()).unwrap();
        let data =
            [&[1, opts_out.into(), 0, iterations, 4, 0xaa, 0xbb, 0xcc, 0xdd, 20][..], &next, &[0, 6], &bits].concat();
        Set {
            owner: Name::parse(&format!("{own}.example")).unwrap(),
            rtype: Rtype::NSEC3,
            ttl: 1,
            data: vec![data],
            signatures: vec![],
        }
    };
    CHAIN.iter().zip(CHAIN.iter().cycle().skip(1)).map(set).collect()
}

fn proof(name: &str, claim: Claim, sets: &[Set]) -> Result<Proof, Flaw> {
    prove(claim, Name::parse(name).unwrap().wire(), b"\x07example\0", sets)
}

#[test]
fn only_what_is_true_is_proven() {
    let no = Claim::NoData;
    for (name, claim, is_true) in [
        ("a.c.x.w.example", Claim::NoName, true),
        ("ns1.example", no(Rtype::MX), true),
        ("y.w.example", no(Rtype::A), true),
        ("a.z.w.example", Claim::Wildcard(2), true),
        ("a.z.w.example", no(Rtype::AAAA), true),
        ("ns1.example", Claim::NoName, false),
        ("ns1.example", no(Rtype::A), false),
        // The wildcard stands for these.
        ("z.w.example", Claim::NoName, false),
        ("z.w.example", no(Rtype::MX), false),
        ("x.w.example", Claim::Wildcard(2), false),
        // These are the child's, or the parent's, to deny.
        ("www.a.example", Claim::NoName, false),
        ("a.example", no(Rtype::A), false),
        ("a.example", no(Rtype::DS), false),
        ("example", no(Rtype::DS), false),
        ("c.example", no(Rtype::DS), false),
        ("other", Claim::NoName, false),
    ] {
        assert_eq!(
            proof(name, claim, &chain(false, 12)),
            if is_true { Ok(Proof::Secure) } else { Err(Flaw::NoProof) },
            "{name} {claim:?}"
        );
    }
}

#[test]
fn each_of_three_records_is_needed_and_opting_out_or_dear_hashes_make_it_insecure() {
    let without = |at| [&chain(false, 12)[..at], &chain(false, 12)[at + 1..]].concat();
    let needed: Vec<usize> =
        (0..CHAIN.len()).filter(|at| proof("a.c.x.w.example", Claim::NoName, &without(*at)).is_err()).collect();
    assert_eq!(needed, [0, 3, 4]);
    assert_eq!(proof("c.example", Claim::NoData(Rtype::DS), &chain(true, 12)), Ok(Proof::Insecure));
    assert_eq!(proof("a.example", Claim::NoData(Rtype::DS), &chain(true, 12)), Err(Flaw::NoProof));
    assert_eq!(proof("ns1.example", Claim::NoName, &chain(false, 151)), Ok(Proof::Insecure));
}
