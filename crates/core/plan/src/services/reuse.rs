//! Reading the services of a plan, and taking from earlier plans those that are written as they were then.

use std::cell::RefCell;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;
use input::{Digest, Files, Fingerprint, LoadCache, Place, Problems, Table, Value};
use wire::Name;

use super::ServiceDraft;
use super::read::{self, Context, KEYS};
use crate::names::{self, DomainNames};
use crate::pools::{self, Pools};
use crate::servers::PlanNames;
use crate::sites::Sites;
use crate::{Pool, Service};

const MAX_SERVICES: usize = 100_000;
/// The most servers, rules in `clients` and checks of an address, in all services together. Those of a pool count once for
/// each service that uses it, so a short plan could otherwise take more memory than any machine has.
const MAX_PARTS: usize = 8_000_000;

/// What one compile has made of its services.
#[derive(Default)]
pub struct KnownServices {
    /// By the digests of their tables. A table with any problem is not here, so problems are always found afresh, at
    /// the lines where they are now.
    by_digest: HashMap<Digest, CachedService>,
    /// The plan's services, if it compiled.
    in_plan: Vec<Arc<Service>>,
    /// The names of the sites, by the IDs that the servers have.
    sites: Vec<String>,
    pools: Pools,
}

#[derive(Clone)]
struct CachedService {
    service: Arc<Service>,
    name_digest: u64,
    via: Option<Name>,
    /// Present if its checks name files.
    named_files: Option<Arc<NamedFiles>>,
}

struct NamedFiles {
    /// The file that has the service. Its paths start from there.
    named_in: Arc<Path>,
    fingerprints: Vec<(PathBuf, Option<Fingerprint>)>,
}

/// The services' part in one compile.
pub struct ServiceReader<'a> {
    earlier: &'a [Arc<KnownServices>],
    known: KnownServices,
}

impl<'a> ServiceReader<'a> {
    pub fn new(earlier: &'a [Arc<KnownServices>]) -> Self {
        Self { earlier, known: KnownServices::default() }
    }

    pub fn read_pools(
        &mut self,
        root: &mut Table,
        plan_names: PlanNames<'_>,
        files: &dyn Files,
        problems: &mut Problems,
    ) -> Pools {
        let earlier: Vec<&Pools> = self.earlier.iter().map(|known| &known.pools).collect();
        self.known.pools = pools::read(root, &earlier, plan_names, files, problems);
        self.known.pools.clone()
    }

    /// The pools must have been read.
    pub fn read(
        &mut self,
        root: &mut Table,
        sites: &Sites,
        plan_names: PlanNames<'_>,
        files: &dyn Files,
        problems: &mut Problems,
    ) -> Vec<ServiceDraft> {
        let entries = names::entries(root, "service", MAX_SERVICES, problems);
        let mut names = DomainNames::new("service", &KEYS, entries.len());
        let files = WatchedFiles { files, fingerprints: RefCell::default(), read: RefCell::default() };
        self.known.sites = sites.list.iter().map(|site| site.name.clone()).collect();
        self.known.by_digest.reserve(entries.len());
        let earlier: Vec<_> = self.earlier.iter().map(|known| Earlier::new(known, &self.known.sites)).collect();
        let pools = self.known.pools.clone();
        let context = Context { plan_names, pools: &pools };
        let mut drafts = Vec::with_capacity(entries.len());
        let mut parts = 0;
        for entry in entries {
            let find = |digest| earlier.iter().find_map(|it| it.find(digest, &entry.place, context, &files));
            let draft = match entry.digest().and_then(|digest| Some((digest, find(digest)?))) {
                Some((digest, known)) => self.take_known(known, digest, entry, &mut names, problems),
                None => self.read_afresh(entry, &mut names, context, &files, problems),
            };
            let Some(draft) = draft else { continue };
            let servers = draft.steering.servers.iter().zip(&draft.watches);
            parts += servers.map(|(server, watches)| 1 + server.clients.len() + watches.len()).sum::<usize>();
            if parts > MAX_PARTS {
                let fault = format!("the services have over {MAX_PARTS} servers, `clients` and checks in all");
                let advice = "give each large pool to one service, and name that in the others' `service`";
                problems.error(&draft.place, format!("{fault}; {advice}"));
                break;
            }
            drafts.push(draft);
        }
        drafts
    }

    fn take_known(
        &mut self,
        known: &CachedService,
        digest: Digest,
        entry: Value,
        names: &mut DomainNames<'_>,
        problems: &mut Problems,
    ) -> Option<ServiceDraft> {
        if !names.claim(&known.service.steering.name, &entry.key, &entry.place, problems) {
            return None;
        }
        self.known.by_digest.insert(digest, known.clone());
        let CachedService { service, name_digest, via, .. } = known.clone();
        Some(ServiceDraft { service, name_digest, via, place: entry.place, digest: Some(digest), is_reused: true })
    }

    fn read_afresh(
        &mut self,
        entry: Value,
        names: &mut DomainNames<'_>,
        context: Context<'_>,
        files: &WatchedFiles<'_>,
        problems: &mut Problems,
    ) -> Option<ServiceDraft> {
        let digest = entry.digest();
        let place = entry.place.clone();
        let problems_before = problems.errors() + problems.warnings();
        let (name, mut table) = names.read(entry, problems)?;
        table.place = place;
        let mut draft = read::service(name, table, context, files, problems);
        let fingerprints = files.read.take();
        draft.digest = digest.filter(|_| problems.errors() + problems.warnings() == problems_before);
        if let Some(digest) = draft.digest {
            let named_in = draft.place.file.clone();
            let known = CachedService {
                service: draft.service.clone(),
                name_digest: draft.name_digest,
                via: draft.via.clone(),
                named_files: (!fingerprints.is_empty()).then(|| Arc::new(NamedFiles { named_in, fingerprints })),
            };
            self.known.by_digest.insert(digest, known);
        }
        Some(draft)
    }

    /// Gives the plan's services. One that has come out as it is in an earlier plan is replaced by that plan's own,
    /// even if it was written otherwise there.
    pub fn finish(&mut self, drafts: Vec<ServiceDraft>) -> Vec<Arc<Service>> {
        let made_anew = || drafts.iter().enumerate().filter(|(_, draft)| !draft.is_reused);
        let mut services: Vec<Arc<Service>> = drafts.iter().map(|draft| draft.service.clone()).collect();
        let mut unmatched: HashMap<&Name, usize> = made_anew().map(|(at, draft)| (&draft.steering.name, at)).collect();
        for earlier in self.earlier.iter().flat_map(|known| &known.in_plan) {
            if unmatched.is_empty() {
                break;
            } else if let Some(&at) = unmatched.get(&earlier.steering.name)
                && *services[at] == **earlier
            {
                services[at] = earlier.clone();
                unmatched.remove(&earlier.steering.name);
            }
        }
        for (at, draft) in made_anew() {
            if let Some(known) = draft.digest.and_then(|digest| self.known.by_digest.get_mut(&digest)) {
                known.service = services[at].clone();
            }
        }
        self.known.in_plan.clone_from(&services);
        services
    }

    pub fn into_known(self) -> KnownServices {
        self.known
    }
}

/// The services of an earlier compile, as this one may use them.
struct Earlier<'a> {
    known: &'a KnownServices,
    /// For each site of that compile, whether it has the same ID in this one. It is empty if all have.
    keeps_id: Vec<bool>,
}

impl<'a> Earlier<'a> {
    fn new(known: &'a KnownServices, sites: &[String]) -> Self {
        let mut keeps_id: Vec<bool> =
            known.sites.iter().enumerate().map(|(id, name)| sites.get(id) == Some(name)).collect();
        if !keeps_id.contains(&false) {
            keeps_id.clear();
        }
        Self { known, keeps_id }
    }

    fn find(
        &self,
        digest: Digest,
        place: &Place,
        context: Context<'_>,
        files: &WatchedFiles<'_>,
    ) -> Option<&'a CachedService> {
        let known = self.known.by_digest.get(&digest)?;
        let mut sites = known.service.steering.servers.iter().filter_map(|server| server.site);
        let own_checks = known.service.settings.iter().map(|settings| &settings.checks);
        let mut checks = own_checks.chain([&known.service.defaults.checks]);
        let has_same_sites = self.keeps_id.is_empty()
            || (sites.all(|site| self.keeps_id[site as usize])
                && checks.all(|all| context.plan_names.has_sites_of(all)));
        let has_same_files = known.named_files.as_ref().is_none_or(|named| {
            let is_unchanged =
                |(path, then): &(PathBuf, _)| files.first_fingerprint(path).is_some_and(|now| Some(now) == *then);
            named.named_in == place.file && named.fingerprints.iter().all(is_unchanged)
        });
        let is_current = |pool: &Arc<Pool>| context.pools.get(&pool.name).is_some_and(|now| Arc::ptr_eq(now, pool));
        let has_same_pools = known.service.pools.iter().all(is_current);
        let mut rules = known.service.steering.servers.iter().flat_map(|server| &server.clients);
        let has_valid_rules = rules.all(|rule| context.plan_names.can_match(rule));
        (has_same_sites && has_same_files && has_same_pools && has_valid_rules).then_some(known)
    }
}

/// Notes which files a service reads. Thousands of services may name one file, so each is looked at only once.
struct WatchedFiles<'a> {
    files: &'a dyn Files,
    fingerprints: RefCell<HashMap<PathBuf, Option<Fingerprint>>>,
    read: RefCell<Vec<(PathBuf, Option<Fingerprint>)>>,
}

impl WatchedFiles<'_> {
    /// Notes that the service being read depends on this file, and gives the file's fingerprint.
    fn note(&self, path: &Path) -> Option<Fingerprint> {
        let fingerprint = self.first_fingerprint(path);
        let mut read = self.read.borrow_mut();
        if !read.iter().any(|(noted, _)| noted == path) {
            read.push((path.into(), fingerprint));
        }
        fingerprint
    }

    /// The fingerprint that the file had when the first service named it.
    fn first_fingerprint(&self, path: &Path) -> Option<Fingerprint> {
        let mut fingerprints = self.fingerprints.borrow_mut();
        match fingerprints.get(path) {
            Some(known) => *known,
            None => *fingerprints.entry(path.into()).or_insert(self.files.fingerprint(path)),
        }
    }
}

impl Files for WatchedFiles<'_> {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        self.note(path);
        self.files.read(path, limit)
    }

    fn read_text(&self, path: &Path, limit: u64) -> Result<Vec<u8>, String> {
        self.note(path);
        self.files.read_text(path, limit)
    }

    /// A load that is reused reads nothing, but asks for the fingerprints of its files.
    fn fingerprint(&self, path: &Path) -> Option<Fingerprint> {
        self.note(path)
    }

    fn load_cache(&self) -> Option<&LoadCache> {
        self.files.load_cache()
    }
}
