//! A push, step by step, as its coordinator and as each node sees it.

use std::time::{Duration, Instant};

use input::{Diagnosis, ProblemKind};
use plan::revision::Fault;
use protocol::node::TrialOutcome;
use protocol::{CallError, CheckStatus, NodeReply, NodeStatus, Role, ServerStatus, Status, Unreached};
use rollout::{Action, Canary, CanaryHealth, Event, Failure, Follower, OtherPushUnderWay, Rollout};
use steer::State;

const SECOND: Duration = Duration::from_secs(1);

#[expect(clippy::disallowed_methods, reason = "an `Instant` can be had in no other way")]
fn some_instant() -> Instant {
    Instant::now()
}

fn member(name: &str, roles: &[Role]) -> NodeStatus {
    NodeStatus { name: name.into(), roles: roles.into(), ..NodeStatus::default() }
}

/// A push from `console`, which has asked all three nodes to compile. `dns` is the only plain authority.
fn compiling(canary: Canary) -> Rollout {
    let members = [
        member("cache", &[Role::Edge]),
        member("console", &[Role::Console, Role::Authority]),
        member("dns", &[Role::Authority]),
    ];
    let mut rollout = Rollout::new("console", &members, canary);
    assert_eq!(rollout.start(), Action::Compile { nodes: names(&["dns", "console", "cache"]) });
    rollout
}

/// A push whose canary has been asked to serve the revision, after it reported `baseline`.
fn canary_beginning(baseline: CanaryHealth) -> Rollout {
    let mut rollout = compiling(Canary::Required);
    assert_eq!(rollout.advance(compiled(&[])), read_health("dns", Duration::ZERO));
    assert_eq!(rollout.advance(Event::HealthRead(Ok(baseline))), begin_trials(&["dns"]));
    rollout
}

fn soaking(baseline: CanaryHealth) -> Rollout {
    let mut rollout = canary_beginning(baseline);
    assert_eq!(rollout.advance(all_serving(&["dns"])), read_health("dns", SECOND));
    rollout
}

fn names<C: FromIterator<String>>(names: &[&str]) -> C {
    names.iter().map(|name| name.to_string()).collect()
}

fn reply<T>(node: &str, result: Result<T, CallError>) -> NodeReply<T> {
    NodeReply { node: node.into(), result }
}

/// Every node has compiled the revision without a fault, apart from the `exceptions`.
fn compiled(exceptions: &[NodeReply<Vec<Fault>>]) -> Event {
    let reply_of = |node: &str| {
        let exception = exceptions.iter().find(|reply| reply.node == node);
        exception.cloned().unwrap_or_else(|| reply(node, Ok(Vec::new())))
    };
    Event::Compiled(["dns", "console", "cache"].map(reply_of).into())
}

fn serving() -> TrialOutcome {
    TrialOutcome::Serving { warnings: Vec::new() }
}

fn all_serving(nodes: &[&str]) -> Event {
    Event::TrialsBegun(nodes.iter().map(|node| reply(node, Ok(serving()))).collect())
}

fn begin_trials(nodes: &[&str]) -> Action {
    Action::BeginTrials { nodes: names(nodes) }
}

fn read_health(canary: &str, delay: Duration) -> Action {
    Action::ReadHealth { canary: canary.into(), delay }
}

fn canary_failed(reason: &str) -> Action {
    Action::TakeBack(Failure::Canary { canary: "dns".into(), reason: reason.into() })
}

fn well(services: &[&str]) -> CanaryHealth {
    CanaryHealth { well: names(services), ..CanaryHealth::default() }
}

fn failing(services: &[&str]) -> CanaryHealth {
    CanaryHealth { failing: names(services), ..CanaryHealth::default() }
}

fn error(message: &str) -> Fault {
    Fault {
        is_error: true,
        kind: None,
        name: None,
        key: names(&["ttl"]),
        file: None,
        line: None,
        message: message.into(),
        diagnosis: None,
        found_at: None,
    }
}

fn unreachable<T>(node: &str) -> NodeReply<T> {
    reply(node, Err(CallError::Unreachable(vec![Unreached { node: node.into(), reason: "no reply".into() }])))
}

#[test]
fn the_canary_serves_a_revision_first_and_then_the_rest_do() {
    let mut rollout = soaking(well(&["www"]));
    assert_eq!(rollout.advance(Event::HealthRead(Ok(well(&["www"])))), begin_trials(&["console", "cache"]));
    assert_eq!(rollout.advance(all_serving(&["console", "cache"])), Action::Finish(serving()));
}

#[test]
fn without_a_canary_all_serve_it_at_once() {
    let mut rollout = compiling(Canary::Skipped);
    assert_eq!(rollout.advance(compiled(&[])), begin_trials(&["dns", "console", "cache"]));
    assert_eq!(rollout.advance(all_serving(&["dns", "console", "cache"])), Action::Finish(serving()));
}

#[test]
fn an_unreachable_node_is_passed_over_even_as_the_canary() {
    let mut rollout = compiling(Canary::Required);
    assert_eq!(rollout.advance(compiled(&[unreachable("dns")])), read_health("console", Duration::ZERO));
    assert_eq!(rollout.advance(Event::HealthRead(Ok(well(&[])))), begin_trials(&["console"]));
    rollout.advance(all_serving(&["console"]));
    assert_eq!(rollout.advance(Event::HealthRead(Ok(well(&[])))), begin_trials(&["cache"]));

    let nobody = compiled(&["dns", "console", "cache"].map(unreachable));
    assert_eq!(compiling(Canary::Required).advance(nobody), Action::Refuse(Failure::NoNodeReplied));
}

#[test]
fn a_compile_error_names_its_node_unless_the_coordinator_has_it_too() {
    let invalid = |message| Action::Finish(TrialOutcome::Invalid { faults: vec![error(message)] });
    let fails_at = |node| reply(node, Ok(vec![error("too long")]));
    let at_one = compiled(&[fails_at("cache")]);
    assert_eq!(
        compiling(Canary::Required).advance(at_one),
        Action::Finish(TrialOutcome::Invalid {
            faults: vec![Fault { found_at: Some("cache".into()), ..error("too long") }]
        })
    );
    let at_all = compiled(&["dns", "console", "cache"].map(fails_at));
    assert_eq!(compiling(Canary::Required).advance(at_all), invalid("too long"));
}

#[test]
fn a_node_that_replies_but_cannot_compile_stops_the_push() {
    let event = compiled(&[reply("cache", Err(CallError::OtherRelease("upgrade it".into())))]);
    let failure = Failure::CannotCompile { node: "cache".into(), reason: "upgrade it".into() };
    assert_eq!(compiling(Canary::Required).advance(event), Action::Refuse(failure));
}

#[test]
fn the_only_warnings_kept_are_of_entries_that_another_nodes_files_hide() {
    let diagnosis = Diagnosis { kind: ProblemKind::HiddenByOwnFiles, cause: "hidden".into(), hint: None };
    let hidden = |message| Fault { is_error: false, diagnosis: Some(diagnosis.clone()), ..error(message) };
    let warned = |node| reply(node, Ok(vec![hidden("hidden"), Fault { is_error: false, ..error("short") }]));
    let mut rollout = compiling(Canary::Skipped);
    rollout.advance(compiled(&[warned("console"), warned("dns")]));
    let outcome = TrialOutcome::Serving { warnings: vec![Fault { found_at: Some("dns".into()), ..hidden("hidden") }] };
    assert_eq!(rollout.advance(all_serving(&["dns", "console", "cache"])), Action::Finish(outcome));
}

#[test]
fn a_service_that_the_canary_loses_takes_the_revision_back() {
    let action = soaking(well(&["www"])).advance(Event::HealthRead(Ok(failing(&["www"]))));
    assert_eq!(action, canary_failed("service www had a server up before, and has none now"));
}

#[test]
fn a_service_that_was_failing_already_or_is_new_does_not_count() {
    let action = soaking(failing(&["www"])).advance(Event::HealthRead(Ok(failing(&["www", "new"]))));
    assert_eq!(action, begin_trials(&["console", "cache"]));
}

#[test]
fn a_canary_that_refuses_the_trial_or_falls_silent_takes_the_revision_back() {
    let invalid = reply("dns", Ok(TrialOutcome::Invalid { faults: vec![error("too long")] }));
    assert_eq!(canary_beginning(well(&[])).advance(Event::TrialsBegun(vec![invalid])), canary_failed("ttl: too long"));
    let silence = Event::HealthRead(unreachable("dns").result);
    assert_eq!(soaking(well(&[])).advance(silence), canary_failed("no reply"));
}

#[test]
fn the_canary_is_judged_after_six_soaks_even_if_a_check_has_no_result() {
    let after_six_soaks = |health: CanaryHealth| {
        let event = || Event::HealthRead(Ok(CanaryHealth { awaits_results: true, ..health.clone() }));
        let mut rollout = soaking(well(&["www"]));
        for _ in 1..6 {
            assert_eq!(rollout.advance(event()), read_health("dns", SECOND));
        }
        rollout.advance(event())
    };
    assert_eq!(after_six_soaks(well(&["www"])), begin_trials(&["console", "cache"]));
    assert!(matches!(after_six_soaks(failing(&["www"])), Action::TakeBack(Failure::Canary { .. })));
}

#[test]
fn a_node_that_fails_after_the_canary_takes_the_revision_back() {
    let mut rollout = soaking(well(&[]));
    rollout.advance(Event::HealthRead(Ok(well(&[]))));
    let replies = vec![reply("console", Ok(serving())), unreachable("cache")];
    let failure = Failure::Node { node: "cache".into(), reason: "no reply".into() };
    assert_eq!(rollout.advance(Event::TrialsBegun(replies)), Action::TakeBack(failure));
}

#[test]
fn a_lone_node_takes_one_step_unless_it_needs_a_canary() {
    let alone = |canary| Rollout::new("only", &[member("only", &[Role::Authority])], canary);
    let after = |result| {
        let mut rollout = alone(Canary::Skipped);
        assert_eq!(rollout.start(), begin_trials(&["only"]));
        rollout.advance(Event::TrialsBegun(vec![reply("only", result)]))
    };
    let invalid = TrialOutcome::Invalid { faults: vec![error("too long")] };
    assert_eq!(after(Ok(serving())), Action::Finish(serving()));
    assert_eq!(after(Ok(invalid.clone())), Action::Finish(invalid));
    assert_eq!(after(Err(CallError::Stopping)), Action::Refuse(Failure::OnlyNode(CallError::Stopping)));
    assert_eq!(alone(Canary::Required).start(), Action::Compile { nodes: names(&["only"]) });
}

#[test]
fn an_event_out_of_order_ends_the_rollout_for_good() {
    let mut rollout = compiling(Canary::Required);
    assert_eq!(rollout.advance(all_serving(&["dns"])), Action::TakeBack(Failure::OutOfOrder));
    assert_eq!(rollout.advance(compiled(&[])), Action::TakeBack(Failure::OutOfOrder));
}

#[test]
fn a_service_is_well_if_a_server_is_not_down_and_has_not_just_failed_a_check() {
    let server = |service: &str, health, check| ServerStatus {
        service: service.into(),
        health,
        in_use: true,
        checks: names(&[check]),
        ..ServerStatus::default()
    };
    let signal = |result: &str| CheckStatus {
        check: result.into(),
        time: String::new(),
        result: result.into(),
        took_ms: 0.0,
        figure: None,
        reason: None,
    };
    let servers = vec![
        server("down", State::Down, "passed"),
        server("edited", State::Up, "failed"),
        server("half", State::Down, "failed"),
        server("half", State::Up, "passed"),
    ];
    let mut status = Status { servers, signals: vec![signal("passed"), signal("failed")], ..Status::default() };
    assert_eq!(CanaryHealth::of(&status), CanaryHealth { well: names(&["half"]), ..failing(&["down", "edited"]) });
    status.servers.push(server("new", State::Unknown, "not made yet"));
    let health = CanaryHealth::of(&status);
    assert!(health.awaits_results && health.well.contains("new"));
}

#[test]
fn a_node_admits_one_coordinators_trial_at_a_time() {
    let now = some_instant();
    let mut follower = Follower::default();
    follower.trial_began("fra", now);
    assert_eq!(follower.admit_trial("fra"), Ok(()));
    assert_eq!(follower.admit_trial("nyc"), Err(OtherPushUnderWay { coordinator: "fra".into() }));
    follower.commit_taken_up(1);
    assert_eq!(follower.admit_trial("nyc"), Ok(()));
    // A trial that was committed cannot have made a server seem down.
    assert_eq!(follower.time_since_trial(now), None);
}

#[test]
fn a_trial_without_a_commit_is_overdue_after_ninety_seconds() {
    let start = some_instant();
    let at = |seconds| start + SECOND * seconds;
    let mut follower = Follower::default();
    follower.trial_began("fra", start);
    assert_eq!(follower.overdue_trial(at(90)), None);
    assert_eq!(follower.overdue_trial(at(91)), Some("fra"));
    assert_eq!(follower.time_since_trial(at(91)), Some(Duration::ZERO));
    follower.trial_taken_back(at(91));
    assert_eq!(follower.trial_coordinator(), None);
    assert_eq!(follower.overdue_trial(at(95)), None);
    assert_eq!(follower.time_since_trial(at(95)), Some(SECOND * 4));
}

#[test]
fn a_refused_commit_is_tried_again_after_thirty_seconds_and_a_newer_one_at_once() {
    let start = some_instant();
    let at = |seconds| start + SECOND * seconds;
    let mut follower = Follower::default();
    assert!(follower.is_behind(1, start));
    follower.commit_refused(1, "a file is missing".into(), start);
    assert_eq!(follower.refusal(), Some("a file is missing"));
    assert!(!follower.is_behind(1, at(30)));
    assert!(follower.is_behind(1, at(31)));
    assert!(follower.is_behind(2, start));
    follower.commit_taken_up(1);
    assert_eq!(follower.refusal(), None);
    assert!(!follower.is_behind(1, at(1000)));
}
