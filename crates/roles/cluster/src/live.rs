//! Live events. The edge that an encoder pushes to says so, and the others fetch from it what they lack.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bus::{EventName, Mirror, Mirrored, Notice, ODD_REPLY, Role};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;

use crate::{Envoy, Result};

const SUBJECT: &str = "waypost.live.pushed";
/// It is said again this often, for an edge that was away; and for this long after the last push.
const REPEAT_EVERY: Duration = Duration::from_secs(5);
const REPEAT_FOR: Duration = Duration::from_secs(86_400);
const MAX_FOLLOWED: usize = 10_000;

pub type Queue = mpsc::Receiver<Notice>;

pub async fn announce(envoy: Arc<Envoy>, mut queue: Queue) {
    let mut pushed = HashMap::<EventName, Instant>::new();
    let mut repeats = tokio::time::interval(REPEAT_EVERY);
    loop {
        let events = tokio::select! {
            Some(Notice::Pushed(name)) = queue.recv() => {
                pushed.insert(name.clone(), Instant::now());
                vec![name]
            }
            _ = repeats.tick() => {
                pushed.retain(|_, time| time.elapsed() < REPEAT_FOR);
                pushed.keys().cloned().collect()
            }
        };
        for event in events {
            envoy.link.tell(SUBJECT.into(), &(&envoy.me.name, event)).await;
        }
    }
}

pub async fn follow(envoy: Arc<Envoy>) -> Result<()> {
    if !envoy.is(Role::Edge) {
        return Ok(());
    }
    let mut news = envoy.link.listen(SUBJECT.into(), None).await?;
    let mut followers = JoinSet::new();
    let mut followed = HashMap::<(String, EventName), Arc<Notify>>::new();
    while let Some((source, _)) = news.next::<(String, EventName)>().await {
        let Some(source) = source.ok().filter(|source| followed.len() < MAX_FOLLOWED || followed.contains_key(source))
        else {
            continue;
        };
        let start = || {
            let envoy = envoy.clone();
            let (node, event) = source.clone();
            let pushed = Arc::new(Notify::new());
            let told = pushed.clone();
            followers.spawn(async move {
                let mut fetched = HashMap::new();
                loop {
                    told.notified().await;
                    // It is tried again at the next word from there.
                    let _ = envoy.fetch_pushed(&node, &event, &mut fetched).await;
                }
            });
            pushed
        };
        followed.entry(source.clone()).or_insert_with(start).notify_one();
    }
    Ok(())
}

impl Envoy {
    async fn fetch_pushed(
        self: &Arc<Self>,
        node: &str,
        event: &EventName,
        fetched: &mut HashMap<String, u64>,
    ) -> Result<()> {
        let Mirrored::Shelf(files) = self.mirror_at(node, Mirror::Shelf(event.clone())).await? else {
            return Err(ODD_REPLY.into());
        };
        for (name, upload) in &files {
            // One that has left the window meanwhile is refused.
            if fetched.get(name) != Some(upload)
                && let Ok(Mirrored::Base64(base64)) =
                    self.mirror_at(node, Mirror::ReadPushed { event: event.clone(), name: name.clone() }).await
            {
                self.mirror(Mirror::Place { event: event.clone(), name: name.clone(), base64: Some(base64) }).await?;
                fetched.insert(name.clone(), *upload);
            }
        }
        let listed: HashSet<_> = files.iter().map(|(name, _)| name).collect();
        for (name, _) in fetched.extract_if(|name, _| !listed.contains(name)).collect::<Vec<_>>() {
            self.mirror(Mirror::Place { event: event.clone(), name, base64: None }).await?;
        }
        Ok(())
    }
}
