//! Messages that nodes and commands of the first release really sent, read and written with today's types.

use std::any::type_name;

use protocol::envelope::{self, Request};
use protocol::version_1::{self, Channel, TranslatedRequest};
use protocol::{Call, CallError, RefusalKind, authority, console, edge, history, node, probe, resolver, traffic};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

const BETWEEN_NODES: &str = include_str!("../../../../tests/fixtures/messages-1/between-nodes.json");
const CONTROL_SOCKET: &str = include_str!("../../../../tests/fixtures/messages-1/control-socket.json");
const PUSH_STEPS: &str = include_str!("../../../../tests/fixtures/messages-1/push-steps.json");
const ANNOUNCEMENTS: &str = include_str!("../../../../tests/fixtures/messages-1/announcements.json");
const STREAMS: &str = include_str!("../../../../tests/fixtures/messages-1/streams.json");

#[derive(Deserialize)]
struct Sample {
    /// Today's name for the request.
    call: String,
    /// Between nodes: the second word of the NATS subject that the request went by.
    subject: Option<String>,
    request: Value,
    reply: Value,
}

#[test]
fn requests_and_replies_between_nodes_are_translated_both_ways() {
    check_all(BETWEEN_NODES, Channel::BetweenNodes);
}

#[test]
fn requests_and_replies_on_the_control_socket_are_translated_both_ways() {
    check_all(CONTROL_SOCKET, Channel::ControlSocket);
}

#[test]
fn the_steps_of_an_old_coordinators_push_are_refused_with_the_way_out() {
    for step in serde_json::from_str::<Vec<Value>>(PUSH_STEPS).unwrap() {
        let Err(error) = version_1::read_request(&step, Channel::BetweenNodes) else { panic!("{step} is taken") };
        assert!(matches!(error, CallError::OtherRelease(_)));
        assert!(version_1::write_error(&error)["Err"].as_str().unwrap().contains("upgrade the node"));
    }
}

#[test]
fn the_errors_that_callers_act_on_are_known_by_their_old_words() {
    let samples: Vec<Sample> = serde_json::from_str(BETWEEN_NODES).unwrap();
    let purge = samples.iter().find(|sample| sample.call == edge::ApplyPurge::NAME && sample.reply["Err"].is_string());
    let purge = purge.unwrap();
    let exchange = version_1::read_request(&purge.request, Channel::BetweenNodes).unwrap().exchange;
    let Err(CallError::Refused(refusal)) = exchange.read_reply(&purge.reply) else { panic!("it is no refusal") };
    assert_eq!(refusal.kind, RefusalKind::HostNotServed);
    assert_eq!(refusal.message, "`other.test` is not a host that the edge serves");
    for error in [CallError::Busy, CallError::Stopping, CallError::Unclassified("the disk is full; free it".into())] {
        assert_eq!(exchange.read_reply(&version_1::write_error(&error)), Err(error));
    }
}

/// The entries whose types belong to one role, such as pins, are tested in that role's crate.
#[test]
fn entries_of_streams_and_announcements_keep_every_field() -> Checked {
    fn check_as<T: Serialize + DeserializeOwned>(old: &Value) -> Checked {
        check_contains(&envelope::to_json(&envelope::from_json::<T>(old.clone())?)?, old, type_name::<T>())
    }
    let streams: Value = serde_json::from_str(STREAMS)?;
    // An entry of a table is its key, and then its stamp and value.
    let value_in = |table: &str| &streams[table][1]["value"];
    check_as::<protocol::NodeStatus>(value_in("nodes"))?;
    check_as::<plan::revision::Revision>(value_in("plan"))?;
    check_as::<protocol::DrainRule>(value_in("drains"))?;
    check_as::<edge::ApplyPurge>(&streams["purges"])?;
    check_as::<(String, edge::EventName)>(&serde_json::from_str::<Value>(ANNOUNCEMENTS)?["live"])
}

fn check_all(samples: &str, channel: Channel) {
    let samples: Vec<Sample> = serde_json::from_str(samples).unwrap();
    let failures = samples.iter().filter_map(|sample| {
        let why = check_by_name(sample, channel).err()?;
        Some(format!("{} ({}): {why}", sample.call, sample.request))
    });
    let failures: Vec<String> = failures.collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

type Checked = Result<(), Box<dyn std::error::Error>>;

fn check_by_name(sample: &Sample, channel: Channel) -> Checked {
    macro_rules! check_as_one_of {
        ($($module:ident::{$($call:ident),+}),+) => {
            match sample.call.as_str() {
                $($($module::$call::NAME => check::<$module::$call>(sample, channel),)+)+
                _ => Err("the test does not list this call".into()),
            }
        };
    }
    check_as_one_of! {
        authority::{CatchUpOnDrains, CatchUpOnZones, Drain, Explain, ExplainHere, Forwarded, Preview, Undrain},
        console::{GetUsage, Push, RunOperation},
        edge::{ApplyPurge, GetPrefillProgress, Prefill, PurgeEverywhere, ReadAccessLog},
        edge::{AwaitEdges, AwaitFolder, ChangeFolder, ChangeFolderEverywhere, FindLacking, UploadPieces},
        edge::{ExpectChallenge, ListFiles, ListPushed, ListVersions, ReadPieces, ReadPushed},
        history::{GetWrittenPosition, HandIn, Settle},
        node::{CatchUpOnPlan, Forget, GatherCensusLogs, GetNetworkStatus, GetOwnStatus, Ping, ReadCensusLogs},
        probe::{PageRequest},
        resolver::{ExplainCache, FlushCache, GetResolverStatus, ListCache},
        traffic::{CountKinds, GetReport, GetTable, ListRecent, SaveDays}
    }
}

/// Takes a sample through both parts that today's code can play: the one that answers an old caller, and the one that
/// calls an old node.
fn check<C: Call>(sample: &Sample, channel: Channel) -> Checked {
    let TranslatedRequest { request, exchange: answering } = version_1::read_request(&sample.request, channel)?;
    if request.call != C::NAME {
        return Err(format!("it is read as {}", request.call).into());
    }
    let call: C = envelope::from_json(request.body)?;

    let request = Request { node: request.node, ..Request::of(&call)? };
    let written = version_1::write_request(&request, channel).ok_or("it cannot be written")?;
    let old_subject = sample.subject.as_deref();
    if channel == Channel::BetweenNodes && sample.request["local"] == "status" {
        // Version 1 had two ways to ask a node for its whole status, and today's nodes write only the other.
        assert_eq!(written.message, serde_json::json!({ "status": { "whole": true } }));
    } else if old_subject.is_some_and(|subject| subject != C::ACCESS.subject_word()) {
        return Err("an old node takes it only on the other subject".into());
    } else {
        check_contains(&written.message, &sample.request, "request")?;
    }

    let reply = match written.exchange.read_reply(&sample.reply) {
        Ok(reply) => Ok(envelope::to_json(&envelope::from_json::<C::Reply>(reply)?)?),
        Err(error) => Err(error),
    };
    check_contains(&answering.write_reply(reply), &sample.reply, "reply")
}

/// Today's messages may have gained fields, which an old reader passes over. All else must be as it was.
fn check_contains(written: &Value, old: &Value, path: &str) -> Checked {
    match (written, old) {
        (Value::Object(written), Value::Object(old)) => old.iter().try_for_each(|(key, old)| {
            let path = format!("{path}.{key}");
            check_contains(written.get(key).ok_or_else(|| format!("{path} is missing"))?, old, &path)
        }),
        (Value::Array(written), Value::Array(old)) if written.len() == old.len() => {
            written.iter().zip(old).try_for_each(|(written, old)| check_contains(written, old, &format!("{path}[]")))
        }
        _ if written == old => Ok(()),
        _ => Err(format!("{path} is {written}, and was {old}").into()),
    }
}
