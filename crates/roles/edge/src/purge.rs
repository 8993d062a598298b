//! From the URL that a user purges to the objects in this edge's cache.

use std::sync::Arc;

use cache::{Query, target};
use input::quote;
use protocol::{CallError, Purged};

use crate::published::INDEX;
use crate::sharing::purges::Purgeable;
use crate::sites::{Address, Site, SiteTable};
use crate::store::Store;

pub struct CachePurger {
    pub sites: Arc<SiteTable>,
    pub store: Arc<Store>,
}

impl Purgeable for CachePurger {
    async fn purge(&self, url: &str, prefix: bool) -> Result<Purged, CallError> {
        let sites = self.sites.load_full();
        let address = Address::parse(url).map_err(CallError::refused)?;
        if let Some(start) = target::before_wildcard(&address.target) {
            return Err(CallError::refused(format!(
                "`*` is not a wildcard; purge {} as a prefix (--prefix) for all that starts with it, or write `%2A` for a star",
                quote(format!("{}{start}", address.host))
            )));
        }
        let (site, target) = match sites.locate(&address) {
            Ok(located) => located,
            Err(not_served) => {
                // This edge's plan may be behind the others', and its cache may still have the host from an earlier one.
                if let Some(host) = plan::host_name(&address.host) {
                    self.store.purge(&host, "/", true).await?;
                }
                return Err(not_served.into());
            }
        };
        let target = if prefix { target } else { site.origin.rules.of(&target).query.apply(&target).into_owned() };
        self.store.purge(&site.origin.name, &target, prefix).await?;
        tracing::info!("purged {}{}{target}", if prefix { "all under " } else { "" }, site.origin.name);
        let warnings = warnings(site, &target, prefix);
        Ok(Purged { origin: site.origin.name.clone(), target, prefix, warnings })
    }

    async fn purge_all(&self) -> Result<(), CallError> {
        Ok(self.store.purge("", "/", true).await?)
    }
}

/// Why a purge that succeeded may not have done what its user meant.
fn warnings(site: &Site, target: &str, is_prefix: bool) -> Vec<String> {
    let path = String::from_utf8_lossy(&target::plain(target::path(target))).into_owned();
    let file = if path.ends_with('/') { format!("{path}{INDEX}") } else { path.clone() };
    let is_pushed = site.events.iter().any(|live| live.event.token.is_some() && path.starts_with(&live.event.path));
    let mut warnings = Vec::new();
    if site.pools.is_empty() || is_pushed || !is_prefix && site.file(&file).is_some() {
        warnings.push(
            "what is published or pushed there is not part of the cache, and is still served; \
             `waypost published remove` takes published files down",
        );
    } else if !is_prefix && target.ends_with('/') {
        warnings.push("that was one object; for all below a folder, purge its URL as a prefix (--prefix)");
    }
    if target.contains('*') {
        warnings.push("`*` was taken as it stands; for all that starts alike, purge that start as a prefix (--prefix)");
    }
    if is_prefix && target.contains('?') && site.origin.rules.of(target).query != Query::Keep {
        warnings.push("the origin's `query` rewrites queries, so this prefix may match nothing; end it before the `?`");
    }
    warnings.into_iter().map(String::from).collect()
}
