//! Whose a name is, as far as the name itself tells.

use shares::Party;
use wire::{Rtype, name};

use crate::routes::Routes;

/// Domains with more labels than this have no share of their own. The reverse zone of an IPv6 /64 has 18.
const MAX_LABELS: usize = 20;

/// The parties on whose behalf a name is resolved: its route, and every domain within that route in which it lies.
///
/// Any of those domains may be the zone whose servers are silent. Behind a forwarder the resolver never learns which.
pub fn parties<'a>(name: &'a [u8], rtype: Rtype, routes: &Routes) -> impl Iterator<Item = Party> + Clone + use<'a> {
    let top = routes.route(name, rtype).zone.wire();
    let top_len = top.len();
    // With a single route, that party would only make every pool smaller.
    let route = routes.has_several().then(|| Party::new("domain", top));
    let domains = std::iter::successors(Some(name::last_labels(name, MAX_LABELS)), |domain| name::parent(domain));
    domains.filter(move |domain| domain.len() > top_len).map(|domain| Party::new("domain", domain)).chain(route)
}

/// The domain for which one client may have `client_limit` queries waiting: the name's registered domain, or the zone of
/// its route if that is narrower.
pub fn limited_domain<'a>(name: &'a [u8], rtype: Rtype, routes: &'a Routes) -> &'a [u8] {
    let routed = routes.route(name, rtype).zone.wire();
    let registered = registered_domain(name);
    if routed.len() > registered.len() { routed } else { registered }
}

/// The domain just below the name's public suffix, such as `example.co.uk`. A public suffix stands for itself.
pub fn registered_domain(name: &[u8]) -> &[u8] {
    let mut text = Vec::with_capacity(name.len());
    name::write_text(name, &mut text);
    let Some(suffix) = psl::suffix(&text) else { return name };
    let suffix_labels = suffix.as_bytes().split(|byte| *byte == b'.').filter(|label| !label.is_empty()).count();
    name::last_labels(name, suffix_labels + 1)
}
