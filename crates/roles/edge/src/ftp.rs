//! Published files by anonymous FTP and FTPS. FTP names no host, so each is a folder at the top.

use std::collections::BTreeMap;
use std::fmt::{self, Debug};
use std::io::{self, SeekFrom};
use std::net::{Ipv4Addr, Shutdown};
use std::ops::{Bound, RangeInclusive};
use std::path::{Component, Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use libunftp::ServerBuilder;
use libunftp::options::{PassiveHost, SiteMd5};
use rustls::ServerConfig;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncSeekExt, BufReader, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use unftp_core::auth::DefaultUser;
use unftp_core::storage::{ErrorKind, FEATURE_RESTART, Fileinfo, Metadata, Permissions, Result, StorageBackend};

use crate::sites::Site;
use crate::{Engine, serve};

const MAX_SESSIONS: usize = 512;
const IDLE_SECONDS: u64 = 300;
/// The library gathers a command's line without a limit, so what a session may send in all is watched from outside.
const MAX_COMMAND_BYTES: u64 = 4 << 20;
const WATCH_EVERY: Duration = Duration::from_millis(100);
const COMMAND_BUFFER_BYTES: usize = 4096;
const BUSY: &[u8] = b"421 There are too many connections.\r\n";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Passive {
    pub ports: RangeInclusive<u16>,
    /// What clients are told to connect to, where that is not the address that they came to.
    pub address: Option<Ipv4Addr>,
}

pub async fn accept(engine: Arc<Engine>, listener: TcpListener, passive: Passive, tls: Arc<ServerConfig>) {
    let sessions = Arc::new(Semaphore::new(MAX_SESSIONS));
    loop {
        let (connection, stream) = serve::admit(&engine, &listener, false, BUSY).await;
        let Ok(place) = sessions.clone().try_acquire_owned() else {
            let _ = SockRef::from(&stream).send_with_flags(BUSY, libc::MSG_NOSIGNAL);
            continue;
        };
        let passive = passive.clone();
        let tls = tls.clone();
        tokio::spawn(async move {
            let _place = place;
            converse(connection.engine.clone(), stream, passive, tls).await.map(|()| drop(connection))
        });
    }
}

async fn converse(engine: Arc<Engine>, stream: TcpStream, passive: Passive, tls: Arc<ServerConfig>) -> io::Result<()> {
    let socket = SockRef::from(&stream).try_clone()?;
    let has_certificate = engine.certificates.has_any();
    socket.set_recv_buffer_size(COMMAND_BUFFER_BYTES)?;
    socket.set_tcp_nodelay(true)?;
    // Only passive transfers are on, so nobody can make the edge connect anywhere.
    let server = ServerBuilder::new(Box::new(move || Shop(engine.clone())))
        .greeting("Waypost: log in as anonymous")
        .idle_session_timeout(IDLE_SECONDS)
        .sitemd5(SiteMd5::None)
        .passive_host(passive.address.map_or(PassiveHost::FromConnection, PassiveHost::Ip))
        .passive_ports(passive.ports);
    let server = if has_certificate { server.ftps_manual::<PathBuf>(tls) } else { server };
    let watching = async {
        while listen::tcp_info::bytes_received(&socket).is_some_and(|bytes| bytes < MAX_COMMAND_BYTES) {
            tokio::time::sleep(WATCH_EVERY).await;
        }
    };
    tokio::select! {
        _ = server.build().map_err(io::Error::other)?.service(stream) => {}
        () = watching => {}
    }
    socket.shutdown(Shutdown::Both)
}

struct Shop(Arc<Engine>);

impl Debug for Shop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("published files")
    }
}

#[derive(Clone)]
struct Facts {
    /// Nothing for a folder.
    size: Option<u64>,
    modified: SystemTime,
}

impl Metadata for Facts {
    fn len(&self) -> u64 {
        self.size.unwrap_or(0)
    }

    fn is_dir(&self) -> bool {
        self.size.is_none()
    }

    fn is_file(&self) -> bool {
        self.size.is_some()
    }

    fn is_symlink(&self) -> bool {
        false
    }

    fn modified(&self) -> Result<SystemTime> {
        Ok(self.modified)
    }

    fn gid(&self) -> u32 {
        0
    }

    fn uid(&self) -> u32 {
        0
    }

    fn permissions(&self) -> Permissions {
        Permissions(if self.is_dir() { 0o555 } else { 0o444 })
    }
}

fn absent<T>() -> Result<T> {
    Err(ErrorKind::PermanentFileNotAvailable.into())
}

fn refused<T>() -> Result<T> {
    Err(ErrorKind::PermissionDenied.into())
}

impl Shop {
    /// Nothing for the top. No part of a client's path ever reaches the file system.
    fn locate(&self, path: &Path) -> Result<Option<(Arc<Site>, String)>> {
        let mut parts = Vec::new();
        for part in path.components() {
            match part {
                Component::Normal(name) => parts.push(name.to_string_lossy()),
                Component::ParentDir => _ = parts.pop(),
                _ => {}
            }
        }
        let Some((host, rest)) = parts.split_first() else { return Ok(None) };
        let site = self.0.sites.load().by_host.get(&host.to_ascii_lowercase()).cloned();
        site.map_or_else(absent, |site| Ok(Some((site, rest.iter().flat_map(|part| ["/", part]).collect()))))
    }

    /// At most `most` of what is in a folder.
    fn children(&self, place: Option<&(Arc<Site>, String)>, most: usize) -> BTreeMap<String, Facts> {
        let mut children = BTreeMap::new();
        let Some((site, path)) = place else {
            for site in &self.0.sites.load().all {
                let mount = site.mounts.iter().find(|mount| !mount.files.is_empty());
                children.extend(
                    mount.map(|mount| (site.origin.name.clone(), Facts { size: None, modified: mount.modified() })),
                );
            }
            return children;
        };
        let folder = format!("{path}/");
        for mount in site
            .mounts
            .iter()
            .rev()
            .filter(|mount| folder.starts_with(&mount.prefix) || mount.prefix.starts_with(&folder))
        {
            let mut from = Bound::Included(folder.strip_prefix(&mount.prefix).unwrap_or_default().to_owned());
            while children.len() < most
                && let Some((name, (size, _))) = mount.files.range((from, Bound::Unbounded)).next()
                && let Some(rest) = format!("{}{name}", mount.prefix).strip_prefix(&folder)
            {
                let (child, size) = rest.split_once('/').map_or((rest, Some(*size)), |(child, _)| (child, None));
                children.insert(child.into(), Facts { size, modified: mount.modified() });
                // A slash is followed by a zero in ASCII, so this steps over all that is in a folder.
                from = match format!("{folder}{child}0").strip_prefix(&mount.prefix) {
                    _ if size.is_some() => Bound::Excluded(name.clone()),
                    Some(next) => Bound::Included(next.into()),
                    None => break,
                };
            }
        }
        children
    }

    fn facts(&self, path: &Path) -> Result<Facts> {
        let place = self.locate(path)?;
        if let Some((mount, size, _)) = place.as_ref().and_then(|(site, path)| site.file(path)) {
            return Ok(Facts { size: Some(size), modified: mount.modified() });
        }
        let modified = self.children(place.as_ref(), 1).into_values().next().map(|child| child.modified);
        modified
            .or(place.is_none().then(SystemTime::now))
            .map_or_else(absent, |modified| Ok(Facts { size: None, modified }))
    }
}

#[async_trait]
impl StorageBackend<DefaultUser> for Shop {
    type Metadata = Facts;

    fn supported_features(&self) -> u32 {
        FEATURE_RESTART
    }

    async fn metadata<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, path: P) -> Result<Facts> {
        self.facts(path.as_ref())
    }

    async fn list<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        path: P,
    ) -> Result<Vec<Fileinfo<PathBuf, Facts>>> {
        let (path, metadata) = (path.as_ref(), self.facts(path.as_ref())?);
        if metadata.is_file() {
            return Ok(vec![Fileinfo { path: path.into(), metadata }]);
        }
        let children = self.children(self.locate(path)?.as_ref(), usize::MAX).into_iter();
        // A line break in a name would start another line of the listing.
        Ok(children
            .filter(|(name, _)| !name.contains(char::is_control))
            .map(|(name, metadata)| Fileinfo { path: name.into(), metadata })
            .collect())
    }

    async fn get<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        path: P,
        start: u64,
    ) -> Result<Box<dyn AsyncRead + Send + Sync + Unpin>> {
        let Some((site, path)) = self.locate(path.as_ref())? else { return absent() };
        let Some((_, size, hash)) = site.file(&path) else { return absent() };
        let mut file = tokio::fs::File::open(self.0.published_path(&hash)).await?;
        file.seek(SeekFrom::Start(start.min(size))).await?;
        site.count(true, false, 0);
        Ok(Box::new(Counted(BufReader::with_capacity(128 << 10, file), site)))
    }

    async fn cwd<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, path: P) -> Result<()> {
        if self.facts(path.as_ref())?.is_dir() { Ok(()) } else { absent() }
    }

    async fn put<P: AsRef<Path> + Send + Debug, R: AsyncRead + Send + Sync + Unpin + 'static>(
        &self,
        _: &DefaultUser,
        _: R,
        _: P,
        _: u64,
    ) -> Result<u64> {
        refused()
    }

    async fn del<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, _: P) -> Result<()> {
        refused()
    }

    async fn mkd<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, _: P) -> Result<()> {
        refused()
    }

    async fn rename<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, _: P, _: P) -> Result<()> {
        refused()
    }

    async fn rmd<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, _: P) -> Result<()> {
        refused()
    }
}

/// A file whose bytes count for its host.
struct Counted(BufReader<tokio::fs::File>, Arc<Site>);

impl AsyncRead for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let result = Pin::new(&mut self.0).poll_read(context, buffer);
        self.1.counters.bytes.fetch_add((buffer.filled().len() - before) as u64, Relaxed);
        result
    }
}
