//! An authority without sockets. Its checks are simulated: a server passes unless it is unplugged.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, SystemTime};

use authority::{DrainChange, Drains, Responder, Steering};
use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsCode, EdnsOption};
use hickory_proto::rr::{Name, Record, RecordType};
use input::{MemoryFiles, Problems, read_document};
use listen::Responder as _;
use plan::Plan;
use protocol::{CheckResult, DrainRule, Outcome, ProbeReport, Signal};
use wire::Transport;

pub const WWW: &str = "www.example.test.";
const ZONE: &str = "$TTL 3600\n@ SOA ns hostmaster 1 2h 30m 2w 300\n@ NS ns\nns A 127.0.0.1\n";

pub struct World {
    pub steering: Steering,
    pub responder: Responder,
    pub source: IpAddr,
    /// What checks read, by target.
    pub figures: HashMap<String, f64>,
    /// The sites whose probes report. Each may touch 30.0.0.0/8.
    pub probes: Vec<&'static str>,
    unplugged: HashSet<String>,
    seconds: u64,
}

/// Compiles `plan`, with the zone example.test holding `records`. The file `child` is a zone with nothing in it.
pub fn compile(plan: &str, records: &str) -> Plan {
    compile_with(plan, records, &[])
}

pub fn compile_with(plan: &str, records: &str, more: &[(&str, Vec<u8>)]) -> Plan {
    let text = format!("{plan}\n[zone.'example.test']\nfile = 'z'");
    let files = MemoryFiles::default().with("plan", text).with("z", format!("{ZONE}{records}")).with("child", ZONE);
    let files = more.iter().fold(files, |files, (name, bytes)| files.with(name, bytes.clone()));
    let mut problems = Problems::default();
    let mut root = read_document(Path::new("plan"), &files, &mut problems).unwrap_or_else(|| panic!("{problems}"));
    plan::compile(&mut root, &files, &["ping"], &mut problems).unwrap_or_else(|| panic!("{problems}"))
}

impl World {
    pub fn with(plan: &str) -> Self {
        Self::starting(plan, "", &[])
    }

    pub fn starting(plan: &str, records: &str, unplugged: &[&str]) -> Self {
        Self::of(compile(plan, records), unplugged)
    }

    pub fn of(plan: Plan, unplugged: &[&str]) -> Self {
        let mut steering = Steering::new(plan, Drains::default(), 1, SystemTime::UNIX_EPOCH);
        let responder = steering.responders("node-1").remove(0);
        let unplugged = unplugged.iter().map(|address| address.to_string()).collect();
        let mut world = Self {
            steering,
            responder,
            source: [127, 0, 0, 1].into(),
            figures: HashMap::new(),
            probes: Vec::new(),
            unplugged,
            seconds: 0,
        };
        world.run_due_checks();
        world
    }

    pub fn unplug(&mut self, address: &str) {
        self.unplugged.insert(address.into());
    }

    pub fn plug_in(&mut self, address: &str) {
        self.unplugged.remove(address);
    }

    pub fn advance(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.seconds += 1;
            self.run_due_checks();
        }
    }

    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.seconds)
    }

    pub fn signal(&mut self, signal: Signal) {
        self.steering.observe(signal);
        self.steering.settle(self.now());
    }

    /// The authority's own checks, and those of the live plan that its probes cover.
    fn run_due_checks(&mut self) {
        let at = self.now();
        for site in &self.probes {
            self.steering.observe(Signal::Probe(ProbeReport {
                is_remote: false,
                site: (*site).into(),
                networks: ["30.0.0.0/8".parse().unwrap()].into(),
                methods: Vec::new(),
            }));
        }
        let due: HashSet<_> = self
            .steering
            .checks()
            .chain(self.steering.plan().checks().map(|(check, _)| check))
            .filter(|check| self.seconds.is_multiple_of(check.every.as_secs()))
            .cloned()
            .collect();
        for check in due {
            let dead =
                self.unplugged.contains(&check.target.to_string()) || self.unplugged.contains(&check.to_string());
            let figure = self.figures.get(&check.target.to_string()).copied();
            let outcome = if dead { Outcome::Failed("unplugged".into()) } else { Outcome::Passed };
            self.steering.observe(Signal::Check(CheckResult { check, at, took: Duration::ZERO, outcome, figure }));
        }
        self.steering.settle(at);
    }

    /// Returns whether the new plan is served at once.
    pub fn reload(&mut self, plan: &str) -> bool {
        let now = self.now();
        self.steering.reload(compile(plan, ""), now);
        self.steering.settle(now)
    }

    /// `subject` is `server NAME` or `site NAME`, perhaps followed by a service. Returns the warnings.
    pub fn set_drained(&mut self, subject: &str, drained: bool) -> Result<Vec<String>, String> {
        let words: Vec<&str> = subject.split(' ').collect();
        let [server, site] = ["server", "site"].map(|kind| (words[0] == kind).then(|| words[1].into()));
        let rule = DrainRule { server, site, service: words.get(2).map(|name| name.to_string()) };
        let change = if drained { DrainChange::Drain } else { DrainChange::Undrain };
        let drains = self.steering.drains_after(&rule, change).map_err(|error| error.to_string())?;
        Ok(self.steering.set_drains(drains, &rule, change).warnings)
    }

    pub fn send_bytes(&mut self, query: &[u8], transport: Transport) -> Option<Vec<u8>> {
        let mut out = vec![0; if transport == Transport::Udp { wire::MAX_UDP_LEN } else { wire::MAX_TCP_LEN }];
        let len = self.responder.respond(query, self.source, transport, &mut out).reply_len()?;
        Some(out[..len].to_vec())
    }

    pub fn send(&mut self, query: &Message) -> Message {
        Message::from_vec(&self.send_bytes(&query.to_vec().unwrap(), Transport::Udp).unwrap()).unwrap()
    }

    pub fn ask(&mut self, name: &str, rtype: RecordType) -> Message {
        self.send(&query(name, rtype))
    }

    /// How often each answer comes in 2,000 queries. An answer is its data, sorted and joined by spaces.
    pub fn tally(&mut self, query: &Message) -> BTreeMap<String, u32> {
        self.tally_of(query, 2000)
    }

    fn tally_of(&mut self, query: &Message, queries: usize) -> BTreeMap<String, u32> {
        let mut tally = BTreeMap::new();
        for _ in 0..queries {
            let mut data: Vec<String> = self.send(query).answers.iter().map(|record| record.data.to_string()).collect();
            data.sort();
            *tally.entry(data.join(" ")).or_default() += 1;
        }
        tally
    }

    /// The distinct answers to a query. One with a chance of a fifth is missed once in 10^14 times.
    pub fn answers(&mut self, query: &Message) -> Vec<String> {
        self.tally_of(query, 150).into_keys().collect()
    }

    pub fn www(&mut self) -> Vec<String> {
        self.answers(&query(WWW, RecordType::A))
    }

    pub fn www_from(&mut self, subnet: &str) -> Vec<String> {
        self.answers(&from(subnet, query(WWW, RecordType::A)))
    }

    pub fn scope(&mut self, name: &str, rtype: RecordType, subnet: &str) -> u8 {
        subnet_of(&self.send(&from(subnet, query(name, rtype)))).scope_prefix()
    }
}

pub fn query(name: &str, rtype: RecordType) -> Message {
    let mut message = Message::query();
    message.add_query(Query::query(Name::from_ascii(name).unwrap(), rtype));
    message
}

pub fn from(subnet: &str, mut query: Message) -> Message {
    let (address, len) = subnet.split_once('/').unwrap();
    let subnet = ClientSubnet::new(address.parse().unwrap(), len.parse().unwrap(), 0);
    query.edns.get_or_insert_with(Edns::new).options_mut().insert(EdnsOption::Subnet(subnet));
    query
}

pub fn subnet_of(message: &Message) -> ClientSubnet {
    match message.edns.as_ref().and_then(|edns| edns.option(EdnsCode::Subnet)) {
        Some(EdnsOption::Subnet(subnet)) => *subnet,
        other => panic!("no client subnet: {other:?}"),
    }
}

/// Records as `owner TYPE data`, with `.example.test.` left off names.
pub fn lines(records: &[Record]) -> Vec<String> {
    let line = |record: &Record| format!("{} {} {}", record.name.to_ascii(), record.record_type(), record.data);
    records.iter().map(|record| line(record).replace(".example.test.", "")).collect()
}
