//! The keys of each kind of source.

use std::ops::RangeInclusive;
use std::time::Duration;

use input::{CLOSED_ROOT, Files, Problems, Table, Value, quote};
use url::{Host, Url};

use super::{
    ClientCertificate, Cluster, DnsRecords, DnsSource, FileContent, HttpSource, KubernetesSource, ListedBy, Login,
    Resource, Source, SourceFile, WebAccess,
};
use crate::servers::{MAX_TIER, MAX_WEIGHT, PlanNames};
use crate::{checks, names, sites};

const MAX_SOURCES: usize = 64;
const MAX_CARRIED_BYTES: u64 = 16 << 20;
const MAX_TEXT_BYTES: usize = 2048;
const EVERY: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(86_400);
/// With `public_only`, a node cannot be made to ask somebody else's server more often than this.
const SHORTEST_PUBLIC_EVERY: Duration = Duration::from_secs(1);
const DEFAULT_HTTP_EVERY: Duration = Duration::from_secs(5);

type ReadKind = fn(&mut SourceReader<'_>) -> Option<ListedBy>;

const KINDS: [(&str, ReadKind); 4] = [
    ("dns", |reader| reader.dns().map(ListedBy::Dns)),
    ("file", |reader| reader.targets_file().map(ListedBy::File)),
    ("http", |reader| Some(ListedBy::Http(reader.http()?.into()))),
    ("kubernetes", |reader| Some(ListedBy::Kubernetes(reader.kubernetes()?.into()))),
];

struct SourceReader<'a> {
    table: &'a mut Table,
    public_only: bool,
    files: &'a dyn Files,
    problems: &'a mut Problems,
}

/// Takes `discover` from a pool's table. `public_only` is the pool's.
pub(crate) fn read(
    pool: &mut Table,
    public_only: bool,
    plan_names: PlanNames<'_>,
    files: &dyn Files,
    problems: &mut Problems,
) -> Vec<Source> {
    let values = pool.list("discover");
    if let Some(extra) = values.get(MAX_SOURCES) {
        problems.error(&extra.place, format!("a pool may have {MAX_SOURCES} sources; remove some"));
    }
    let mut sources: Vec<Source> = Vec::new();
    for value in values.into_iter().take(MAX_SOURCES) {
        let Some(table) = value.into_table(problems) else { continue };
        let Some(source) = source(table, public_only, plan_names, files, problems) else { continue };
        let name = source.listed_by.to_string();
        if sources.iter().any(|earlier| earlier.listed_by.to_string() == name) {
            problems.error(&source.place, format!("the pool has the source {} twice; keep one", quote(name)));
        } else {
            sources.push(source);
        }
    }
    sources
}

fn source(
    mut table: Table,
    public_only: bool,
    plan_names: PlanNames<'_>,
    files: &dyn Files,
    problems: &mut Problems,
) -> Option<Source> {
    let place = table.place.clone();
    let Some(kind) = table.take("kind") else {
        problems.error(&place, "this source has no `kind`; add kind = \"dns\", \"file\", \"http\" or \"kubernetes\"");
        return None;
    };
    let (kind, read_kind) = kind.choice(&KINDS.map(|kind| (kind.0, kind)), problems)?;
    let listed_by = read_kind(&mut SourceReader { table: &mut table, public_only, files, problems });
    let site = table.take("site").and_then(|value| {
        let site = value.text(problems)?;
        sites::find(plan_names.site_ids, site, "this source is at", &value.place, problems).map(|_| site.to_owned())
    });
    let weight = table.take("weight").and_then(|value| value.integer(0..=MAX_WEIGHT, problems));
    let tier = table.take("tier").and_then(|value| value.integer(0..=MAX_TIER, problems));
    let allow_empty = table.take("allow_empty").and_then(|value| value.flag(problems)).unwrap_or(false);
    table.finish(&format!("a source of kind `{kind}`"), problems);
    let is_srv = matches!(listed_by, Some(ListedBy::Dns(DnsSource { records: DnsRecords::Srv, .. })));
    if is_srv && (weight.is_some() || tier.is_some()) {
        problems.warn(&place, "each SRV record has its own weight and priority, so `weight` and `tier` do nothing");
    }
    Some(Source { listed_by: listed_by?, site, weight, tier, allow_empty, place })
}

impl SourceReader<'_> {
    fn dns(&mut self) -> Option<DnsSource> {
        let name = self.required("name", "web.example.com").and_then(|value| {
            value.parsed("a domain name, such as \"web.example.com\"", self.problems, |text| names::domain(text).ok())
        });
        let types = [("A", DnsRecords::A), ("AAAA", DnsRecords::Aaaa), ("SRV", DnsRecords::Srv)];
        let records = self.table.take("type").and_then(|value| {
            let named = |text: &str| types.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
            value.parsed("one of \"A\", \"AAAA\", \"SRV\"", self.problems, named).map(|(_, records)| records)
        });
        let every = self.every();
        let name = name?;
        // The name of an SRV set starts with `_service` (RFC 2782), as no host's name does.
        let usual = if name.to_string().starts_with('_') { DnsRecords::Srv } else { DnsRecords::BothFamilies };
        Some(DnsSource { name, records: records.unwrap_or(usual), every })
    }

    fn targets_file(&mut self) -> Option<SourceFile> {
        let value = self.required("path", "targets.json")?;
        let file = self.file(&value)?;
        if matches!(file.content, FileContent::Carried(_)) {
            let effect = "is part of the revision, so its targets change only with a new one";
            let way_out = "to follow a file on a node, put this pool in the nodes' own configuration";
            self.problems.warn(&value.place, format!("{} {effect}; {way_out}", quote(&file.written)));
        } else if file.written.contains('*') {
            return value.wrong("the path of one file; give each file a source of its own", self.problems);
        }
        Some(file)
    }

    fn http(&mut self) -> Option<HttpSource> {
        let url = self.required("url", "https://inventory.example.com/targets");
        let server = self.web_access(url);
        let every = self.every().unwrap_or(DEFAULT_HTTP_EVERY);
        Some(HttpSource { server: server?, every })
    }

    fn kubernetes(&mut self) -> Option<KubernetesSource> {
        let resources = [Resource::Services, Resource::Ingresses, Resource::EndpointSlices];
        let resources = resources.map(|resource| (resource.plural(), resource));
        let resource = self.table.take("resource").and_then(|value| value.choice(&resources, self.problems));
        let namespace = self.table.take("namespace").and_then(|value| {
            let is_plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
            value.parsed("a namespace's name, such as \"default\"", self.problems, |text| {
                ((1..=63).contains(&text.len()) && text.bytes().all(is_plain)).then(|| text.to_owned())
            })
        });
        let selector = self.selector();
        let cluster = self.cluster();
        Some(KubernetesSource {
            cluster: cluster?,
            resource: resource.unwrap_or(Resource::Services),
            namespace,
            selector: selector?,
        })
    }

    /// `labels` and `selector` together, as one selector.
    fn selector(&mut self) -> Option<String> {
        let errors = self.problems.errors();
        let is_of_label = |c: char| c.is_ascii_alphanumeric() || "-_./".contains(c);
        let mut requirements = Vec::new();
        for label in self.table.entries("labels", self.problems) {
            if label.key.is_empty() || !label.key.chars().all(is_of_label) {
                self.problems.error(&label.place, format!("{} cannot be a label's name", quote(&*label.key)));
            }
            requirements.extend(label.parsed("a label's value in quotes, such as \"web\"", self.problems, |text| {
                text.chars().all(is_of_label).then(|| format!("{}={text}", label.key))
            }));
        }
        requirements.sort();
        if let Some(value) = self.table.take("selector") {
            let wanted = "a label selector, such as \"app=web,track in (stable, canary)\"";
            requirements.extend(value.parsed(wanted, self.problems, |text| {
                let is_plain = text.chars().all(|c| is_of_label(c) || " =!,()<>".contains(c));
                (is_plain && !text.is_empty()).then(|| text.to_owned())
            }));
        }
        let selector = requirements.join(",");
        if selector.is_empty() && self.problems.errors() == errors {
            self.problems
                .error(&self.table.place, "this source needs `labels`, such as { app = \"web\" }, or `selector`");
        } else if selector.len() > MAX_TEXT_BYTES {
            self.problems.error(&self.table.place, format!("`labels` and `selector` may have {MAX_TEXT_BYTES} bytes"));
        }
        (self.problems.errors() == errors).then_some(selector)
    }

    fn cluster(&mut self) -> Option<Cluster> {
        let place = self.table.place.clone();
        let kubeconfig = self.table.take("kubeconfig");
        let context = self.table.take("context");
        let url = self.table.take("url");
        let has_url = url.is_some();
        let keys_left = self.table.to_json().len();
        let stated = self.web_access(url);
        if !has_url && self.table.to_json().len() < keys_left {
            self.problems
                .error(&place, "credentials, `ca` and `verify` are used only with `url`; add it, or remove them");
        }
        let context = context.and_then(|value| {
            value.parsed("the name of a context in `kubeconfig`", self.problems, |text| {
                (kubeconfig.is_some() && names::is_label(text)).then(|| text.to_owned())
            })
        });
        match kubeconfig {
            Some(value) if has_url => {
                self.problems.error(&value.place, "`kubeconfig` and `url` each name a cluster; keep one of the two");
                None
            }
            Some(value) => Some(Cluster::Kubeconfig { file: self.file(&value)?, context }),
            None if has_url => Some(Cluster::Stated(stated?.into())),
            None if place.file.starts_with(CLOSED_ROOT) => {
                let why = "a revision cannot use a node's own service account";
                self.problems.error(&place, format!("this source needs `url` or `kubeconfig`, since {why}"));
                None
            }
            None => Some(Cluster::Own),
        }
    }

    /// Takes the keys that go with `url`, even if that is absent, so that their faults are found too.
    fn web_access(&mut self, url: Option<Value>) -> Option<WebAccess> {
        let url = url.and_then(|value| self.url(&value));
        let trust = checks::tls(self.table, self.files, self.problems);
        let login = self.login();
        let certificate = self.table.table("certificate", self.problems).and_then(|table| self.certificate(table));
        Some(WebAccess { url: url?, trust, login, certificate })
    }

    fn url(&mut self, value: &Value) -> Option<Url> {
        let wanted = "a URL that starts with http:// or https://";
        let url = value.without_password(self.problems)?.parsed(wanted, self.problems, |text| {
            let url = Url::parse(text).ok().filter(|_| text.len() <= MAX_TEXT_BYTES)?;
            ["http", "https"].contains(&url.scheme()).then_some(url)
        })?;
        let is_private = match url.host() {
            Some(Host::Ipv4(address)) => !netmap::is_public(address.into()),
            Some(Host::Ipv6(address)) => !netmap::is_public(address.into()),
            Some(Host::Domain(_)) | None => false,
        };
        if self.public_only && is_private {
            return value.wrong("a URL whose address is public", self.problems);
        }
        Some(url)
    }

    fn login(&mut self) -> Option<Login> {
        let token = self.table.take("token_file");
        let user = self.table.take("user");
        let password = self.table.take("password_file");
        let token = token.map(|value| self.file(&value));
        let user = user.map(|value| value.text(self.problems).map(String::from));
        let password = password.map(|value| self.file(&value));
        match (token, user, password) {
            (None, None, None) => None,
            (Some(token), None, None) => Some(Login::Token(token?)),
            (None, Some(user), Some(password)) => Some(Login::Password { user: user?, password: password? }),
            _ => {
                self.problems.error(&self.table.place, "set either `token_file`, or both `user` and `password_file`");
                None
            }
        }
    }

    fn certificate(&mut self, mut table: Table) -> Option<ClientCertificate> {
        let place = table.place.clone();
        let chain = table.take("chain");
        let key = table.take("key");
        table.finish("a certificate", self.problems);
        let Some(chain) = chain else {
            let example = "{ chain = \"client.pem\", key = \"client.key\" }";
            self.problems.error(&place, format!("a certificate needs its files, as in {example}"));
            return None;
        };
        let chain = self.file(&chain)?;
        let key = key.map_or(Some(chain.clone()), |key| self.file(&key))?;
        Some(ClientCertificate { chain, key })
    }

    /// A path in a revision is of one of its entry's own files, and never leads to the node's disk.
    fn file(&mut self, value: &Value) -> Option<SourceFile> {
        let path = value.path(self.problems)?;
        let written = value.as_text().unwrap_or_default().trim().to_owned();
        if !value.place.file.starts_with(CLOSED_ROOT) {
            return Some(SourceFile { written, content: FileContent::OnDisk(path) });
        }
        let Ok(content) = self.files.read(&path, MAX_CARRIED_BYTES) else {
            let rule = format!(
                "a revision can name only the files that come with it, of up to {} MiB",
                MAX_CARRIED_BYTES >> 20
            );
            let way_out = "to read a file on a node, put this pool in the nodes' own configuration";
            self.problems.error(&value.place, format!("cannot read {}: {rule}; {way_out}", quote(&written)));
            return None;
        };
        Some(SourceFile { written, content: FileContent::Carried(content.into()) })
    }

    fn every(&mut self) -> Option<Duration> {
        let shortest = if self.public_only { SHORTEST_PUBLIC_EVERY } else { *EVERY.start() };
        self.table.take("every")?.duration(shortest..=*EVERY.end(), self.problems)
    }

    fn required(&mut self, key: &'static str, example: &str) -> Option<Value> {
        let value = self.table.take(key);
        if value.is_none() {
            self.problems.error(&self.table.place, format!("this source needs `{key}`, such as \"{example}\""));
        }
        value
    }
}
