//! Health from many sites. The sites' probes are simulated, as nodes that name each check by its key.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use authority::{CheckDuty, Drains, Steering};
use plan::Check;
use plan::tenure::{Tenure, Tenures};
use protocol::{CheckName, CheckResult, Outcome, ProbeReport, Signal, SiteResult};
use steer::{StepName, Verdict};
use wire::Rtype;

use crate::world::{WWW, compile};

/// Stands for the authority where a site is named.
const AUTHORITY: &str = "authority";
/// The checks' interval in seconds. They have the default `fall` of 3 and `rise` of 2.
const EVERY: u64 = 5;

struct Network {
    steering: Steering,
    /// The sites whose probes run.
    probes: Vec<&'static str>,
    duties: HashMap<Arc<Check>, CheckDuty>,
    /// Each pair is a site and the number of a server that it cannot reach.
    cuts: HashSet<(&'static str, u8)>,
    seconds: u64,
    /// The servers that have been down at any second.
    ever_down: BTreeSet<u8>,
    /// The sites that have been set aside at any second.
    ever_set_aside: BTreeSet<String>,
}

fn plan(servers: u8, from: &str) -> plan::Plan {
    let servers: String =
        (1..=servers).map(|number| format!("server.s{number}.address = '10.0.0.{number}'\n")).collect();
    let sites = "[site.a]\n[site.b]\n[site.c]\n[site.d]\n[site.e]\n";
    let check = format!("check = {{ kind = 'tcp', port = 80, from = {from} }}");
    compile(&format!("{sites}[service.'{WWW}']\nall_down = 'empty'\n{check}\n{servers}"), "")
}

impl Network {
    /// It has run until every site has reported a few times.
    fn calm(servers: u8, from: &str, probes: &[&'static str]) -> Self {
        Self::of(plan(servers, from), probes)
    }

    fn of(plan: plan::Plan, probes: &[&'static str]) -> Self {
        let mut steering = Steering::new(plan, Drains::default(), 1, SystemTime::UNIX_EPOCH);
        steering.set_probe_sites(probes.iter().map(|site| Arc::from(*site)).collect());
        let mut network = Self {
            steering,
            probes: probes.to_vec(),
            duties: HashMap::new(),
            cuts: HashSet::new(),
            seconds: 0,
            ever_down: BTreeSet::new(),
            ever_set_aside: BTreeSet::new(),
        };
        network.advance(4 * EVERY);
        network.ever_down.clear();
        network
    }

    fn cut(&mut self, sites: &[&'static str], servers: impl IntoIterator<Item = u8>) {
        self.cuts.extend(servers.into_iter().flat_map(|server| sites.iter().map(move |site| (*site, server))));
    }

    /// Each site checks each server in a second of its own. The authority checks at once when it is first asked to.
    fn advance(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.seconds += 1;
            let now = SystemTime::UNIX_EPOCH + Duration::from_secs(self.seconds);
            self.steering.settle(now - Duration::from_millis(500));
            let mut newly_own = Vec::new();
            for duty in self.steering.take_output().checks {
                newly_own.extend(duty.is_uncovered.then(|| duty.check.clone()));
                self.duties.insert(duty.check.clone(), duty);
            }
            for site in &self.probes {
                let report = ProbeReport { is_remote: true, site: (*site).into(), ..ProbeReport::default() };
                self.steering.observe(Signal::Probe(report));
            }
            for CheckDuty { check, sites, is_uncovered, .. } in self.duties.values() {
                let server: u8 = check.host().rsplit('.').next().unwrap().parse().unwrap();
                let outcome = |site| match self.cuts.contains(&(site, server)) {
                    true => Outcome::Failed("cut".into()),
                    false => Outcome::Passed,
                };
                let is_due = |site: &str| {
                    (self.seconds + u64::from(server) + u64::from(site.as_bytes()[0])).is_multiple_of(EVERY)
                };
                let took = Duration::from_millis(1);
                for &site in self.probes.iter().filter(|site| is_due(site) && sites.contains(&Arc::from(**site))) {
                    let check = CheckName::Key(check.key());
                    let result = SiteResult { site: site.into(), check, took, outcome: outcome(site), figure: None };
                    self.steering.observe(Signal::SiteCheck(result));
                }
                if *is_uncovered && (is_due(AUTHORITY) || newly_own.contains(check)) {
                    let check = check.clone();
                    let result = CheckResult { check, at: now, took, outcome: outcome(AUTHORITY), figure: None };
                    self.steering.observe(Signal::Check(result));
                }
            }
            self.steering.settle(now);
            self.ever_down.extend(self.down());
            self.ever_set_aside.extend(self.set_aside());
        }
    }

    fn servers(&self) -> Vec<Verdict> {
        self.steering.explain(WWW, [127, 0, 0, 1].into(), None, Rtype::A).unwrap().servers
    }

    fn down(&self) -> Vec<u8> {
        let out = self.servers().into_iter().filter(|server| server.lost_at == Some(StepName::Eligible));
        out.map(|server| server.server[1..].parse().unwrap()).collect()
    }

    fn set_aside(&self) -> Vec<String> {
        let views = self.servers().into_iter().flat_map(|server| server.views);
        Vec::from_iter(views.filter(|view| view.set_aside).filter_map(|view| view.site).collect::<BTreeSet<_>>())
    }

    fn own_checks(&self) -> usize {
        self.steering.checks().count()
    }
}

#[test]
fn most_of_the_sites_that_report_decide_and_a_tie_changes_nothing() {
    let mut network = Network::calm(2, "'all'", &["a", "b", "c", "d"]);
    assert_eq!(network.own_checks(), 0);
    network.cut(&["a", "b"], [1]);
    network.advance(60);
    assert!(network.ever_down.is_empty());

    network.cut(&["c"], [1]);
    network.advance(2 * EVERY);
    assert!(network.ever_down.is_empty());
    network.advance(EVERY);
    assert_eq!(network.down(), [1]);

    network.cuts.remove(&("a", 1));
    network.advance(60);
    assert_eq!(network.down(), [1]);
    network.probes.retain(|site| *site != "b");
    network.advance(2 * EVERY + 1);
    assert!(network.down().is_empty() && network.ever_set_aside.is_empty());
}

#[test]
fn sites_that_see_nearly_everything_fail_are_set_aside_before_they_outvote_the_rest() {
    let mut network = Network::calm(10, "'all'", &["a", "b", "c"]);
    network.cut(&["a", "b"], 1..=9);
    network.advance(60);
    assert!(network.ever_down.is_empty());
    assert_eq!(network.set_aside(), ["a", "b"]);

    network.cut(&["c"], [4]);
    network.advance(4 * EVERY);
    assert_eq!(network.down(), [4]);

    network.cuts.clear();
    network.advance(60);
    assert_eq!(network.ever_down, [4].into());
    assert!(network.down().is_empty() && network.set_aside().is_empty());
}

#[test]
fn servers_that_are_dead_for_all_are_down_however_many_they_are_and_no_site_is_blamed() {
    for (servers, dead) in [(1, 1), (2, 2), (3, 3), (10, 9), (20, 20)] {
        for probes in [&["a"][..], &["a", "b"], &["a", "b", "c"]] {
            let mut network = Network::calm(servers, "'all'", probes);
            network.cut(&["a", "b", "c", AUTHORITY], 1..=dead);
            network.advance(3 * EVERY + 1);
            assert_eq!(network.down().len(), usize::from(dead), "{servers} {probes:?}");
            network.cuts.clear();
            network.advance(4 * EVERY);
            assert!(network.down().is_empty() && network.ever_set_aside.is_empty(), "{servers} {probes:?}");
            assert_eq!(network.own_checks(), 0);
        }
    }
}

#[test]
fn a_customer_whose_servers_shut_a_site_out_does_not_take_its_vote_from_others() {
    let service = |name: &str, servers: std::ops::RangeInclusive<u8>| {
        let servers: String = servers.map(|n| format!("server.s{n}.address = '10.0.0.{n}'\n")).collect();
        format!("[service.'{name}']\nall_down = 'empty'\ncheck = {{ kind = 'ping', from = 'all' }}\n{servers}")
    };
    let mut plan =
        compile(&format!("[site.a]\n[site.b]\n{}{}", service(WWW, 1..=1), service("shop.example.test", 2..=20)), "");
    plan.tenures = Tenures { serial: 1, domains: [("shop.example.test".into(), Tenure::default())].into() }.into();
    let mut network = Network::of(plan, &["a", "b"]);
    network.cut(&["a"], 2..=20);
    network.advance(60);
    assert!(network.ever_set_aside.is_empty());
    network.cut(&["a"], [1]);
    network.advance(60);
    assert_eq!(network.set_aside(), ["a"]);
}

#[test]
fn the_only_site_is_set_aside_if_the_authority_reaches_what_it_does_not() {
    let mut network = Network::calm(5, "['b']", &["a", "b"]);
    network.cut(&["b"], 1..=5);
    network.advance(60);
    assert!(network.ever_down.is_empty());
    assert_eq!(network.set_aside(), ["b"]);
    network.cut(&[AUTHORITY], [2]);
    network.advance(3 * EVERY);
    assert_eq!(network.down(), [2]);
}

#[test]
fn when_all_sites_fall_silent_the_last_does_not_decide_and_the_authority_checks_by_itself() {
    let mut network = Network::calm(2, "'all'", &["a", "b", "c"]);
    network.cut(&["a"], [1]);
    network.advance(30);
    network.probes = vec!["a"];
    network.advance(2);
    network.probes.clear();
    network.advance(30);
    assert!(network.ever_down.is_empty());
    assert_eq!(network.own_checks(), 2);

    network.cut(&[AUTHORITY], [2]);
    network.advance(3 * EVERY);
    assert_eq!(network.down(), [2]);
    network.probes = vec!["a", "b", "c"];
    network.advance(3 * EVERY);
    assert!(network.down().is_empty() && network.own_checks() == 0);
}

#[test]
fn an_edited_check_keeps_its_state_while_the_first_site_to_report_is_one_that_fails() {
    for site in ["a", "b", "c"] {
        let mut network = Network::calm(1, "'all'", &["a", "b", "c"]);
        network.cut(&[site, AUTHORITY], [1]);
        network.steering.reload(plan(1, "3"), SystemTime::UNIX_EPOCH + Duration::from_secs(network.seconds));
        network.advance(60);
        assert!(network.ever_down.is_empty(), "{site}");
    }
}

#[test]
fn a_number_of_sites_is_chosen_from_those_with_a_probe_and_spread_over_them() {
    let network = Network::calm(40, "2", &["a", "b", "d", "elsewhere"]);
    assert!(network.duties.values().all(|duty| duty.sites.len() == 2));
    let used: BTreeSet<&str> = network.duties.values().flat_map(|duty| &duty.sites).map(|site| &**site).collect();
    assert_eq!(used, ["a", "b", "d"].into());
}

/// Nodes of other releases know a check by its key.
#[test]
fn a_released_checks_key_stays_and_each_new_setting_gives_another() {
    let key = |keys: &str| {
        let service = format!("[service.'{WWW}']\nserver.a.address = '10.0.0.1'\ncheck = {{ kind = 'http', {keys} }}");
        compile(&format!("[site.a]\n{service}"), "").checks().next().unwrap().0.key()
    };
    let released = "http://10.0.0.1:80/ as a.test for \"ok\" 5000 2000 false false Some(([], false))";
    assert_eq!(key("host = 'a.test', expect = 'ok'"), wire::digest(0, released.as_bytes()));
    let settings =
        ["", "headers.A = '1'", "headers.A = '2'", "pattern = 'a'", "from = 1", "from = 1, fall = 1", "from = 'a'"];
    assert_eq!(settings.map(key).into_iter().collect::<BTreeSet<_>>().len(), settings.len());
}

#[test]
fn one_server_with_many_addresses_that_two_sites_cannot_reach_is_down_and_no_site_is_blamed() {
    let service =
        "check = { kind = 'tcp', port = 80, from = 'all' }\nserver.s1.address = ['10.0.0.1', '10.0.0.2', '10.0.0.3']";
    let plan = compile(&format!("[site.a]\n[site.b]\n[site.c]\n[service.'{WWW}']\nall_down = 'empty'\n{service}"), "");
    let mut network = Network::of(plan, &["a", "b", "c"]);
    network.cut(&["a", "b"], 1..=3);
    network.advance(8 * EVERY);
    assert_eq!((network.ever_down, network.ever_set_aside), ([1].into(), [].into()));
}

#[test]
fn a_region_that_has_nearly_all_the_servers_and_that_the_other_sites_cannot_reach_is_down() {
    let server =
        |n| format!("server.s{n} = {{ address = '10.0.0.{n}', site = '{}' }}\n", if n < 5 { "a" } else { "b" });
    let service =
        format!("check = {{ kind = 'tcp', port = 80, from = 'all' }}\n{}", String::from_iter((1..=5).map(server)));
    let plan = compile(&format!("[site.a]\n[site.b]\n[site.c]\n[service.'{WWW}']\n{service}"), "");
    let mut network = Network::of(plan, &["a", "b", "c"]);
    network.cut(&["b", "c"], 1..=4);
    network.cut(&["a"], [5]);
    network.advance(8 * EVERY);
    assert_eq!((network.ever_down, network.ever_set_aside), ([1, 2, 3, 4].into(), [].into()));
}
