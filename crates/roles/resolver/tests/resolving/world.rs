//! A resolver, with a root at 1.0.0.1, `test` at 1.0.0.2, and `example.test` at 1.0.0.3.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::Name;
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use input::{MemoryFiles, Problems};
use listen::{Action, Responder as _};
use resolver::{Anchors, Engine, Responder, Rules};
use wire::{Set, Transport};

use crate::servers::{Answer, Asked, Servers, zone};

pub const ROOT: &str = "1.0.0.1";
pub const TLD: &str = "1.0.0.2";
pub const LEAF: &str = "1.0.0.3";
pub const WWW: &str = "www.example.test";
pub const IN_ROOT: &str = ". 1d NS root | root 1d A 1.0.0.1 | test 1d NS ns.test | ns.test 1d A 1.0.0.2";
pub const IN_TLD: &str = "example.test 1d NS ns.example.test | ns.example.test 1d A 1.0.0.3";

pub struct World {
    pub engine: Arc<Engine>,
    pub servers: Arc<Servers>,
}

/// `config` goes on from within `[resolver]`.
pub fn compile(config: &str, files: &[(&str, &str)]) -> (Option<Rules>, Problems) {
    let unless = |key: &str, line: &'static str| if config.contains(key) { "" } else { line };
    let hints = unless("forward =", "root_hints = 'hints'");
    let validate = unless("trust_anchor", "validate = false");
    let text = format!("[resolver]\nallow = ['20.0.0.0/6', '10.0.0.0/8', '2a00::/16']\n{hints}\n{validate}\n{config}");
    let files = files.iter().fold(MemoryFiles::default(), |files, (name, text)| files.with(name, *text));
    let files = files.with("config", text).with("hints", "root. A 1.0.0.1");
    let mut problems = Problems::default();
    let mut root = input::read_document(Path::new("config"), &files, &mut problems).unwrap();
    let plan = plan::compile(&mut root, &files, &[], &mut problems);
    let (_, rules) =
        resolver::read_config(root.table("resolver", &mut problems).unwrap(), plan.as_ref(), &files, &mut problems);
    (rules.filter(|_| problems.errors() == 0), problems)
}

pub fn rules(config: &str, files: &[(&str, &str)]) -> Rules {
    let (rules, problems) = compile(config, files);
    rules.unwrap_or_else(|| panic!("{problems}"))
}

impl World {
    pub fn with(config: &str) -> Self {
        Self::of(rules(config, &[]))
    }

    pub fn of(rules: Rules) -> Self {
        let servers = Arc::new(Servers::default());
        let world = Self { engine: Engine::new("node", rules, Anchors::default(), servers.clone()), servers };
        world.serve(ROOT, zone(".", IN_ROOT));
        world.serve(TLD, zone("test", IN_TLD));
        world.serve(LEAF, zone("example.test", "www.example.test A 9.0.0.1"));
        world
    }

    pub fn serve(&self, address: &str, zone: Vec<Set>) {
        self.servers.zones.lock().unwrap().insert(address.into(), zone);
    }

    pub fn add(&self, address: &str, records: &str) {
        self.servers.zones.lock().unwrap().get_mut(address).unwrap().extend(crate::servers::sets(records));
    }

    pub fn script(&self, address: &str, script: impl FnMut(&Asked, &mut Answer) + Send + 'static) {
        self.servers.scripts.lock().unwrap().insert(address.into(), Box::new(script));
    }

    /// What has gone upstream since this was last called.
    pub fn sent(&self) -> Vec<String> {
        std::mem::take(&mut self.servers.log.lock().unwrap())
    }

    pub fn sent_to(&self, address: &str) -> Vec<String> {
        self.sent().iter().filter_map(|line| Some(line.strip_prefix(address)?.strip_prefix(' ')?.into())).collect()
    }

    pub async fn advance(&self, seconds: u64) {
        tokio::time::sleep(Duration::from_secs(seconds)).await;
    }

    /// A name, and then any of a type, `@source`, a subnet, `id=` and the flags `+do`, `+cd`, `+norec`, `+tcp`, `+noedns`.
    pub async fn message(&self, question: &str) -> Option<Message> {
        let mut words = question.split(' ');
        let mut message = Message::query();
        let mut edns = Edns::new();
        let mut query = Query::query(Name::from_ascii(words.next().unwrap()).unwrap(), "A".parse().unwrap());
        let mut source = "23.0.0.1";
        let mut transport = Transport::Udp;
        message.metadata.recursion_desired = true;
        edns.set_max_payload(1232);
        for word in words {
            match word {
                "+do" => _ = edns.set_dnssec_ok(true),
                "+cd" => message.metadata.checking_disabled = true,
                "+norec" => message.metadata.recursion_desired = false,
                "+tcp" => transport = Transport::Tcp,
                "+noedns" => {}
                _ if word.starts_with('@') => source = &word[1..],
                _ if word.starts_with("id=") => edns.options_mut().insert(EdnsOption::Unknown(65074, word[3..].into())),
                _ if word.contains('/') => edns.options_mut().insert(EdnsOption::Subnet(word.parse().unwrap())),
                _ => query.query_type = word.parse().unwrap(),
            }
        }
        message.edns = (!question.contains("+noedns")).then_some(edns);
        let bytes = message.add_query(query).to_vec().unwrap();
        let mut out = vec![0; 65_535];
        let mut responder = Responder::new(self.engine.clone(), tokio::runtime::Handle::current());
        let reply = match responder.respond(&bytes, source.parse().unwrap(), transport, &mut out) {
            Action::Reply(len) => out[..len].to_vec(),
            Action::Later(reply) => reply.await,
            Action::Stream(_) | Action::Silence => return None,
        };
        (!reply.is_empty()).then(|| Message::from_vec(&reply).unwrap())
    }

    /// The code unless it is NOERROR, the answer's data, and whichever of `ad`, `tc`, the subnet and an error's code it has.
    pub async fn ask(&self, question: &str) -> String {
        let Some(reply) = self.message(question).await else { return "silence".into() };
        let rcode =
            wire::Rcode::NAMED.iter().skip(1).find(|(_, rcode)| *rcode as u16 == u16::from(reply.response_code));
        let data = reply
            .answers
            .iter()
            .filter(|record| !record.record_type().is_rrsig())
            .map(|record| record.data.to_string());
        let mut words: Vec<String> = rcode.map(|(name, _)| name.to_string()).into_iter().chain(data).collect();
        words.extend(
            [(reply.authentic_data, "ad"), (reply.truncation, "tc")]
                .iter()
                .filter(|flag| flag.0)
                .map(|flag| flag.1.into()),
        );
        if let Some(EdnsOption::Subnet(own)) = reply.edns.as_ref().and_then(|edns| edns.option(EdnsCode::Subnet)) {
            words.push(format!("{}/{}/{}", own.addr(), own.source_prefix(), own.scope_prefix()));
        }
        if let Some(EdnsOption::Unknown(_, error)) = reply.edns.as_ref().and_then(|edns| edns.option(15.into())) {
            words.push(format!("ede={}", error[1]));
        }
        words.join(" ")
    }

    pub async fn ttl(&self, question: &str) -> u32 {
        let reply = self.message(question).await.unwrap();
        reply.answers.first().or(reply.authorities.first()).unwrap().ttl
    }
}
