//! Answers while first results are still coming in.

use std::time::{Duration, SystemTime};

use authority::{Drains, Steering};
use protocol::{CheckResult, Outcome, Signal};
use wire::Rtype;

use crate::world::compile;

const SERVICES: u16 = 10_000;
const START: SystemTime = SystemTime::UNIX_EPOCH;

/// Two servers and a spare, which joins as soon as either is down. Each service has a port, and so checks, of its own.
fn service(number: u16) -> String {
    format!(
        "[service.'s{number}.example.test']\nmin_up = 1\nanswers = 3\ncheck = {{ kind = 'tcp', port = {} }}\n\
         server.a.address = '192.0.2.1'\nserver.b.address = '192.0.2.2'\nserver.spare = {{ address = '192.0.2.99', tier = 2 }}\n",
        number + 1
    )
}

#[test]
fn no_spare_is_given_out_in_whatever_order_ten_thousand_healthy_services_have_their_turn() {
    let plan = compile(&(0..SERVICES).map(service).collect::<String>(), "");
    let mut steering = Steering::new(plan, Drains::default(), 1, START);
    let mut checks: Vec<_> = steering.checks().cloned().collect();
    fastrand::Rng::with_seed(1).shuffle(&mut checks);
    for turn in checks.chunks(checks.len() / 3) {
        for check in turn.iter().cloned() {
            let result = CheckResult { check, at: START, took: Duration::ZERO, outcome: Outcome::Passed, figure: None };
            steering.observe(Signal::Check(result));
        }
        steering.settle(START);
        for number in (0..SERVICES).step_by(100) {
            let name = format!("s{number}.example.test");
            let answer = steering.explain(&name, [198, 51, 100, 1].into(), None, Rtype::A).unwrap().answer;
            assert!(!answer.is_empty() && !answer.contains(&"192.0.2.99".into()), "{name}: {answer:?}");
        }
    }
}
