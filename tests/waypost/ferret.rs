//! The Ferret cases: a zone, a query, and what BIND, NSD, Knot and PowerDNS answered. Any of their answers is right.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};

use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::BinDecodable;
use input::{MemoryFiles, Problems, read_document};
use listen::Responder;
use serde_json::Value;

use crate::support::corpus;

const DNAME: u16 = 39;

#[derive(Debug, Default)]
struct Response {
    rcode: String,
    authoritative: bool,
    answer: BTreeSet<String>,
    authority: BTreeSet<String>,
    additional: BTreeSet<String>,
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs WAYPOST_CORPUS")]
fn every_case_gets_an_answer_that_a_peer_gave() {
    let file = flate2::read::GzDecoder::new(std::fs::File::open(corpus("ferret/cases.jsonl.gz")).unwrap());
    let mut asked = 0;
    let mut wrong = Vec::new();
    for line in BufReader::new(file).lines() {
        let case: Value = serde_json::from_str(&line.unwrap()).unwrap();
        let zone = case["zone"].as_str().unwrap();
        for test in case["tests"].as_array().unwrap() {
            let ours = ask(zone, test["Query"]["Name"].as_str().unwrap(), test["Query"]["Type"].as_str().unwrap());
            let theirs: Vec<Response> = test["Expected Response"].as_array().unwrap().iter().map(recorded).collect();
            asked += 1;
            if !theirs.iter().any(|theirs| agree(&ours, theirs)) {
                wrong.push(format!("{zone}{}\nours: {ours:?}\ntheirs: {theirs:?}", test["Query"]));
            }
        }
    }
    assert!(
        asked >= 6337 && wrong.is_empty(),
        "{} of {asked} are wrong:\n{}",
        wrong.len(),
        wrong[..wrong.len().min(5)].join("\n\n")
    );
}

/// Order, the NS records beside an answer, additional records other than needed glue, and the depth to which a DNAME
/// loop is followed are each server's own choice.
fn agree(ours: &Response, theirs: &Response) -> bool {
    let field = |record: &String, at: usize| record.split(' ').nth(at).unwrap().to_owned();
    let below = |name: &str, above: &str| format!(".{name}").ends_with(&format!(".{above}"));
    let endless =
        ours.answer.iter().any(|record| field(record, 3) == "DNAME" && below(&field(record, 4), &field(record, 0)));
    let apex_ns =
        |record: &&String| field(record, 3) == "NS" && !theirs.answer.is_empty() && !ours.authority.contains(*record);
    let needed = |glue: &&String| {
        let host = field(glue, 0);
        ours.authority.iter().any(|ns| field(ns, 3) == "NS" && field(ns, 4) == host && below(&host, &field(ns, 0)))
    };
    (&ours.rcode, ours.authoritative) == (&theirs.rcode, theirs.authoritative)
        && (ours.answer == theirs.answer || endless && ours.answer.is_subset(&theirs.answer))
        && theirs.authority.iter().filter(|record| !apex_ns(record)).eq(&ours.authority)
        && theirs.additional.iter().filter(needed).all(|glue| ours.additional.contains(glue))
}

fn recorded(variant: &Value) -> Response {
    let mut response = Response::default();
    let mut section = "";
    for line in variant["Response"].as_array().into_iter().flatten().filter_map(Value::as_str) {
        match (line.split_once(' '), section) {
            (None, _) => section = line,
            (Some(("rcode", rcode)), "") => response.rcode = rcode.into(),
            (Some(("flags", flags)), "") => response.authoritative = flags.contains("AA"),
            (_, ";ANSWER") => _ = response.answer.insert(line.into()),
            (_, ";AUTHORITY") => _ = response.authority.insert(line.into()),
            (_, ";ADDITIONAL") => _ = response.additional.insert(line.into()),
            _ => {}
        }
    }
    response
}

fn ask(zone: &str, name: &str, rtype: &str) -> Response {
    let origin = zone.split_whitespace().next().unwrap();
    let files = MemoryFiles::default().with("plan", format!("[zone.'{origin}']\nfile = 'z'")).with("z", zone);
    let mut problems = Problems::default();
    let mut root = read_document("plan".as_ref(), &files, &mut problems).unwrap();
    let plan = plan::compile(&mut root, &files, &[], &mut problems).unwrap_or_else(|| panic!("{zone}{problems}"));
    let mut responder =
        authority::Steering::new(plan, Default::default(), 1, std::time::UNIX_EPOCH).responders("").remove(0);

    let rtype = if rtype == "DNAME" { RecordType::from(DNAME) } else { rtype.parse().unwrap() };
    let query = Message::query().add_query(Query::query(Name::from_ascii(name).unwrap(), rtype)).to_vec().unwrap();
    let mut out = [0; wire::MAX_UDP_LEN];
    let len = responder.respond(&query, [127, 0, 0, 1].into(), wire::Transport::Udp, &mut out).reply_len().unwrap();
    let reply = Message::from_vec(&out[..len]).unwrap();
    let [answer, authority, additional] =
        [&reply.answers, &reply.authorities, &reply.additionals].map(|records| records.iter().map(line).collect());
    let rcode = format!("{:?}", reply.metadata.response_code).to_uppercase();
    Response { rcode, authoritative: reply.metadata.authoritative, answer, authority, additional }
}

fn line(record: &Record) -> String {
    let data = match &record.data {
        RData::Unknown { code, rdata } if u16::from(*code) == DNAME => {
            format!("DNAME {}", Name::from_bytes(&rdata.anything).unwrap())
        }
        RData::TXT(text) => format!("TXT \"{text}\""),
        data => format!("{} {data}", record.record_type()),
    };
    format!("{} {} IN {data}", record.name, record.ttl)
}
