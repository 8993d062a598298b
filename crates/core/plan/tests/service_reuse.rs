//! A plan that is compiled with what earlier compiles have made equals one that is compiled afresh.

use std::path::Path;
use std::sync::Arc;

use input::{CompileCache, Files, MemoryFiles, Problems, ReusingFiles, read_document};
use plan::revision::{self, Differences, Entry, Kind, PackedEntry, Revision};
use plan::tenure::Tenure;
use plan::{Plan, Service};

const ZONE: &str = "@ 300 SOA ns hostmaster 1 3600 600 86400 300\n@ NS ns\n";
const NAMES: usize = 12;

/// Keys of a service, which between them depend on every other part of a plan.
const SOUND: [&str; 9] = [
    "server.a.address = '192.0.2.1'",
    "server.a.address = '192.0.2.2'\nttl = 60",
    "server.a = { address = '192.0.2.1', site = 'fra' }\nserver.b = { address = '192.0.2.2', site = 'nyc' }",
    "server.a = { address = '192.0.2.1', capacity = 5 }\ncheck = { kind = 'tcp', port = 80 }",
    "server.a.address = '192.0.2.1'\ncheck = { kind = 'https', ca = 'ca.pem' }",
    "server.a.ns = 'ns.example.test'\ncheck = { kind = 'dns', name = 'example.test' }",
    "server.a.cname = 'maybe.example.test'",
    "server.a.address = '192.0.2.1'\nvia = 'sub.example.test'",
    "server.a.address = '192.0.2.1'\nsticky = true",
];
const FAULTY: [&str; 3] =
    ["server.a.address = 'nowhere'", "server.a = { address = '192.0.2.1', site = 'sin' }", "tll = 5"];
const SITES: [&str; 5] = [
    "[site.fra]\n[site.nyc]",
    "[site.nyc]\n[site.fra]",
    "[site.ams]\n[site.fra]\ncapacity = 10\n[site.nyc]",
    "[site.fra]\n[site.nyc]\n[class.eu]\nnetworks = '10.0.0.0/8'\nprefer = 'fra'",
    "[site.fra]",
];

/// What a node's files and its revision say.
#[derive(Default)]
struct Written {
    sites: usize,
    blank_lines: usize,
    /// It changes the glue, the `ca` file, and whether an alias leads anywhere.
    files_version: u8,
    own: [Option<&'static str>; NAMES],
    pushed: [Option<&'static str>; NAMES],
    has_second_spelling: bool,
    epoch: u64,
}

impl Written {
    fn edit(&mut self, rng: &mut fastrand::Rng) {
        let sound = rng.choice(SOUND);
        let name = rng.usize(..NAMES);
        self.has_second_spelling = rng.usize(..30) == 0;
        for keys in self.own.iter_mut().chain(&mut self.pushed) {
            keys.take_if(|keys| FAULTY.contains(keys) && rng.bool());
        }
        match rng.usize(..14) {
            0 => self.sites = rng.usize(..SITES.len()),
            1 => self.sites = 0,
            2 => self.blank_lines = rng.usize(..5),
            3 => self.files_version += 1,
            4 => self.epoch += 1,
            5 => self.own[name] = rng.choice(FAULTY),
            6 => self.pushed[name] = rng.choice(FAULTY),
            7 => self.own[name] = None,
            8 => self.pushed[name] = None,
            9..12 => self.own[name] = sound,
            _ => self.pushed[name] = sound,
        }
    }

    fn certificate(&self) -> String {
        format!("{}\n-----END CERTIFICATE-----", self.files_version)
    }

    fn files(&self) -> MemoryFiles {
        let mut text = "\n".repeat(self.blank_lines)
            + "[zone.'example.test']\nfile = 'z'\n[zone.'sub.example.test']\nfile = 'z'\n";
        for (at, keys) in self.own.iter().enumerate() {
            text.extend(keys.map(|keys| format!("[service.'s{at}.example.test']\n{keys}\n")));
        }
        if self.has_second_spelling {
            text += &format!("[service.'S1.example.test.']\n{}\n", SOUND[0]);
        }
        let target = if self.files_version.is_multiple_of(2) { "maybe" } else { "other" };
        MemoryFiles::default()
            .with("waypost.toml", text + SITES[self.sites])
            .with("z", format!("{ZONE}ns A 192.0.2.{}\n{target} A 192.0.2.9\n", self.files_version))
            .with("ca.pem", self.certificate())
    }

    fn revision(&self) -> Revision {
        let entry = |(at, keys): (usize, &Option<&str>)| {
            let keys = (*keys)?;
            let files =
                keys.contains("ca.pem").then(|| ("ca.pem".to_owned(), self.certificate())).into_iter().collect();
            let settings = plan::settings::parse(keys).unwrap();
            Some(Entry { kind: Kind::Service, name: format!("s{at}.example.test"), settings, files }.into())
        };
        let mut revision = Revision::default();
        revision.entries.extend(self.pushed.iter().enumerate().filter_map(entry));
        revision.entries.sort_by(|one: &PackedEntry, other| one.key().cmp(&other.key()));
        revision.tenures.serial = self.epoch;
        revision.tenures.domains.insert("s2.example.test".into(), Tenure { began: self.epoch, ..Tenure::default() });
        revision
    }
}

struct Compiled {
    plan: Option<Plan>,
    /// The problems and the declared tables, each with its line.
    report: String,
}

fn compile(files: &dyn Files, revision: &Revision) -> Compiled {
    let mut problems = Problems::default();
    let mut root = read_document(Path::new("waypost.toml"), files, &mut problems).unwrap();
    let declared = revision::declared(&root, files);
    let files = revision.join(&mut root, files, &mut problems);
    let plan = plan::compile_for_node(&mut root, &files, &[], &|_| None, &revision.tenures, &mut problems);
    Compiled { plan, report: format!("{problems}{:?}\n{declared:?}", revision.faults(&problems)) }
}

fn compile_after(earlier: &[&CompileCache], written: &Written) -> (Compiled, CompileCache) {
    let memory = written.files();
    let files = ReusingFiles::new(&memory, earlier.iter().copied().cloned().collect());
    (compile(&files, &written.revision()), files.finish())
}

/// Two compiles never share the tables of their cohorts, so of those only the shape is compared.
fn is_alike(one: &Service, other: &Service) -> bool {
    let mut with_same_tables = other.clone();
    with_same_tables.cohorts = one.cohorts.clone();
    one.cohorts.has_shape_of(&other.cohorts) && *one == with_same_tables
}

#[test]
fn after_any_edits_the_plan_and_its_problems_are_those_of_a_first_compile() {
    let mut plans = 0;
    let mut refusals = 0;
    for seed in 0..8 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut written = Written::default();
        let mut serving = CompileCache::default();
        let mut latest = CompileCache::default();
        for step in 0..80 {
            written.edit(&mut rng);
            let fresh = compile(&written.files(), &written.revision());
            let reusing;
            (reusing, latest) = compile_after(&[&serving, &latest], &written);
            assert_eq!(reusing.report, fresh.report, "seed {seed}, step {step}");
            assert_eq!(reusing.plan.is_some(), fresh.plan.is_some());
            let Some((reusing, fresh)) = reusing.plan.zip(fresh.plan) else {
                refusals += 1;
                continue;
            };
            plans += 1;
            assert_eq!(reusing.services.len(), fresh.services.len());
            for (one, other) in reusing.services.iter().zip(&fresh.services) {
                assert!(is_alike(one, other), "seed {seed}, step {step}: {}", one.steering.name);
            }
            assert!(reusing.capacities.iter().map(|it| &it.name).eq(fresh.capacities.iter().map(|it| &it.name)));
            if rng.bool() {
                serving = latest.clone();
            }
        }
    }
    assert!(plans > 200 && refusals > 50, "{plans} plans and {refusals} refusals");
}

#[test]
fn a_new_plan_shares_every_service_that_has_not_changed() {
    let mut written = Written { epoch: 1, ..Written::default() };
    written.own[..SOUND.len()].copy_from_slice(&SOUND.map(Some));
    written.pushed[SOUND.len()..].fill(Some(SOUND[4]));
    let (before, loads) = compile_after(&[], &written);
    written.blank_lines = 3;
    written.own[0] = Some(SOUND[1]);
    written.own[1] = Some("ttl = 60 # The same, in other words.\nserver.a.address = '192.0.2.2'");
    written.pushed[10] = None;
    let (after, _) = compile_after(&[&loads], &written);
    let before = before.plan.unwrap().services;
    let after = after.plan.unwrap().services;
    let unshared = after.iter().filter(|service| !before.iter().any(|old| Arc::ptr_eq(old, service)));
    assert_eq!(unshared.map(|service| service.steering.name.to_string()).collect::<Vec<_>>(), ["s0.example.test"]);
}

#[test]
fn the_differences_between_two_revisions_lead_from_one_to_the_other() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut written = Written::default();
    for _ in 0..50 {
        let before = written.revision().entries;
        (0..5).for_each(|_| written.edit(&mut rng));
        let after = written.revision().entries;
        assert_eq!(Differences::between(&before, &after).unwrap().apply(&before), after);
        assert_eq!(Differences::between(&after, &after), Some(Differences::default()));
    }
}
