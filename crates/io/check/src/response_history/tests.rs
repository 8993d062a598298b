//! Many simulated servers on a paused clock, with the default timing: every 5 s, a timeout of 2 s, and three failures
//! to go down. By that timing a silent server is down 10 to 17 s after it falls silent.

use std::net::Ipv4Addr;

use plan::Test;
use tokio::task::JoinHandle;
use tokio::time::{sleep, sleep_until};

use super::*;
use crate::pool::Party;
use crate::schedule::Schedule;

const EVERY: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(2);
const QUICK: Duration = Duration::from_millis(20);
const SILENT: Duration = Duration::MAX;
/// The servers are quick until this time.
const TROUBLE: Duration = Duration::from_secs(15);
const END: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
struct Servers {
    count: u32,
    /// How many addresses the checks are spread over.
    addresses: u32,
    customer: Option<u64>,
    timeout: Duration,
    /// The response time from [`TROUBLE`] on.
    then: Duration,
}

const USUAL: Servers = Servers { count: 100, addresses: u32::MAX, customer: None, timeout: TIMEOUT, then: QUICK };

/// What became of one check after [`TROUBLE`].
#[derive(Default)]
struct Story {
    down_after: Option<Duration>,
    failures: u32,
    passes: u32,
    /// The longest that an attempt waited for its socket.
    longest_wait: Duration,
}

async fn repeat(servers: Servers, number: u32, resources: Arc<Resources>, start: Instant) -> Story {
    let target = steer::Target::Address(Ipv4Addr::LOCALHOST.into());
    let Servers { timeout, customer, .. } = servers;
    let check =
        Check { target, port: 1, test: Test::Tcp.into(), every: EVERY, timeout, public_only: false, voting: None };
    let mut next = start + EVERY.mul_f64(f64::from(number % servers.count) / f64::from(servers.count));
    let schedule = Schedule::new(next, EVERY, number);
    let mut history = ResponseHistory::default();
    let mut story = Story::default();
    while next < start + END {
        sleep_until(next).await;
        let attempt = async {
            story.longest_wait = story.longest_wait.max(next.elapsed());
            let time = if start.elapsed() < TROUBLE { QUICK } else { servers.then };
            sleep(time.min(timeout)).await;
            Finding::from(if time < timeout { Outcome::Passed } else { Outcome::Failed("silent".into()) })
        };
        let party = Party { customer, is_slow: history.is_slow() };
        let claim = Claim { party, server: (number % servers.addresses).into(), units: 1 };
        match history.run(&check, &resources, claim, attempt).await {
            Some(report) if report.finding.outcome != Outcome::Passed => story.failures += report.repeat_count,
            Some(_) if next > start + TROUBLE => story.passes += 1,
            _ => {}
        }
        if story.failures >= 3 {
            story.down_after.get_or_insert(start.elapsed() - TROUBLE);
        }
        next = schedule.after(Instant::now());
    }
    story
}

/// The stories of each group of servers, when all are checked with so many sockets.
async fn simulate<const N: usize>(sockets: usize, groups: [Servers; N]) -> [Vec<Story>; N] {
    let resources = Arc::new(Resources::new(sockets));
    let start = Instant::now();
    let mut numbers = 0..;
    let tasks: [Vec<JoinHandle<Story>>; N] = groups.map(|servers| {
        let numbers = numbers.by_ref().take(servers.count as usize);
        numbers.map(|number| tokio::spawn(repeat(servers, number, resources.clone(), start))).collect()
    });
    let mut stories = [const { Vec::new() }; N];
    for (group, tasks) in stories.iter_mut().zip(tasks) {
        for task in tasks {
            group.push(task.await.unwrap());
        }
    }
    stories
}

#[track_caller]
fn assert_undisturbed(healthy: &[Story]) {
    for story in healthy {
        assert!(story.failures == 0 && story.passes >= 8, "{} failures, {} passes", story.failures, story.passes);
        assert!(story.longest_wait < MIN_CUTOFF, "it waited {:?}", story.longest_wait);
    }
}

/// A whole timeout for each attempt would take 800 sockets.
#[tokio::test(start_paused = true)]
async fn more_silent_servers_than_can_be_waited_for_go_down_in_time_and_delay_no_other() {
    for addresses in [u32::MAX, 1] {
        let [silent, healthy] = simulate(600, [Servers { count: 2000, addresses, then: SILENT, ..USUAL }, USUAL]).await;
        for story in silent {
            let down_after = story.down_after.unwrap().as_secs_f64();
            assert!((10.0..21.25).contains(&down_after), "down after {down_after} s");
        }
        assert_undisturbed(&healthy);
    }
}

#[tokio::test(start_paused = true)]
async fn servers_that_become_slow_are_never_taken_for_silent_however_few_sockets_there_are() {
    let [slow] = simulate(100, [Servers { count: 600, then: Duration::from_millis(1500), ..USUAL }]).await;
    assert!(slow.iter().all(|story| story.failures == 0 && story.passes > 0));
}

#[tokio::test(start_paused = true)]
async fn one_customers_silent_servers_with_the_longest_timeout_delay_nobody_elses_verdict() {
    let hoarder = Servers { count: 2000, customer: Some(1), timeout: Duration::from_secs(60), then: SILENT, ..USUAL };
    let failing = Servers { count: 4, customer: Some(2), then: SILENT, ..USUAL };
    let [_, failing, healthy] = simulate(600, [hoarder, failing, USUAL]).await;
    assert!(failing.iter().all(|story| story.down_after.is_some_and(|after| after.as_secs_f64() < 21.25)));
    assert_undisturbed(&healthy);
}

#[tokio::test(start_paused = true)]
async fn a_silent_server_that_comes_back_slow_is_heard_although_there_is_never_room_to_linger() {
    let target = steer::Target::Address(Ipv4Addr::LOCALHOST.into());
    let check = Check {
        target,
        port: 1,
        test: Test::Tcp.into(),
        every: EVERY,
        timeout: TIMEOUT,
        public_only: false,
        voting: None,
    };
    let claim = Claim { party: Party { customer: None, is_slow: true }, server: 0, units: 1 };
    let reply_after = async |time: Duration| {
        sleep(time.min(TIMEOUT)).await;
        Finding::from(if time < TIMEOUT { Outcome::Passed } else { Outcome::Failed("silent".into()) })
    };
    for (response_ms, expected_cuts) in [(300, RECHECK_AFTER), (1900, 4 * RECHECK_AFTER)] {
        let resources = Resources::new(100);
        let mut history = ResponseHistory::default();
        history.run(&check, &resources, claim, reply_after(SILENT)).await;
        let _all_the_room = resources.lingering.try_take(Claim { units: 100, ..claim }, 100).unwrap();
        for cuts in 0..=expected_cuts {
            let attempt = reply_after(Duration::from_millis(response_ms));
            let report = history.run(&check, &resources, claim, attempt).await.unwrap();
            assert_eq!(report.finding.outcome == Outcome::Passed, cuts == expected_cuts, "after {cuts} cuts");
        }
    }
}
