//! The configuration file: the node's own keys, each role's table, and the plan.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use history::clickhouse::ClickHouse;
use input::{
    CompileCache, Files, Place, Problems, ReusingFiles, Table, Value, beside, printable, quote, quote_path,
    read_document,
};
use plan::Plan;
use plan::revision::Revision;
use protocol::{Outline, Role};

use crate::disk::{Disk, RecordingDisk, SeenFiles};
use crate::output::count;
use crate::retained;

pub const DEFAULT_PATH: &str = "waypost.toml";
const DEFAULT_METRICS: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 9153);

pub struct Config {
    pub settings: Settings,
    pub plan: Plan,
    /// The part of `[resolver]` that a reload changes.
    pub resolver_rules: Option<resolver::Rules>,
    /// The part of `[edge]` that a reload changes.
    pub edge_rules: Option<edge::Rules>,
    /// Only a console needs what the files declare.
    pub outline: Outline,
    /// The files that the configuration was read from.
    pub files: SeenFiles,
    /// What was made of them, for later compiles to reuse.
    pub compile_cache: CompileCache,
}

/// What belongs to this node alone. A change to it takes a restart.
#[derive(Clone, PartialEq, Eq)]
pub struct Settings {
    pub data_dir: PathBuf,
    pub identity: Identity,
    pub user: Option<String>,
    pub authority: Option<authority::Config>,
    pub resolver: Option<listen::Config>,
    pub edge: Option<edge::Config>,
    pub console: Option<console::Config>,
    pub cluster: Option<node::ClusterConfig>,
    pub history: history::Config,
    pub traffic: Option<traffic::Config>,
    pub dnstap: Option<traffic::dnstap::Collector>,
    pub probe: Option<probe::Config>,
    pub metrics: Vec<SocketAddr>,
}

/// What other nodes know this one by.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity {
    pub name: String,
    pub site: Option<String>,
    /// The sites that its probe measures from.
    pub probes: Vec<Arc<str>>,
    pub roles: Vec<Role>,
}

impl Settings {
    pub fn has_role(&self) -> bool {
        self.authority.is_some()
            || self.resolver.is_some()
            || self.edge.is_some()
            || self.probe.is_some()
            || self.console.is_some()
            || self.cluster.is_some() && self.history.clickhouse.is_some()
    }
}

/// Wrong usage or an invalid configuration: exit status 2. It prints as it is.
#[derive(Debug)]
pub struct Invalid(pub String);

impl Invalid {
    pub fn listing(problems: &Problems) -> Self {
        Self(format!("{problems}{}", Self::summary(problems)))
    }

    pub fn summary(problems: &Problems) -> Self {
        Self(format!(
            "the configuration is invalid: {}, {}",
            count(problems.errors(), "error"),
            count(problems.warnings(), "warning")
        ))
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Invalid {}

/// Reads and compiles everything. Gives a configuration only if there is no error.
pub fn load(path: &Path) -> (Option<Config>, Problems) {
    load_with(path, None)
}

/// With `revision` in place of the one in the data folder.
pub fn load_with(path: &Path, revision: Option<&Revision>) -> (Option<Config>, Problems) {
    let mut problems = Problems::default();
    let disk = RecordingDisk::default();
    let files = ReusingFiles::new(&disk, retained::earlier(path));
    let root = if exists(path, &mut problems) { read_document(path, &files, &mut problems) } else { None };
    let config = root.and_then(|root| read(root, path, &files, revision, &mut problems));
    let compile_cache = files.finish();
    retained::note_compiled(path, compile_cache.clone());
    let config = config.map(|config| Config { files: disk.take_seen(), compile_cache, ..config });
    (config.filter(|_| problems.errors() == 0), problems)
}

/// As [`load_with`], and asks the servers behind any zone that forwards what only they know.
pub fn load_to_serve(path: &Path, revision: Option<&Revision>) -> (Option<Config>, Problems) {
    let (config, mut problems) = load_with(path, revision);
    if let Some(config) =
        config.as_ref().filter(|config| !config.plan.forwards.is_empty() && config.settings.authority.is_some())
        && let Ok(runtime) = tokio::runtime::Builder::new_current_thread().enable_all().build()
    {
        runtime.block_on(authority::refuse_signed(&config.plan, &mut problems));
    }
    (config.filter(|_| problems.errors() == 0), problems)
}

/// As [`load_to_serve`], and reads the files of each source, and what the data folder has of each zone. A node starts
/// despite a fault there, and withholds only that zone.
pub fn load_to_check(path: &Path) -> (Option<Config>, Problems) {
    let (config, mut problems) = load_to_serve(path, None);
    if let Some(Config { plan, settings: Settings { authority: Some(authority), data_dir, .. }, .. }) = &config {
        authority::zones::verify_stored(plan, data_dir, &authority.zones, &mut problems);
        authority::verify_sources_at_node(plan, &authority.zones, &Place::whole(path), &mut problems);
    }
    (config.filter(|_| problems.errors() == 0), problems)
}

/// Finds the data folder without compiling the plan, so that a node can be reached while its plan is being mended.
pub fn find_data_dir(path: &Path) -> Result<PathBuf, Invalid> {
    let mut problems = Problems::default();
    let root = if exists(path, &mut problems) { input::read_despite_errors(path, &Disk, &mut problems) } else { None };
    let found = root.and_then(|mut root| data_dir(root.take("data_dir"), path, &mut problems));
    found.ok_or_else(|| Invalid::listing(&problems))
}

/// The node's ClickHouse if it has one, and its name; without compiling the plan.
pub fn find_clickhouse(path: &Path) -> Result<Option<(ClickHouse, String)>, Invalid> {
    let mut problems = Problems::default();
    let mut others = Problems::default();
    let root = if exists(path, &mut problems) { input::read_despite_errors(path, &Disk, &mut others) } else { None };
    let found = root.and_then(|mut root| {
        let config = history::Config::read(root.table("history", &mut problems)?, &Disk, &mut problems);
        let (identity, _) = read_node(
            root.table("node", &mut others),
            &KnownSites { names: Vec::new(), is_clustered: true },
            &mut others,
        );
        Some((ClickHouse::new(config.clickhouse.as_ref()?, &config), identity.name))
    });
    if problems.errors() > 0 { Err(Invalid::listing(&problems)) } else { Ok(found) }
}

fn exists(path: &Path, problems: &mut Problems) -> bool {
    let absent = path != Path::new("-") && path.try_exists().is_ok_and(|exists| !exists);
    if absent {
        problems.error(
            &Place::whole(path),
            "there is no such file; name the configuration with -c, or write one with `waypost init`",
        );
    }
    !absent
}

fn data_dir(value: Option<Value>, path: &Path, problems: &mut Problems) -> Option<PathBuf> {
    value.map_or(Some(beside(path, Path::new("data"))), |value| value.path(problems))
}

fn read(
    mut root: Table,
    path: &Path,
    disk: &dyn Files,
    revision: Option<&Revision>,
    problems: &mut Problems,
) -> Option<Config> {
    let data_dir = data_dir(root.take("data_dir"), path, problems);
    let console = root.table("console", problems);
    let history = root.table("history", problems);
    let cluster = root.table("cluster", problems);

    let history_place = history.as_ref().map(|table| table.place.clone());
    let is_clustered = cluster.is_some();
    let history = history.map(|table| history::Config::read(table, disk, problems)).unwrap_or_default();
    let console = console.map(|table| console::Config::read(table, disk, problems));
    if let Some(place) = history_place
        .filter(|_| console.is_none() && !is_clustered && history.clickhouse.is_none() && problems.errors() == 0)
    {
        problems
            .error(&place, "it is the console that keeps the embedded history; add a [console] table, or `clickhouse`");
    }
    let revision =
        revision.cloned().or_else(|| Some(node::revision_file::read(data_dir.as_ref()?, problems))).unwrap_or_default();
    let declared = console.as_ref().map(|_| plan::revision::declared(&root, disk)).unwrap_or_default();
    let files = revision.join(&mut root, disk, problems);
    let known_sites = KnownSites { names: root.names_in("site"), is_clustered };
    let (mut identity, user) = read_node(root.table("node", problems), &known_sites, problems);
    let mut authority = root.table("authority", problems).map(|table| authority::Config::read(table, disk, problems));
    if let Some(authority) = &mut authority {
        authority.zones.has_peers = is_clustered;
    }
    let cluster = cluster.map(|table| node::ClusterConfig::read(table, authority.is_some(), disk, problems));
    let verify_source_site = |site: &str, place: &Place, problems: &mut Problems| {
        known_sites.verify("`sources` names", site, place, problems);
    };
    let probe = root
        .table("probe", problems)
        .map(|table| probe::Config::read(table, identity.site.as_deref(), verify_source_site, problems));
    identity.probes = probe.iter().flat_map(probe::Config::sites).collect();
    let traffic = root.table("traffic", problems);
    let metrics = root.table("metrics", problems).map_or(Vec::new(), |mut table| {
        let listen = table.listen(DEFAULT_METRICS.into(), problems);
        table.finish("[metrics]", problems);
        listen
    });
    if let Some(file) = data_dir.as_ref().filter(|path| path.is_file()) {
        problems.error(&root.place, format!("`data_dir` is the file {}; name a folder", quote_path(file)));
    }
    let serials = data_dir.as_deref().filter(|_| authority.is_some()).map(authority::zones::ServedSerials::of);
    let served_serial = |zone: &wire::Name| serials.as_ref()?.ceiling(zone);
    let plan =
        plan::compile_for_node(&mut root, &files, &probe::methods(), &served_serial, &revision.tenures, problems);
    let plan = plan.map(|plan| Plan { revision: revision.number, ..plan });
    let geography = plan.as_ref().map(|plan| &*plan.geography);
    let traffic = traffic.map(|table| traffic::Config::read(table, disk, geography, problems));
    let (resolver, resolver_rules) = root
        .table("resolver", problems)
        .map(|table| resolver::read_config(table, plan.as_ref(), disk, problems))
        .unzip();
    let (edge, edge_rules) = root
        .table("edge", problems)
        .map(|table| edge::read_config(table, plan.as_ref(), is_clustered, disk, problems))
        .unzip();
    let dnstap = root.table("dnstap", problems).and_then(|table| traffic::dnstap::Collector::read(table, problems));
    let place = root.place.clone();
    root.finish("the configuration", problems);

    let roles = [
        (Role::Authority, authority.is_some()),
        (Role::Resolver, resolver.is_some()),
        (Role::Edge, edge.is_some()),
        (Role::Probe, probe.is_some()),
        (Role::Traffic, traffic.is_some()),
        (Role::Console, console.is_some()),
        (Role::History, history.clickhouse.is_some()),
    ];
    identity.roles = roles.into_iter().filter_map(|(role, has)| has.then_some(role)).collect();
    let settings = Settings {
        data_dir: data_dir?,
        identity,
        dnstap,
        user,
        authority,
        resolver,
        edge,
        console,
        cluster,
        history,
        traffic,
        probe,
        metrics,
    };
    refuse_shared_ports(&settings, &place, problems);
    let plan = plan?;
    check_together(&settings, &plan, &place, problems);
    let outline = Outline { declared, revision };
    Some(Config {
        settings,
        plan,
        resolver_rules: resolver_rules.flatten(),
        edge_rules: edge_rules.flatten(),
        outline,
        files: SeenFiles::default(),
        compile_cache: CompileCache::default(),
    })
}

/// What only the node's own keys and the plan together can show.
fn check_together(settings: &Settings, plan: &Plan, place: &Place, problems: &mut Problems) {
    authority::verify_sources(plan, problems);
    let Some(authority) = &settings.authority else {
        if !settings.has_role() && problems.errors() == 0 {
            problems.warn(
                place,
                "there is no [authority], [resolver] or [edge] table, so this file alone runs nothing; add one",
            );
        }
        return;
    };
    authority::zones::verify(plan, &authority.zones, problems);
    let behind = plan.forwards.iter().map(|forward| (&forward.servers, &forward.place));
    for (servers, place) in
        behind.chain(plan.maintained.values().map(|zone| (&zone.maintenance.primaries, &zone.place)))
    {
        let is_ours = |other: &&SocketAddr| authority.listeners.listen.iter().any(|own| listen::reaches(**other, *own));
        if let Some(other) = servers.iter().find(is_ours) {
            problems.error(
                place,
                format!("`{other}` is this node itself; move the server behind to another port or address"),
            );
        }
    }
    if settings.console.is_none()
        && settings.cluster.is_none()
        && plan.catalog.zones().is_empty()
        && problems.errors() == 0
    {
        problems.warn(place, "there is no zone, so every query is refused; add a [zone.\"NAME\"] table");
    }
}

fn refuse_shared_ports(settings: &Settings, place: &Place, problems: &mut Problems) {
    let edge = settings.edge.as_ref().map(|edge| edge.listen.clone()).unwrap_or_default();
    let authority = settings.authority.as_ref().map(|authority| &authority.listeners);
    let resolver = settings.resolver.as_ref();
    let roles: [(&str, &[SocketAddr]); _] = [
        ("[metrics]", &settings.metrics),
        ("[authority]", authority.map_or(&[], |config| &config.listen)),
        ("the authority's `listen_tls`", authority.map_or(&[], |config| &config.encrypted.tls)),
        ("the authority's `listen_https`", authority.map_or(&[], |config| &config.encrypted.https)),
        ("[resolver]", resolver.map_or(&[], |config| &config.listen)),
        ("the resolver's `listen_tls`", resolver.map_or(&[], |config| &config.encrypted.tls)),
        ("the resolver's `listen_https`", resolver.map_or(&[], |config| &config.encrypted.https)),
        ("[console]", settings.console.as_ref().map_or(&[], |console| &console.listen)),
        ("[edge]", &edge.http),
        ("`listen_tls`", &edge.https),
        ("`listen_ftp`", &edge.ftp),
    ];
    for (at, (role, addresses)) in roles.iter().enumerate() {
        for (other, theirs) in &roles[at + 1..] {
            if let Some(shared) = addresses.iter().find(|address| address.port() > 0 && theirs.contains(address)) {
                problems.error(place, format!("{role} and {other} both listen on `{shared}`; change one"));
            }
        }
    }
}

/// The plan's sites, against which those that the node's own keys name are checked.
struct KnownSites {
    names: Vec<String>,
    /// The node gets its plan from the cluster, so it must start without one, and must not refuse one that lacks a site.
    is_clustered: bool,
}

impl KnownSites {
    /// `subject` starts a sentence that the site's name ends, as in "this node is at".
    fn verify(&self, subject: &str, site: &str, place: &Place, problems: &mut Problems) {
        if self.names.iter().any(|known| known == site) || self.is_clustered && self.names.is_empty() {
            return;
        }
        let hint = input::Hint::nearest(site, self.names.iter().map(String::as_str))
            .unwrap_or_else(|| input::Hint::Advice("add a [site.NAME] table for it".into()));
        let diagnosis = |cause| input::Diagnosis { kind: input::ProblemKind::UnknownSite, cause, hint: Some(hint) };
        if self.is_clustered {
            let cause = format!("{subject} site {}, which the plan lacks", quote(site));
            problems.diagnose(place, input::Severity::Warning, diagnosis(cause));
        } else {
            let cause = format!("{subject} unknown site {}", quote(site));
            problems.diagnose(place, input::Severity::Error, diagnosis(cause));
        }
    }
}

fn read_node(table: Option<Table>, known_sites: &KnownSites, problems: &mut Problems) -> (Identity, Option<String>) {
    let host = nix::unistd::gethostname().map_or("waypost".into(), |name| printable(&name.to_string_lossy()));
    let Some(mut table) = table else {
        return (Identity { name: host, site: None, probes: Vec::new(), roles: Vec::new() }, None);
    };
    let name = table.take("name").and_then(|value| {
        let most = wire::Reply::MAX_NSID_LEN;
        value.parsed(&format!("a name of 1 to {most} visible characters"), problems, |text| {
            ((1..=most).contains(&text.len()) && printable(text) == text).then(|| text.into())
        })
    });
    let site = table.take("site").and_then(|value| {
        let site = value.text(problems)?;
        known_sites.verify("this node is at", site, &value.place, problems);
        Some(site.into())
    });
    let user = table.take("user").and_then(|value| {
        value.parsed("an account on this host, such as \"nobody\"", problems, |name| {
            nix::unistd::User::from_name(name).ok()?
        })
    });
    table.finish("[node]", problems);
    (Identity { name: name.unwrap_or(host), site, probes: Vec::new(), roles: Vec::new() }, user.map(|user| user.name))
}
