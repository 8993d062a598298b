//! Live events. The edge that an encoder pushes to announces it, and the others fetch from that edge what they lack.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bus::{Bus, BusError};
use data_encoding::BASE64;
use input::quote;
use net::Spawner;
use parking_lot::Mutex;
use protocol::edge::{ListPushed, PushedFile, ReadPushed};
use protocol::{CallError, EventName};
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::live::Live;
use crate::sites::SiteTable;

const SUBJECT: &str = "waypost.live.pushed";
/// An event is announced again this often, for an edge that was away.
const REPEAT_EVERY: Duration = Duration::from_secs(5);
/// An event is announced for this long after its last push.
const REPEAT_FOR: Duration = Duration::from_secs(86_400);
const MAX_FOLLOWED: usize = 10_000;
const FETCHING_JOB: &str = "fetching of a live event";

/// An event at one edge. On the bus it is an array of the node's name and the event's.
#[derive(Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
struct Source(String, EventName);

pub struct LiveSharing {
    bus: Bus,
    sites: Arc<SiteTable>,
    /// When an encoder last pushed to each event at this edge.
    last_pushes: Mutex<HashMap<EventName, Instant>>,
}

impl LiveSharing {
    pub fn start(bus: &Bus, tasks: &Spawner, sites: &Arc<SiteTable>) -> Arc<Self> {
        let sharing = Arc::new(Self { bus: bus.clone(), sites: sites.clone(), last_pushes: Mutex::default() });
        bus.serve(tasks, &sharing, Self::list_pushed);
        bus.serve(tasks, &sharing, Self::read_pushed);
        tasks.spawn("announcing of live events", sharing.clone().repeat_announcements());
        let follower = sharing.clone();
        tasks.keep_running("following of live events", move || follower.clone().follow_announcements());
        sharing
    }

    /// Tells the other edges that an encoder has pushed to an event here.
    pub fn announce_push(&self, event: EventName) {
        self.last_pushes.lock().insert(event.clone(), Instant::now());
        self.announce(event);
    }

    fn announce(&self, event: EventName) {
        self.bus.announce(SUBJECT.into(), &Source(self.bus.node_name().into(), event));
    }

    async fn repeat_announcements(self: Arc<Self>) {
        loop {
            tokio::time::sleep(REPEAT_EVERY).await;
            let mut last_pushes = self.last_pushes.lock();
            last_pushes.retain(|_, time| time.elapsed() < REPEAT_FOR);
            last_pushes.keys().for_each(|event| self.announce(event.clone()));
        }
    }

    async fn list_pushed(self: Arc<Self>, ListPushed(event): ListPushed) -> Result<Vec<PushedFile>, CallError> {
        Ok(self.find_event(&event)?.pushed().await)
    }

    async fn read_pushed(self: Arc<Self>, call: ReadPushed) -> Result<String, CallError> {
        let content = self.find_event(&call.event)?.read(&call.name).await.map_err(CallError::Failed)?;
        Ok(BASE64.encode(&content))
    }

    /// Each source gets a task of its own, so that a slow one holds up no other.
    async fn follow_announcements(self: Arc<Self>) -> Result<(), BusError> {
        let mut announcements = self.bus.subscribe::<Source>(SUBJECT, None).await?;
        let fetchers = self.bus.task_group();
        let mut followed = HashMap::<Source, mpsc::Sender<()>>::new();
        loop {
            let source = announcements.next().await?;
            if followed.get(&source).is_none_or(mpsc::Sender::is_closed) {
                followed.retain(|_, fetcher| !fetcher.is_closed());
                if followed.len() >= MAX_FOLLOWED {
                    self.bus.supervisor().count_failure(FETCHING_JOB);
                    continue;
                }
                let (fetcher, announced) = mpsc::channel(1);
                fetchers.spawn(FETCHING_JOB, self.clone().keep_fetching(source.clone(), announced));
                followed.insert(source.clone(), fetcher);
            }
            // If an announcement is waiting already, its fetch covers this one too.
            let _sent_or_not = followed[&source].try_send(());
        }
    }

    /// Ends once the event has not been announced for a long time.
    async fn keep_fetching(self: Arc<Self>, source: Source, mut announced: mpsc::Receiver<()>) {
        let mut fetched = HashMap::new();
        while let Ok(Some(())) = tokio::time::timeout(REPEAT_FOR, announced.recv()).await {
            // This is usual while the two edges' plans differ, and it is tried again at the next announcement.
            if let Err(error) = self.fetch(&source, &mut fetched).await {
                tracing::debug!("a live event cannot be fetched from node {}: {error}", source.0);
            }
        }
    }

    /// `fetched` has the upload number of each file that has been copied from this source.
    async fn fetch(&self, Source(node, event): &Source, fetched: &mut HashMap<String, u64>) -> Result<(), CallError> {
        let files = self.bus.call_at(node, ListPushed(event.clone())).await?;
        for PushedFile { name, upload } in &files {
            if fetched.get(name) == Some(upload) {
                continue;
            }
            // A file that has left the event's window meanwhile can no longer be read.
            if let Ok(base64) = self.bus.call_at(node, ReadPushed { event: event.clone(), name: name.clone() }).await {
                let content = BASE64.decode(base64.as_bytes()).map_err(CallError::failed)?;
                self.find_event(event)?.place(name.clone(), Some(content)).await.map_err(CallError::Failed)?;
                fetched.insert(name.clone(), *upload);
            }
        }
        let listed: std::collections::HashSet<&String> = files.iter().map(|file| &file.name).collect();
        let gone: Vec<String> = fetched.extract_if(|name, _| !listed.contains(name)).map(|(name, _)| name).collect();
        for name in gone {
            self.find_event(event)?.place(name, None).await.map_err(CallError::Failed)?;
        }
        Ok(())
    }

    fn find_event(&self, EventName { host, event, epoch }: &EventName) -> Result<Live, CallError> {
        let sites = self.sites.load();
        let mut events = sites.by_host.get(host).into_iter().flat_map(|site| &site.events);
        let found = events.find(|live| live.event.name == *event && live.event.token.is_some());
        let found = found.filter(|live| epoch.is_none_or(|epoch| epoch == live.epoch));
        found
            .cloned()
            .ok_or_else(|| CallError::refused(format!("{} has no pushed event {}", quote(host), quote(event))))
    }
}
