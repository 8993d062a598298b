//! The two requests of Kubernetes's API that a source makes: list and watch.

use std::ops::Range;
use std::time::Duration;

use net::http::StatusCode;
use plan::discover::{KubernetesSource, Resource};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout_at};

use super::locate;
use super::objects::{Object, Objects};
use crate::web::{Credentials, Reply, WebClient};
use crate::{Listing, SourceError};

const OBJECTS_PER_PAGE: &str = "500";
const MAX_PAGES: usize = 1000;
const MAX_PAGE_BYTES: usize = 32 << 20;
/// An object has 1.5 MiB at most in etcd, unless that was told otherwise, and takes more as JSON.
const MAX_EVENT_BYTES: usize = 8 << 20;
const MAX_STATUS_BYTES: usize = 1 << 20;
const MAX_REASON_CHARS: usize = 300;
/// The server is asked to end each watch after so many seconds. A connection that has silently died is noticed only when
/// that end fails to come, so the time is short. It varies so that the nodes do not all come back at once.
const WATCH_SECONDS: Range<u64> = 30..45;
const WATCH_GRACE: Duration = Duration::from_secs(5);

pub struct Api<'a> {
    source: &'a KubernetesSource,
    client: WebClient,
}

#[derive(Deserialize)]
struct Page {
    metadata: PageMetadata,
    items: Option<Vec<Object>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PageMetadata {
    resource_version: String,
    #[serde(rename = "continue")]
    next_page: Option<String>,
}

/// How the server describes a failure.
#[derive(Default, Deserialize)]
struct Status {
    code: Option<u16>,
    message: Option<String>,
}

impl Status {
    fn into_error(self, status: StatusCode) -> SourceError {
        let reason = self.message.map(|message| message.chars().take(MAX_REASON_CHARS).collect());
        SourceError::Refused { status, reason }
    }
}

impl<'a> Api<'a> {
    pub fn new(source: &'a KubernetesSource, public_only: bool) -> Self {
        Self { source, client: WebClient::new(public_only) }
    }

    /// Reads all pages. They are of one moment, so a list that fails midway is of no use.
    pub async fn list(&mut self, site: Option<&str>) -> Result<Objects, SourceError> {
        let mut objects = Objects::new(self.source.resource, site);
        let mut next_page: Option<String> = None;
        for _ in 0..MAX_PAGES {
            let mut query = vec![("limit", OBJECTS_PER_PAGE)];
            query.extend(next_page.as_deref().map(|token| ("continue", token)));
            let body = self.get(&query).await?.whole_body(MAX_PAGE_BYTES).await?;
            let page: Page = net::blocking(move || parse(&body)).await?;
            for object in page.items.unwrap_or_default() {
                objects.put(object)?;
            }
            next_page = page.metadata.next_page.filter(|token| !token.is_empty());
            if next_page.is_none() {
                objects.version = page.metadata.resource_version;
                return Ok(objects);
            }
        }
        Err(SourceError::TooLarge { limit: MAX_PAGES, unit: "pages" })
    }

    /// Asks for the changes after `version`.
    pub async fn watch(&mut self, version: &str) -> Result<Watch, SourceError> {
        let seconds = fastrand::u64(WATCH_SECONDS);
        let query = [
            ("watch", "true"),
            ("resourceVersion", version),
            ("allowWatchBookmarks", "true"),
            ("timeoutSeconds", &seconds.to_string()),
        ];
        let reply = self.get(&query).await?;
        let deadline = Instant::now() + Duration::from_secs(seconds) + WATCH_GRACE;
        Ok(Watch { reply, unread: Vec::new(), searched: 0, deadline })
    }

    async fn get(&mut self, query: &[(&str, &str)]) -> Result<Reply, SourceError> {
        let cluster = self.source.cluster.clone();
        let read_files = move || {
            let server = locate(&cluster)?;
            Credentials::read(&server.access).map(|credentials| (server, credentials))
        };
        let (server, credentials) = net::blocking(read_files).await?;
        let group = match self.source.resource {
            Resource::Services => "api/v1",
            Resource::Ingresses => "apis/networking.k8s.io/v1",
            Resource::EndpointSlices => "apis/discovery.k8s.io/v1",
        };
        let namespace = self.source.namespace.as_ref().map(|name| format!("namespaces/{name}/")).unwrap_or_default();
        // A proxy such as Rancher's serves each cluster below a path of its own.
        let mut url = server.access.url.clone();
        let prefix = server.access.url.path().trim_end_matches('/');
        url.set_path(&format!("{prefix}/{group}/{namespace}{}", self.source.resource.plural()));
        url.query_pairs_mut().append_pair("labelSelector", &self.source.selector).extend_pairs(query);

        let reply = self.client.get(&url, server.tls_name.as_deref(), credentials, &[]).await?;
        let status = reply.status;
        if status == StatusCode::OK {
            return Ok(reply);
        }
        // The body only adds to the words, and one from a proxy is not JSON.
        let described = reply.whole_body(MAX_STATUS_BYTES).await.and_then(|body| parse::<Status>(&body));
        Err(described.unwrap_or_default().into_error(status))
    }
}

/// A stream of events, one a line.
pub struct Watch {
    reply: Reply,
    unread: Vec<u8>,
    /// So many bytes of `unread` are known to have no line end.
    searched: usize,
    deadline: Instant,
}

pub enum Event {
    Changed(Object),
    /// The object is gone, or no longer has the labels.
    Deleted(Object),
    /// Nothing has changed up to the object's version.
    Bookmark(Object),
}

#[derive(Deserialize)]
#[serde(tag = "type", content = "object", rename_all = "UPPERCASE")]
enum SentEvent {
    Added(Object),
    Modified(Object),
    Deleted(Object),
    Bookmark(Object),
    Error(Status),
}

impl Event {
    /// Reads one line of a watch.
    pub fn parse(line: &[u8]) -> Result<Self, SourceError> {
        match parse(line)? {
            SentEvent::Added(object) | SentEvent::Modified(object) => Ok(Self::Changed(object)),
            SentEvent::Deleted(object) => Ok(Self::Deleted(object)),
            SentEvent::Bookmark(object) => Ok(Self::Bookmark(object)),
            SentEvent::Error(described) => {
                let status = described.code.and_then(|code| StatusCode::from_u16(code).ok());
                Err(described.into_error(status.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)))
            }
        }
    }

    /// Says whether the servers have changed.
    pub fn apply_to(self, objects: &mut Objects) -> Result<bool, SourceError> {
        match self {
            Self::Changed(object) => objects.put(object),
            Self::Deleted(object) => Ok(objects.remove(object)),
            Self::Bookmark(object) => {
                objects.advance_to(&object);
                Ok(false)
            }
        }
    }
}

/// For fuzzing: what each kind of source lists if the bytes are a page, or the lines of a watch.
pub fn listings_in(bytes: &[u8]) -> Vec<Listing> {
    let mut listings = Vec::new();
    for resource in [Resource::Services, Resource::Ingresses, Resource::EndpointSlices] {
        let listed = parse::<Page>(bytes).ok().and_then(|page| page.items).into_iter().flatten().map(Event::Changed);
        let watched = bytes.split(|byte| *byte == b'\n').flat_map(Event::parse);
        let mut objects = Objects::new(resource, Some("fra"));
        for event in listed.chain(watched) {
            if event.apply_to(&mut objects) == Ok(true) {
                listings.push(objects.listing());
            }
        }
    }
    listings
}

impl Watch {
    /// Gives nothing once the server has ended the watch. No event is lost if this is cancelled.
    pub async fn next_event(&mut self) -> Result<Option<Event>, SourceError> {
        let Some(line) = self.next_line().await? else { return Ok(None) };
        Event::parse(&line).map(Some)
    }

    /// The next line that is not blank. A last one that was cut short is dropped, and the next watch brings it again.
    async fn next_line(&mut self) -> Result<Option<Vec<u8>>, SourceError> {
        loop {
            if let Some(offset) = self.unread[self.searched..].iter().position(|byte| *byte == b'\n') {
                let line: Vec<u8> = self.unread.drain(..=self.searched + offset).collect();
                self.searched = 0;
                if line.trim_ascii().is_empty() {
                    continue;
                }
                return Ok(Some(line));
            }
            self.searched = self.unread.len();
            if self.searched > MAX_EVENT_BYTES {
                return Err(SourceError::TooLarge { limit: MAX_EVENT_BYTES >> 20, unit: "MiB for an object" });
            }
            let part = timeout_at(self.deadline, self.reply.next_part()).await.map_err(|_| SourceError::TimedOut)?;
            let Some(part) = part? else { return Ok(None) };
            self.unread.extend_from_slice(&part);
        }
    }
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, SourceError> {
    serde_json::from_slice(json).map_err(|error| {
        let why: String = error.to_string().chars().take(MAX_REASON_CHARS).collect();
        SourceError::Damaged(format!("the reply is not that of a Kubernetes API server: {why}"))
    })
}
