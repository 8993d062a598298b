//! What one change costs the authority's steering, among few services and among many: of members, of the plan, of a
//! server's health, and a drain.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::ensure;
use authority::{DrainChange, Drains, PoolChange, Steering};
use plan::{Check, Member, MemberTarget, Plan};
use protocol::{CheckResult, DrainRule, Outcome, Signal};
use wire::Name;

use crate::figures::{Rounds, heading, interleaved};
use crate::process::field;
use crate::steering::world;

const SIZES: [u32; 2] = [5000, 50_000];
const ROUNDS: usize = 7;
/// A change that takes microseconds is made so often in a round. It is even, so that a round ends as it began.
const REPEATS: u32 = 500;
const NOW: SystemTime = SystemTime::UNIX_EPOCH;
/// This service is the one that changes.
const SERVICE: &str = "s1.bench.test";
/// The names of two pools, each of which has a service of its own.
const SMALL: &str = "small";
const LARGE: &str = "large";
const LARGE_POOL: u32 = 10_000;

/// Makes one kind of change, and returns what each took.
type Change = fn(&mut Network) -> anyhow::Result<Duration>;

const CHANGES: [(&str, Change); 5] = [
    ("One member of 2 is replaced", |network| network.replace_a_member(SMALL)),
    ("One member of 10,000 is replaced", |network| network.replace_a_member(LARGE)),
    ("A plan with one other address", Network::take_up_a_plan),
    ("A server goes down or comes up", Network::change_health),
    ("A drain or undrain in one service", Network::drain),
];

pub fn run() -> anyhow::Result<()> {
    let mut networks = SIZES.into_iter().map(Network::start).collect::<anyhow::Result<Vec<_>>>()?;
    let mut figures = CHANGES.map(|_| SIZES.map(|_| Rounds::default()));
    for turn in interleaved(ROUNDS, SIZES.len()) {
        for ((_, change), figures) in CHANGES.iter().zip(&mut figures) {
            figures[turn].0.push(1e6 * change(&mut networks[turn])?.as_secs_f64());
        }
    }
    let columns = ["Change", "µs among 5,000 services", "µs among 50,000", "Ratio"];
    heading("Steering's CPU time for one change (simulated checks)", &columns);
    for ((name, _), [few, many]) in CHANGES.iter().zip(&figures) {
        println!("| {name} | {:.0} | {:.0} | {} |", few.median(), many.median(), many.against(few));
    }
    Ok(())
}

struct Network {
    steering: Steering,
    services: u32,
    /// How many new addresses have been given out.
    addresses: u32,
}

impl Network {
    fn start(services: u32) -> anyhow::Result<Self> {
        let plan = compile(services, Ipv4Addr::new(192, 0, 2, 1))?;
        let mut network = Self { steering: Steering::new(plan, Drains::default(), 1, NOW), services, addresses: 0 };
        for (pool, size) in [(SMALL, 2), (LARGE, LARGE_POOL)] {
            let members = (0..size).map(|number| network.new_member(number)).collect();
            network.steering.replace_members(pool, "bench", members);
        }
        network.pass_new_checks();
        Ok(network)
    }

    fn new_address(&mut self) -> Ipv4Addr {
        self.addresses += 1;
        Ipv4Addr::from_bits(Ipv4Addr::new(172, 16, 0, 0).to_bits() + self.addresses)
    }

    fn new_member(&mut self, number: u32) -> Member {
        Member::new(format!("m{number}"), MemberTarget::Addresses(vec![self.new_address().into()]))
    }

    fn report(&mut self, check: Arc<Check>, outcome: Outcome) {
        let result = CheckResult { check, at: NOW, took: Duration::ZERO, outcome, figure: None };
        self.steering.observe(Signal::Check(result));
    }

    /// Says whether the newest plan is then served.
    fn pass_new_checks(&mut self) -> bool {
        self.steering.settle(NOW);
        for duty in self.steering.take_output().checks {
            self.report(duty.check, Outcome::Passed);
        }
        self.steering.settle(NOW)
    }

    fn replace_a_member(&mut self, pool: &str) -> anyhow::Result<Duration> {
        let repeats = if pool == LARGE { REPEATS / 10 } else { REPEATS };
        let start = thread_time();
        for _ in 0..repeats {
            let change = PoolChange { upserts: vec![self.new_member(1)], removals: Vec::new() };
            self.steering.change_pool(pool, "bench", change);
            self.pass_new_checks();
        }
        Ok((thread_time() - start) / repeats)
    }

    /// The compile is not timed, and nor is the freeing of the old plan, which is done on another thread.
    fn take_up_a_plan(&mut self) -> anyhow::Result<Duration> {
        let mut plan = compile(self.services, self.new_address())?;
        let changed = Name::parse(SERVICE)?;
        // A node's compiler shares the table of classes, the pools and the untouched services with the plan before.
        plan.topology.clients = self.steering.plan().topology.clients.clone();
        plan.pools = self.steering.plan().pools.clone();
        for (service, served) in plan.services.iter_mut().zip(&self.steering.plan().services) {
            if service.steering.name != changed {
                *service = served.clone();
            }
        }
        let start = thread_time();
        self.steering.reload(plan, NOW);
        ensure!(self.pass_new_checks(), "the plan is not served");
        let retired = self.steering.take_retired();
        let took = thread_time() - start;
        drop(retired);
        Ok(took)
    }

    fn change_health(&mut self) -> anyhow::Result<Duration> {
        let check = self.steering.plan().services[0].watches[0][0].check.clone();
        let start = thread_time();
        for outcome in [Outcome::Failed("refused".into()), Outcome::Passed].iter().cycle().take(REPEATS as usize) {
            self.report(check.clone(), outcome.clone());
            self.steering.settle(NOW);
        }
        Ok((thread_time() - start) / REPEATS)
    }

    fn drain(&mut self) -> anyhow::Result<Duration> {
        let rule = DrainRule { server: Some("main".into()), site: None, service: Some(SERVICE.into()) };
        let start = thread_time();
        for change in [DrainChange::Drain, DrainChange::Undrain].into_iter().cycle().take(REPEATS as usize) {
            let drains = self.steering.drains_after(&rule, change)?;
            self.steering.set_drains(drains, &rule, change);
        }
        Ok((thread_time() - start) / REPEATS)
    }
}

/// Each service has a main server and a spare, each with a check of its own. That of [`SERVICE`] is at `address`.
fn compile(services: u32, address: Ipv4Addr) -> anyhow::Result<Plan> {
    let mut text = String::from("[zone.'bench.test']\nfile = 'zone'\n");
    for service in 0..services {
        let in_network = |first: u8| Ipv4Addr::from_bits(Ipv4Addr::new(first, 0, 0, 0).to_bits() + service);
        let name = format!("s{service}.bench.test");
        let main = if name == SERVICE { address } else { in_network(10) };
        writeln!(text, "[service.'{name}']\ncheck = {{ kind = 'tcp', port = 80, rise = 1, fall = 1 }}")?;
        writeln!(
            text,
            "server.main.address = '{main}'\nserver.spare = {{ address = '{}', tier = 2 }}",
            in_network(11)
        )?;
    }
    for pool in [SMALL, LARGE] {
        writeln!(text, "[pool.{pool}]\nregister = true\ncheck = {{ kind = 'tcp', port = 80, rise = 1, fall = 1 }}")?;
        writeln!(text, "[service.'{pool}.bench.test']\npools = ['{pool}']")?;
    }
    world::compile(&text, Vec::new())
}

/// This thread's time on a core. The kernel brings that figure up to date when the thread yields.
fn thread_time() -> Duration {
    std::thread::yield_now();
    Duration::from_nanos(field(Path::new("/proc/thread-self/schedstat"), ""))
}
