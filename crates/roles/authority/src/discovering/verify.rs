//! What `check` finds wrong with a plan's sources and hosts.

use input::{CLOSED_ROOT, Place, Problems, quote};
use plan::Plan;
use plan::discover::{ListedBy, Source};

use crate::zones::{Config, lacks_resolver};

/// Reports the files that came with a revision and cannot be used. Unlike those on a disk, they cannot be mended later.
pub fn verify_sources(plan: &Plan, problems: &mut Problems) {
    for source in sources(plan).filter(|source| is_of_revision(source)) {
        if let Err(error) = discovery::verify_files(source) {
            problems.error(&source.place, format!("source {} fails: {error}", quote(source.listed_by.to_string())));
        }
    }
}

/// Warns of what this node lacks to read the sources and hosts. It may come later, or another authority may have it.
/// `place` is the node's configuration.
pub fn verify_sources_at_node(plan: &Plan, config: &Config, place: &Place, problems: &mut Problems) {
    let no_resolver = lacks_resolver(config);
    for source in sources(plan) {
        let fault = match &source.listed_by {
            ListedBy::Dns(_) => no_resolver.clone(),
            _ if is_of_revision(source) => None,
            _ => discovery::verify_files(source).err().map(|error| error.to_string()),
        };
        if let Some(why) = fault {
            let name = quote(source.listed_by.to_string());
            problems.warn(&source.place, format!("source {name} can list no members at this node for now: {why}"));
        }
    }
    let Some(why) = no_resolver else { return };
    for service in &plan.services {
        for host in service.hosts() {
            let service = &service.steering.name;
            problems.warn(place, format!("host `{host}` of service `{service}` cannot be looked up: {why}"));
        }
    }
}

fn sources(plan: &Plan) -> impl Iterator<Item = &Source> {
    plan.pools.values().flat_map(|pool| &pool.sources)
}

fn is_of_revision(source: &Source) -> bool {
    source.place.file.starts_with(CLOSED_ROOT)
}
