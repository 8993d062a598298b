//! Requests from the cluster, which makes each edge like the others.

use std::sync::Arc;

use bus::{EdgeReply, EventName, Mirror, Mirrored};
use data_encoding::BASE64;
use input::quote;
use tokio::task::spawn_blocking;

use crate::Engine;
use crate::live::Live;

impl Engine {
    pub(crate) async fn mirror(self: Arc<Self>, request: Mirror) -> Result<EdgeReply, String> {
        let reply = match request {
            Mirror::PurgeAll => {
                self.store.purge("", "/", true).await.map(|()| Mirrored::Done).map_err(|error| error.to_string())?
            }
            Mirror::Folders(url) => {
                Mirrored::Folders(self.in_library(move |library| library.records(url.as_deref())).await?)
            }
            Mirror::Adopt { url, record, whole } => {
                let lacking = self.published.adopt(url, record, whole).await.map_err(|error| error.to_string())?;
                return Ok(EdgeReply::Lacking(lacking));
            }
            Mirror::Read(wanted) => Mirrored::Pieces(self.in_library(move |library| library.pieces(&wanted)).await?),
            Mirror::Shelf(event) => Mirrored::Shelf(self.live(&event)?.pushed().await),
            Mirror::ReadPushed { event, name } => {
                Mirrored::Base64(BASE64.encode(&self.live(&event)?.read(&name).await?))
            }
            Mirror::Place { event, name, base64 } => {
                let bytes =
                    base64.map(|text| BASE64.decode(text.as_bytes())).transpose().map_err(|why| why.to_string())?;
                self.live(&event)?.place(name, bytes).await.map(|()| Mirrored::Done)?
            }
            Mirror::Certificates => Mirrored::Certificates(self.certificates.own()),
            Mirror::Trust(shared) => {
                let trusting = spawn_blocking(move || self.certificates.trust(shared));
                trusting.await.map(|()| Mirrored::Done).map_err(|why| why.to_string())?
            }
            Mirror::Prove { token, proof } => {
                self.certificates.expect(token, proof);
                Mirrored::Done
            }
        };
        Ok(EdgeReply::Mirror(reply))
    }

    fn live(&self, EventName { host, event, epoch }: &EventName) -> Result<Live, String> {
        let sites = self.sites.load();
        let events = sites.by_host.get(host).into_iter().flat_map(|site| &site.events);
        let found = events.into_iter().find(|live| live.event.name == *event && live.event.token.is_some());
        let found = found.filter(|live| epoch.is_none_or(|epoch| epoch == live.epoch));
        found.cloned().ok_or_else(|| format!("{} has no pushed event {}", quote(host), quote(event)))
    }
}
