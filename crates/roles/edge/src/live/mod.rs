//! Live events: what an encoder pushes or the edge pulls, from the event's start to its end.

mod files;
mod push;
mod relay;

use std::borrow::Cow;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use cache::fields;
use cache::streams::{self, Stream};
use files::{EventFiles, Playlist};
use foldhash::HashMap;
use http::{Method, StatusCode, header};
use net::Clock;
use plan::Event;
use plan::tenure::{Epoch, Fate, Tenures};
use protocol::{EventName, EventState, EventStatus};
use serde::{Deserialize, Serialize};

use crate::body::{OpenFile, Piece, Upload, blocking};
use crate::message::{Detail, Reply, Request};
use crate::published::{FileHead, file_reply};
use crate::route::Router;
use crate::sites::Site;
use crate::{MAX_PLAYLIST_BYTES, rfc3339};

pub const FOLDER: &str = "live";
/// This folder has one for each host. That is named HOST in epoch 0, and HOST@EPOCH later.
const EVENTS: &str = "events";
/// Version 1 has only epoch 0.
const VERSION: u32 = 2;
const UPLOAD_WAIT: Duration = Duration::from_secs(10);

/// The file that carries the folder's version has nothing else.
#[derive(Serialize, Deserialize)]
struct Marker {}

/// Each event's files, for as long as some plan has it.
pub struct EventFolders {
    folder: PathBuf,
    open: HashMap<PathBuf, Weak<EventFiles>>,
    tenures: Arc<Tenures>,
    clock: Clock,
}

impl EventFolders {
    pub fn open(data_dir: &Path, clock: Clock) -> anyhow::Result<Self> {
        let folder = data_dir.join(FOLDER);
        stored::read::<Marker>(&folder.join("format.json"), VERSION, "have it written again")?;
        Ok(Self { folder, open: HashMap::default(), tenures: Arc::default(), clock })
    }

    /// Erases what earlier holders of each host have pushed or recorded.
    pub fn follow(&mut self, tenures: Arc<Tenures>) {
        let is_unchanged = tenures.serial == self.tenures.serial;
        self.tenures = tenures;
        if is_unchanged {
            return;
        }
        for entry in fs::read_dir(self.folder.join(EVENTS)).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let (host, epoch) = name.split_once('@').unwrap_or((&name, "0"));
            if epoch.parse().is_ok_and(|epoch| self.tenures.of(host).fate(host, epoch) == Fate::Erased)
                && let Err(error) = fs::remove_dir_all(entry.path())
            {
                tracing::error!("cannot erase {}, which is not served: {error}", entry.path().display());
            }
        }
    }

    pub fn live(&mut self, host: &str, event: &Arc<Event>) -> Live {
        let tenure = self.tenures.of(host);
        let epoch = tenure.host_epoch(host);
        let host_folder = if epoch == 0 { host.into() } else { format!("{host}@{epoch}") };
        let folder = self.folder.join(EVENTS).join(host_folder).join(&event.name);
        let marker = self.folder.join("format.json");
        if !marker.exists() {
            // If this fails so will the pushes, and those are told why.
            let _ = fs::create_dir_all(&self.folder).map(|()| stored::write(&marker, VERSION, &Marker {}));
        }
        let files = self
            .open
            .get(&folder)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| Arc::new(EventFiles::open(folder.clone(), self.clock)));
        self.open.insert(folder, Arc::downgrade(&files));
        Live { event: event.clone(), epoch, refuses_pushes: tenure.refuses_pushes, files, clock: self.clock }
    }
}

/// One live event of one site. It is pushed by an encoder if it has a token, and otherwise pulled from the origin.
#[derive(Clone)]
pub struct Live {
    pub event: Arc<Event>,
    pub epoch: Epoch,
    refuses_pushes: bool,
    files: Arc<EventFiles>,
    clock: Clock,
}

impl Live {
    fn state(&self) -> EventState {
        let now = self.clock.unix_millis();
        match (self.event.start, self.event.end) {
            (Some(start), _) if now < start => EventState::Scheduled,
            (_, Some(end)) if now >= end => EventState::Ended,
            _ => EventState::Open,
        }
    }

    pub fn status(&self, host: &str) -> EventStatus {
        let totals = self.files.totals();
        EventStatus {
            host: host.into(),
            name: self.event.name.clone(),
            path: self.event.path.clone(),
            state: self.state(),
            pushed: self.event.token.is_some(),
            files: totals.count,
            bytes: totals.bytes,
            last_push: totals.last_arrival.map(rfc3339),
        }
    }

    /// `name` is the decoded path within the event.
    pub async fn respond(
        &self,
        router: &Router,
        site: &Arc<Site>,
        request: &Request,
        name: &str,
        upload: Option<Upload>,
    ) -> Reply {
        let state = self.state();
        let is_playlist = streams::is_playlist(name, "");
        let reply = match &self.event.token {
            Some(token) if [Method::PUT, Method::POST, Method::DELETE].contains(&request.method) => {
                let reply = self.push(token, request, name, upload).await;
                if reply.status.is_success() {
                    router.live_sharing.announce_push(EventName {
                        host: site.origin.name.clone(),
                        event: self.event.name.clone(),
                        epoch: Some(self.epoch),
                    });
                }
                return reply;
            }
            Some(_) if !request.is_read() => Reply::read_only(),
            _ if state == EventState::Scheduled => {
                let why = format!("the event starts at {}", rfc3339(self.event.start.unwrap_or(0)));
                Reply::generated(StatusCode::NOT_FOUND, Detail::EventScheduled, &why)
            }
            Some(_) => self.play(request, name, state).await,
            None if state == EventState::Ended && is_playlist && self.files.get(name).is_some() => {
                self.play(request, name, state).await
            }
            None if state == EventState::Ended && is_playlist => {
                Reply::generated(StatusCode::GONE, Detail::EventEnded, "the event has ended")
            }
            None if is_playlist && request.is_read() => return self.pull(router, site, request, name).await,
            None => return router.serve_from_origin(site, Cow::Borrowed(request), upload).await,
        };
        // Players run in pages of other hosts, and anyone may watch.
        reply.with(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")
    }

    async fn play(&self, request: &Request, name: &str, state: EventState) -> Reply {
        if self.files.get(name).is_none() {
            self.files.await_upload(name, UPLOAD_WAIT).await;
        }
        let Some(entry) = self.files.get(name) else { return Reply::not_found() };
        if let Some(Playlist { text, stream, hash }) = entry.playlist {
            let ended = if state == EventState::Ended { streams::ended(&String::from_utf8_lossy(&text)) } else { None };
            let tag = format!("{}-{}", &hash.to_hex()[..32], u8::from(ended.is_some()));
            let stream = if ended.is_some() { Stream::Settled } else { stream };
            let text = ended.map_or(text, Bytes::from);
            let head = FileHead {
                name,
                tag: &tag,
                modified: None,
                size: text.len() as u64,
                lifetime: stream.lifetime(None, 0),
            };
            return file_reply(head, Detail::Live).filled_as_owner(request, Piece::Memory(text));
        }
        let Some(descriptor) = request.account().descriptor().await else { return Reply::busy() };
        let path = self.files.path(name);
        let Ok((metadata, file)) =
            blocking(move || File::open(path).and_then(|file| Ok((file.metadata()?, file)))).await
        else {
            return Reply::not_found();
        };
        let tag = format!("{:x}-{:x}-{:x}", metadata.mtime(), metadata.mtime_nsec(), metadata.len());
        let size = metadata.len();
        let head = FileHead { name, tag: &tag, modified: None, size, lifetime: self.event.window };
        file_reply(head, Detail::Live).filled_as_owner(request, Piece::File(OpenFile::new(file, descriptor), 0..size))
    }

    /// Cuts the origin's playlist to the window, and keeps it for after the end.
    async fn pull(&self, router: &Router, site: &Arc<Site>, request: &Request, name: &str) -> Reply {
        let mut whole = Request { method: Method::GET, ..request.clone() };
        whole.make_unconditional();
        whole.fields.remove(header::ACCEPT_ENCODING);
        let mut reply = router.serve_from_origin(site, Cow::Owned(whole), None).await;
        if reply.status != StatusCode::OK {
            return reply;
        }
        let Ok(text) = reply.body.collect(MAX_PLAYLIST_BYTES, request.account()).await else {
            return Reply::generated(
                StatusCode::BAD_GATEWAY,
                Detail::OriginBroken,
                "the origin's playlist broke off, or is larger than 4 MiB",
            );
        };
        let known =
            self.files.get(name).and_then(|entry| entry.playlist).filter(|known| known.hash == blake3::hash(&text));
        let wishes = cache::Wishes::of(&request.fields, false);
        let is_for_anyone = !(request.target.contains('?')
            || wishes.is_authorized
            || wishes.is_identified
            || request.login(&site.origin.name).is_some()
            || fields::lists(&reply.head.fields, header::CACHE_CONTROL, "private"));
        let playlist = known.unwrap_or_else(|| {
            let playlist = Playlist::new(text, self.event.window);
            if is_for_anyone && push::is_valid_name(name) {
                let incoming = self.files.begin_upload(name);
                let kept = playlist.clone();
                let event = self.event.clone();
                net::in_background(move || {
                    // The client has its playlist either way, and the origin's next one is another chance to keep one.
                    if let Err(error) = incoming.place_playlist(kept, &event) {
                        tracing::debug!("event {} cannot keep a playlist: {error}", event.name);
                    }
                });
            }
            playlist
        });
        Reply { length: Some(playlist.text.len() as u64), ..reply }.filled(request, Piece::Memory(playlist.text))
    }
}
