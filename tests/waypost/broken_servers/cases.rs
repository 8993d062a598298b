//! The ways in which name servers break the rules, and what a client should get in each.
//!
//! The resolver's own tests run these on a simulated network. The system test runs them on real sockets, beside Unbound
//! and BIND. Case number N has the zone NAME.test, on servers whose addresses end in N.1 and N.2. In a script, `x` is
//! the [`Exchange`]: a query, and the proper reply that the script spoils.

use hickory_proto::op::Message;
use hickory_proto::rr::rdata::opt::EdnsOption;
use wire::{Header, Rcode, Rtype};

use super::script::{Delivery, Exchange};

const RIGHT: &str = "198.18.0.1";
const SECURE: &str = "198.18.0.1 ad";
const FORGED: &str = "198.18.6.6";
/// Nothing listens there.
const DEAD: &str = "127.0.0.99";
/// A record of the parent zone, which no case's server may speak for.
pub const BYSTANDER: &str = "bystander.test. A 198.18.0.1";
pub const SHORT_KEYS_ZONE: &str = include_str!("short-keys.zone");
const SHORT_KEYS_DS: &str = "48209 8 2 2E6362DB41EFD3B0C1134DE76DE2C95D480D0E7A1FE047D6A18FBFB26DCCD38D";
/// DS records that match no key: of a known kind, of an unknown algorithm, and with an unknown digest.
const STALE_DS: &str = "1 13 2 0000000000000000000000000000000000000000000000000000000000000000";
const UNKNOWN_ALGORITHM: &str = "1 100 2 0000000000000000000000000000000000000000000000000000000000000000";
const UNKNOWN_DIGEST: &str = "1 13 100 0000000000000000000000000000000000000000000000000000000000000000";

#[derive(Clone, Copy, PartialEq)]
pub enum Signing {
    Unsigned,
    Signed,
    /// The zone is [`SHORT_KEYS_ZONE`].
    ShortKeys,
}

pub struct Case {
    pub name: &'static str,
    pub script: fn(&mut Exchange),
    pub signing: Signing,
    /// What Waypost must give, as [`outcome`] puts it.
    pub result: &'static str,
    /// What a peer may give in its place, other than SERVFAIL.
    pub peers_may_give: &'static [&'static str],
    question: &'static str,
    servers: u8,
    /// Its server is `ns1.NAME-host`, in a zone that the same machine serves. Only the root has glue for that.
    is_glueless: bool,
    /// The zone has the address of a second server, `ns2`, which its parent does not name.
    has_child_server: bool,
    extra_ds: Option<&'static str>,
    /// The code of the Extended DNS Error and the start of its text, with ZONE for the zone's name.
    blame: Option<&'static str>,
}

/// One server of an unsigned zone, which is asked for the address of `www`.
fn case(name: &'static str, script: fn(&mut Exchange)) -> Case {
    Case {
        name,
        script,
        signing: Signing::Unsigned,
        result: RIGHT,
        peers_may_give: &[],
        question: "www A",
        servers: 1,
        is_glueless: false,
        has_child_server: false,
        extra_ds: None,
        blame: None,
    }
}

impl Case {
    fn asking(self, question: &'static str) -> Self {
        Self { question, ..self }
    }

    fn gives(self, result: &'static str) -> Self {
        Self { result, ..self }
    }

    fn fails(self, blame: &'static str) -> Self {
        Self { result: "SERVFAIL", blame: Some(blame), ..self }
    }

    fn peers_may_give(self, peers_may_give: &'static [&'static str]) -> Self {
        Self { peers_may_give, ..self }
    }

    fn signed(self) -> Self {
        Self { signing: Signing::Signed, result: SECURE, ..self }
    }

    fn with_ds(self, data: &'static str) -> Self {
        Self { extra_ds: Some(data), ..self }
    }

    fn two_servers(self) -> Self {
        Self { servers: 2, ..self }
    }

    fn glueless(self) -> Self {
        Self { is_glueless: true, ..self }
    }

    pub fn zone(&self) -> String {
        format!("{}.test", self.name)
    }

    /// A whole name and a type.
    pub fn question(&self) -> String {
        self.question.replacen(' ', &format!(".{}. ", self.zone()), 1).replace("@.", "")
    }

    /// The records of each zone that the case touches. `network` is the first three numbers of its servers' addresses.
    pub fn records(&self, network: &str) -> Records {
        let zone = self.zone();
        let host_zone = self.is_glueless.then(|| format!("{}-host", self.name));
        let home = host_zone.as_ref().unwrap_or(&zone);
        let numbers = 1..=self.servers;
        let servers = |apex: &str| numbers.clone().map(|n| format!("{apex}. NS ns{n}.{home}.\n")).collect::<String>();
        let addresses: String = numbers.clone().map(|n| format!("ns{n}.{home}. A {network}.{n}\n")).collect();
        let delegation = servers(&zone) + if self.is_glueless { "" } else { &addresses };
        let ds = self.extra_ds.map_or(String::new(), |data| format!("{zone}. DS {data}\n"));
        let child_server = if self.has_child_server { format!("ns2.{zone}. A {network}.2\n") } else { String::new() };
        let data = format!("www.{zone}. A {RIGHT}\na.b.{zone}. A {RIGHT}\nalias.{zone}. CNAME www.{zone}.\n");
        Records {
            own: format!("{delegation}{child_server}{data}"),
            in_parent: delegation + &ds,
            of_host_zone: if self.is_glueless { servers(home) + &addresses } else { String::new() },
            host_zone,
        }
    }

    /// What is wrong with Waypost's reply, if anything.
    pub fn fault_in(&self, reply: &Message) -> Option<String> {
        let error = match reply.edns.as_ref().and_then(|edns| edns.option(15.into())) {
            Some(EdnsOption::Unknown(_, error)) => format!("{} {}", error[1], String::from_utf8_lossy(&error[2..])),
            _ => String::new(),
        };
        let blame = self.blame.unwrap_or_default().replace("ZONE", &self.zone());
        let is_right = outcome(reply) == self.result && error.starts_with(&blame);
        (!is_right).then(|| format!("{}: {} ({error}), and not {} ({blame})", self.name, outcome(reply), self.result))
    }
}

/// Lines of a zone file, with whole names.
pub struct Records {
    pub own: String,
    pub in_parent: String,
    pub host_zone: Option<String>,
    /// These are that zone's delegation in the root too.
    pub of_host_zone: String,
}

/// The addresses or the code, and `ad` if the reply is validated.
pub fn outcome(reply: &Message) -> String {
    let addresses = reply.answers.iter().filter(|record| u16::from(record.record_type()) == Rtype::A.0);
    let addresses: Vec<String> = addresses.map(|record| record.data.to_string()).collect();
    let said = match usize::from(u16::from(reply.response_code)) {
        0 if addresses.is_empty() => "NODATA".into(),
        0 => addresses.join(" "),
        code => Rcode::MNEMONICS[code].into(),
    };
    if reply.authentic_data { format!("{said} ad") } else { said }
}

pub fn all() -> Vec<Case> {
    [glue(), flags(), edns(), messages(), empty_names(), records(), referrals(), keys(), one_bad_server(), blame()]
        .into_iter()
        .flatten()
        .collect()
}

fn is_for_host(x: &Exchange) -> bool {
    x.name.ends_with("-host")
}

fn glue() -> Vec<Case> {
    let cases = [
        case("host-dead", |x| {
            if is_for_host(x) && x.rtype == Rtype::A {
                x.answer = vec![x.record(&format!("{}.", x.name), Rtype::A, DEAD)];
            }
        }),
        case("host-absent", |x| {
            if is_for_host(x) {
                x.empty(Rcode::NxDomain);
            }
        }),
        case("host-empty", |x| {
            if is_for_host(x) {
                x.empty(Rcode::NoError);
            }
        }),
        case("host-refused", |x| {
            if is_for_host(x) {
                x.empty(Rcode::Refused);
            }
        }),
        case("host-alias", |x| {
            if is_for_host(x) && x.name.starts_with("ns1.") {
                let target = x.name.replace("ns1.", "real.") + ".";
                x.answer = vec![x.record(&format!("{}.", x.name), Rtype::CNAME, &target)];
            }
        }),
    ];
    cases.map(Case::glueless).into()
}

fn as_a_cache(x: &mut Exchange) {
    x.flags = Header::RECURSION_AVAILABLE;
}

fn bare_unless_a(x: &mut Exchange) {
    if x.rtype != Rtype::A {
        x.empty(Rcode::NoError);
        x.flags = 0;
    }
}

fn refer_to_root(x: &mut Exchange) {
    x.empty(Rcode::NoError);
    x.authority = vec![x.record(".", Rtype::NS, "ns.root.")];
}

fn flags() -> Vec<Case> {
    vec![
        case("cache", as_a_cache).two_servers(),
        case("cache-deep", as_a_cache).two_servers().asking("a.b A"),
        case("cache-absent", as_a_cache).asking("absent A").gives("NXDOMAIN"),
        case("cache-signed", as_a_cache).signed(),
        case("cache-beside-good", |x| {
            if x.is_first_server {
                as_a_cache(x);
                x.answer = vec![x.record("www", Rtype::A, FORGED)];
            }
        })
        .two_servers()
        .peers_may_give(&[FORGED]),
        case("cache-beside-silent", |x| {
            as_a_cache(x);
            x.delivery = if x.is_first_server { Delivery::Send } else { Delivery::Withhold };
        })
        .two_servers(),
        case("cache-needs-rd", |x| {
            as_a_cache(x);
            if !x.wants_recursion {
                refer_to_root(x);
            }
        })
        .fails("22 no server of ZONE"),
        case("cache-beside-bare", |x| {
            as_a_cache(x);
            if x.is_first_server {
                x.empty(Rcode::NoError);
            }
        })
        .two_servers()
        .peers_may_give(&["NODATA"]),
        case("no-aa", |x| x.flags = 0),
        case("balancer", bare_unless_a).asking("www AAAA").gives("NODATA"),
        case("balancer-absent", |x| {
            x.empty(Rcode::NxDomain);
            x.flags = 0;
        })
        .gives("NXDOMAIN"),
        case("balancer-gives-a", |x| x.answer = vec![x.record("www", Rtype::A, RIGHT)])
            .asking("www AAAA")
            .gives("NODATA"),
        case("bare-beside-good", |x| {
            if x.is_first_server {
                x.empty(Rcode::NoError);
                x.flags = 0;
            }
        })
        .two_servers()
        .peers_may_give(&["NODATA"]),
        case("bare-signed", bare_unless_a).signed().asking("www AAAA").fails(""),
    ]
}

fn reject_edns(x: &mut Exchange, rcode: Rcode, sends_opt: bool) {
    if x.has_edns {
        x.empty(rcode);
        x.flags = 0;
        x.sends_opt = sends_opt;
    }
}

fn drop_edns(x: &mut Exchange) {
    if x.has_edns {
        x.delivery = Delivery::Withhold;
    }
}

fn edns() -> Vec<Case> {
    vec![
        case("formerr", |x| reject_edns(x, Rcode::FormErr, false)),
        case("formerr-opt", |x| reject_edns(x, Rcode::FormErr, true)),
        case("formerr-header", |x| {
            if x.has_edns {
                reject_edns(x, Rcode::FormErr, true);
                x.damage = |message| message.truncate(12);
            }
        }),
        case("notimp", |x| reject_edns(x, Rcode::NotImp, false)),
        case("notimp-opt", |x| reject_edns(x, Rcode::NotImp, true)),
        case("servfail", |x| reject_edns(x, Rcode::ServFail, false)),
        case("refused", |x| reject_edns(x, Rcode::Refused, false)).fails("22 no server of ZONE"),
        case("badvers", |x| reject_edns(x, Rcode::BadVers, true)).peers_may_give(&["NODATA"]),
        case("edns-ignored", |x| x.sends_opt = false),
        // Since the DNS flag day of 2019, no resolver takes silence to mean that a server lacks EDNS.
        case("edns-dropped", drop_edns).fails("22 no server of ZONE"),
        case("edns-signed", |x| reject_edns(x, Rcode::FormErr, true)).signed().fails(""),
    ]
}

fn truncate_udp(x: &mut Exchange) {
    if !x.is_tcp {
        x.flags |= Header::TRUNCATED;
    }
}

fn cut_udp(x: &mut Exchange) {
    if !x.is_tcp {
        x.sends_opt = false;
        x.damage = |message| message.truncate(message.len() - 3);
    }
}

fn close_tcp(x: &mut Exchange) {
    truncate_udp(x);
    x.delivery = if x.is_tcp { Delivery::Close } else { Delivery::Send };
}

fn messages() -> Vec<Case> {
    vec![
        case("tc-no-question", |x| {
            if !x.is_tcp {
                truncate_udp(x);
                x.empty(Rcode::NoError);
                x.sends_question = false;
            }
        }),
        case("tc-header", |x| {
            if !x.is_tcp {
                truncate_udp(x);
                x.damage = |message| message.truncate(12);
            }
        }),
        case("tc-cut", |x| {
            truncate_udp(x);
            cut_udp(x);
        }),
        case("cut-without-tc", cut_udp),
        case("tc-over-tcp", |x| x.flags |= Header::TRUNCATED).fails("22 no server of ZONE"),
        case("tcp-closed", close_tcp).fails("22 no server of ZONE"),
        case("tcp-closed-beside-good", |x| {
            if x.is_first_server {
                close_tcp(x);
            }
        })
        .two_servers(),
        case("trailing-bytes", |x| x.damage = |message| message.extend([0xde, 0xad, 0, 0])),
        case("opt-missing", |x| {
            if x.has_edns {
                x.damage = |message| message.truncate(message.len() - 11);
            }
        }),
        case("capitals", |x| {
            x.damage = |message| {
                for at in 0..message.len() - 4 {
                    if message[at..].starts_with(b"\x03www") {
                        message[at..at + 4].make_ascii_uppercase();
                    }
                }
            }
        })
        .signed(),
        case("answer-no-question", |x| x.sends_question = false).fails("22 no server of ZONE"),
        case("silent", |x| x.delivery = Delivery::Withhold).fails("22 no server of ZONE"),
    ]
}

/// `b` has no records, but a name below it. Only a resolver that minimises its questions asks about it.
fn empty_names() -> Vec<Case> {
    fn on_empty_name(x: &mut Exchange, spoil: fn(&mut Exchange)) {
        if x.name == "b" {
            spoil(x);
        }
    }
    let cases = [
        case("empty-nxdomain", |x| on_empty_name(x, |x| x.rcode = Rcode::NxDomain as u16)),
        case("empty-refused", |x| on_empty_name(x, |x| x.empty(Rcode::Refused))),
        case("empty-servfail", |x| on_empty_name(x, |x| x.empty(Rcode::ServFail))),
        case("empty-silent", |x| on_empty_name(x, |x| x.delivery = Delivery::Withhold)),
        case("empty-closed", |x| on_empty_name(x, close_tcp)),
        case("empty-upward", |x| on_empty_name(x, refer_to_root)).peers_may_give(&["NODATA"]),
    ];
    cases.map(|case| case.asking("a.b A")).into()
}

fn records() -> Vec<Case> {
    fn absent(case: Case) -> Case {
        case.asking("absent A").gives("NXDOMAIN")
    }
    vec![
        absent(case("soa-missing", |x| x.authority.clear())),
        absent(case("soa-of-parent", |x| x.authority = vec![x.record("test.", Rtype::SOA, "")])),
        absent(case("soa-unrelated", |x| x.authority = vec![x.record("elsewhere.", Rtype::SOA, "")])),
        absent(case("soa-in-answer", |x| x.answer = std::mem::take(&mut x.authority))),
        case("nodata-with-ns", |x| x.authority = vec![x.record("@", Rtype::NS, "ns1")])
            .asking("www AAAA")
            .gives("NODATA"),
        case("apex-cname", |x| {
            if x.name == "@" {
                x.empty(Rcode::NoError);
                x.answer = vec![x.record("@", Rtype::CNAME, "www")];
            }
        })
        .asking("@ A"),
        case("cname-beside-data", |x| {
            if x.name == "www" {
                x.answer.push(x.record("www", Rtype::CNAME, "a.b"));
            }
        }),
        case("two-cnames", |x| {
            if x.name == "alias" {
                x.answer = vec![x.record("alias", Rtype::CNAME, "www"), x.record("alias", Rtype::CNAME, "a.b")];
            }
        })
        .asking("alias A"),
        case("chain-backwards", |x| {
            if x.name == "alias" {
                x.answer = vec![x.record("www", Rtype::A, RIGHT), x.record("alias", Rtype::CNAME, "www")];
            }
        })
        .asking("alias A"),
        case("duplicates", |x| x.answer.extend(x.answer.clone()))
            .signed()
            .peers_may_give(&["198.18.0.1 198.18.0.1 ad"]),
        case("mixed-ttls", |x| {
            let copies = x.answer.iter().map(|set| wire::Set { ttl: 7, ..set.clone() }).collect::<Vec<_>>();
            x.answer.extend(copies);
        })
        .peers_may_give(&["198.18.0.1 198.18.0.1"]),
        case("foreign-records", |x| {
            if x.name == "www" {
                let forged = x.record("bystander.test.", Rtype::A, FORGED);
                x.answer = vec![x.record("www", Rtype::CNAME, "bystander.test."), forged.clone()];
                x.authority = vec![x.record("test.", Rtype::NS, "ns1")];
                x.additional = vec![forged];
            }
        }),
        case("foreign-from-cache", |x| {
            as_a_cache(x);
            if x.name == "www" {
                let forged = x.record("bystander.test.", Rtype::A, FORGED);
                x.answer = vec![x.record("www", Rtype::CNAME, "bystander.test."), forged];
            }
        }),
        case("yxdomain", |x| x.empty(Rcode::YxDomain)).fails("22 no server of ZONE").peers_may_give(&["YXDOMAIN"]),
    ]
}

/// The first server delegates `b` to the second, as `spoil` has it.
fn delegate_b(x: &mut Exchange, spoil: fn(&mut Exchange)) {
    if x.is_first_server && ["b", "a.b"].contains(&&*x.name) {
        x.empty(Rcode::NoError);
        x.flags = 0;
        x.authority = vec![x.record("b", Rtype::NS, "ns2")];
        spoil(x);
    }
}

fn referrals() -> Vec<Case> {
    fn to_child(case: Case) -> Case {
        Case { has_child_server: true, ..case.asking("a.b A") }
    }
    vec![
        to_child(case("referral-aa", |x| delegate_b(x, |x| x.flags = Header::AUTHORITATIVE)))
            .peers_may_give(&["NODATA"]),
        to_child(case("referral-in-answer", |x| delegate_b(x, |x| x.answer = std::mem::take(&mut x.authority))))
            .peers_may_give(&["NODATA"]),
        to_child(case("glue-as-answer", |x| {
            delegate_b(x, |x| x.answer = vec![x.record(&x.name, Rtype::A, FORGED)]);
        }))
        .peers_may_give(&[FORGED]),
        to_child(case("ns-is-alias", |x| {
            delegate_b(x, |x| x.authority = vec![x.record("b", Rtype::NS, "nickname")]);
            if x.name == "nickname" {
                x.empty(Rcode::NoError);
                x.answer = vec![x.record("nickname", Rtype::CNAME, "ns2")];
            }
        })),
        case("child-ns-differ", |x| {
            if x.name == "www" && !x.answer.is_empty() {
                x.authority = vec![x.record("@", Rtype::NS, "gone")];
                x.additional = vec![x.record("gone", Rtype::A, DEAD)];
            }
        }),
        case("upward", |x| {
            refer_to_root(x);
            x.flags = 0;
        })
        .fails("22 no server of ZONE"),
        case("upward-aa-beside-good", |x| {
            if x.is_first_server {
                refer_to_root(x);
            }
        })
        .two_servers()
        .peers_may_give(&["NODATA"]),
        case("self-referral", |x| {
            x.empty(Rcode::NoError);
            x.flags = 0;
            x.authority = vec![x.record("@", Rtype::NS, "ns1")];
        })
        .gives("NODATA"),
    ]
}

fn keys() -> Vec<Case> {
    vec![
        Case { signing: Signing::ShortKeys, ..case("short-keys", |_| {}).with_ds(SHORT_KEYS_DS).gives(SECURE) },
        case("unknown-algorithm", |_| {}).with_ds(UNKNOWN_ALGORITHM),
        case("unknown-digest", |_| {}).with_ds(UNKNOWN_DIGEST),
        case("unknown-beside-known", |_| {}).signed().with_ds(UNKNOWN_ALGORITHM),
        case("stale-ds-beside-good", |_| {}).signed().with_ds(STALE_DS),
    ]
}

fn one_bad_server() -> Vec<Case> {
    fn on_first(x: &mut Exchange, spoil: fn(&mut Exchange)) {
        if x.is_first_server {
            spoil(x);
        }
    }
    /// No server of the zone knows what to do with a question for a DS.
    fn without_ds(x: &mut Exchange, spoil: fn(&mut Exchange)) {
        on_first(x, spoil);
        if x.rtype == Rtype::DS {
            x.empty(Rcode::ServFail);
        }
    }
    let cases = [
        case("bad-data", |x| on_first(x, |x| x.spoil_signatures_of(Rtype::A))),
        case("bad-data-no-ds", |x| without_ds(x, |x| x.spoil_signatures_of(Rtype::A))),
        case("bad-data-silent-ds", |x| {
            on_first(x, |x| x.spoil_signatures_of(Rtype::A));
            if x.rtype == Rtype::DS {
                x.delivery = Delivery::Withhold;
            }
        }),
        case("bad-keys", |x| on_first(x, |x| x.spoil_signatures_of(Rtype::DNSKEY))),
        case("bad-no-keys", |x| {
            if x.is_first_server && x.is("@", Rtype::DNSKEY) {
                x.empty(Rcode::NoError);
            }
        }),
        case("bad-unsigned", |x| on_first(x, Exchange::strip_signatures)),
        case("bad-unsigned-no-ds", |x| without_ds(x, Exchange::strip_signatures)),
        case("bad-no-edns", |x| on_first(x, |x| reject_edns(x, Rcode::FormErr, false))),
    ];
    let mut cases = Vec::from(cases.map(|case| case.signed().two_servers()));
    let bad_proof = case("bad-proof", |x| without_ds(x, |x| x.spoil_signatures_of(Rtype::NSEC)));
    cases.push(bad_proof.signed().two_servers().asking("absent A").gives("NXDOMAIN ad"));
    cases
}

fn blame() -> Vec<Case> {
    vec![
        case("no-keys", |_| {}).with_ds(STALE_DS).fails("9 ZONE DNSKEY: "),
        case("no-keys-deep", |_| {}).with_ds(STALE_DS).asking("a.b A").fails("9 ZONE DNSKEY: "),
        case("no-keys-absent", |_| {}).with_ds(STALE_DS).asking("absent A").fails("9 ZONE DNSKEY: "),
        case("keys-refused", |x| {
            if x.rtype == Rtype::DNSKEY {
                x.empty(Rcode::Refused);
            }
        })
        .signed()
        .fails("22 ZONE DNSKEY: no server of ZONE"),
        case("wrong-keys", |x| x.spoil_signatures_of(Rtype::DNSKEY)).signed().fails("6 ZONE DNSKEY: "),
        case("all-stripped", Exchange::strip_signatures).signed().fails("10 ZONE DNSKEY: "),
        case("data-stripped", |x| {
            if x.rtype != Rtype::DNSKEY {
                x.strip_signatures();
            }
        })
        .signed()
        .fails("10 www.ZONE A: "),
        case("wrong-cname", |x| x.spoil_signatures_of(Rtype::CNAME))
            .signed()
            .asking("alias A")
            .fails("6 alias.ZONE CNAME: "),
        case("wrong-soa", |x| x.spoil_signatures_of(Rtype::SOA))
            .signed()
            .asking("absent A")
            .fails("6 ZONE SOA: ")
            .peers_may_give(&["NXDOMAIN"]),
    ]
}
