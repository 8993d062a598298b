//! Published files by anonymous FTP and FTPS. FTP names no host, so each is a folder at the top.

mod data;

use std::collections::BTreeMap;
use std::convert::Infallible;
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
use data::DataSockets;
use libunftp::ServerBuilder;
use libunftp::options::{PassiveHost, SiteMd5};
use rustls::ServerConfig;
use shares::{Party, Pool};
use socket2::{SockRef, Socket};
use tokio::io::{AsyncRead, AsyncSeekExt, BufReader, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;
use unftp_core::auth::DefaultUser;
use unftp_core::storage::{ErrorKind, FEATURE_RESTART, Fileinfo, Metadata, Permissions, Result, StorageBackend};

use crate::budget::{Account, Charge, Resource, Shed};
use crate::sites::Site;
use crate::{Engine, serve};

const MAX_SESSIONS: usize = 512;
const IDLE_SECONDS: u64 = 300;
/// The library gathers a command's line without a limit, so what a session may send in all is watched from outside.
const MAX_COMMAND_BYTES: u64 = 4 << 20;
const WATCH_EVERY: Duration = Duration::from_millis(100);
const COMMAND_BUFFER_BYTES: usize = 4096;
/// A transfer has two buffers of this size, one here and one in the runtime.
const FILE_BUFFER_BYTES: usize = 64 << 10;
const BUSY: &[u8] = b"421 There are too many connections.\r\n";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Passive {
    pub ports: RangeInclusive<u16>,
    /// What clients are told to connect to, where that is not the address that they came to.
    pub address: Option<Ipv4Addr>,
}

pub async fn accept(
    engine: Arc<Engine>,
    listener: Arc<TcpListener>,
    passive: Passive,
    tls: Arc<ServerConfig>,
) -> std::result::Result<(), Infallible> {
    let sessions = Pool::default();
    loop {
        let (connection, stream) = serve::admit(&engine, &listener, false, BUSY).await;
        let account = &connection.account;
        let place = sessions.take(MAX_SESSIONS, [Party::client(account.network)]);
        let Some((place, sockets)) = place.zip(DataSockets::new(account)) else {
            engine.budget.count(Shed::FtpRefused);
            // The client is turned away whether or not it hears why.
            let _ = SockRef::from(&stream).send_with_flags(BUSY, libc::MSG_NOSIGNAL);
            continue;
        };
        let passive = passive.clone();
        let tls = tls.clone();
        connection.spawn(|connection| async move {
            // The session counts against both limits until it ends.
            let _place = place;
            let connection = connection;
            run_session(PublishedTree { engine: connection.engine.clone(), sockets }, stream, passive, tls).await
        });
    }
}

/// A copy of a session's control connection. The library serves that in a task of its own, which ends only with the
/// connection, so dropping this shuts it down.
struct ControlSocket(Socket);

impl Drop for ControlSocket {
    fn drop(&mut self) {
        // This fails only if the connection has ended already.
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

async fn run_session(
    tree: PublishedTree,
    stream: TcpStream,
    passive: Passive,
    tls: Arc<ServerConfig>,
) -> io::Result<()> {
    let control = ControlSocket(SockRef::from(&stream).try_clone()?);
    let socket = &control.0;
    let sockets = tree.sockets.clone();
    let has_certificate = tree.engine.certificates.has_any();
    socket.set_recv_buffer_size(COMMAND_BUFFER_BYTES)?;
    socket.set_tcp_nodelay(true)?;
    // Only passive transfers are on, so nobody can make the edge connect anywhere.
    let server = ServerBuilder::new(Box::new(move || tree.clone()))
        .binder(sockets)
        .greeting("Waypost: log in as anonymous")
        .idle_session_timeout(IDLE_SECONDS)
        .sitemd5(SiteMd5::None)
        .passive_host(passive.address.map_or(PassiveHost::FromConnection, PassiveHost::Ip))
        .passive_ports(passive.ports);
    let server = if has_certificate { server.ftps_manual::<PathBuf>(tls) } else { server };
    let watching = async {
        while listen::tcp_info::bytes_received(socket).is_some_and(|bytes| bytes < MAX_COMMAND_BYTES) {
            tokio::time::sleep(WATCH_EVERY).await;
        }
    };
    tokio::select! {
        _ = server.build().map_err(io::Error::other)?.service(stream) => {}
        () = watching => {}
    }
    Ok(())
}

/// The published files, as the FTP library wants to see them.
#[derive(Clone)]
struct PublishedTree {
    engine: Arc<Engine>,
    sockets: DataSockets,
}

/// What a path below the top folder names.
struct SitePath {
    site: Arc<Site>,
    /// The path within the site, without a final slash.
    path: String,
}

impl Debug for PublishedTree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("published files")
    }
}

#[derive(Clone)]
struct EntryMetadata {
    /// A folder has no size.
    size: Option<u64>,
    modified: SystemTime,
}

impl Metadata for EntryMetadata {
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

impl PublishedTree {
    /// `None` is the top folder. No part of a client's path ever reaches the file system.
    fn locate(&self, path: &Path) -> Result<Option<SitePath>> {
        let mut parts = Vec::new();
        for part in path.components() {
            match part {
                Component::Normal(name) => parts.push(name.to_string_lossy()),
                Component::ParentDir => _ = parts.pop(),
                _ => {}
            }
        }
        let Some((host, rest)) = parts.split_first() else { return Ok(None) };
        let site = self.engine.sites.load().by_host.get(&host.to_ascii_lowercase()).cloned();
        let Some(site) = site else { return absent() };
        Ok(Some(SitePath { site, path: rest.iter().flat_map(|part| ["/", part]).collect() }))
    }

    /// The first `limit` entries of a folder.
    fn children(&self, place: Option<&SitePath>, limit: usize) -> BTreeMap<String, EntryMetadata> {
        let mut children = BTreeMap::new();
        let Some(SitePath { site, path }) = place else {
            for site in &self.engine.sites.load().all {
                let mount = site.mounts.iter().find(|mount| !mount.files.is_empty());
                children.extend(
                    mount.map(|mount| {
                        (site.origin.name.clone(), EntryMetadata { size: None, modified: mount.modified() })
                    }),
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
            while children.len() < limit
                && let Some((name, content)) = mount.files.range((from, Bound::Unbounded)).next()
                && let Some(rest) = format!("{}{name}", mount.prefix).strip_prefix(&folder)
            {
                let (child, size) = rest.split_once('/').map_or((rest, Some(content.size)), |(child, _)| (child, None));
                children.insert(child.into(), EntryMetadata { size, modified: mount.modified() });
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

    fn entries(&self, path: &Path) -> Result<Vec<Fileinfo<PathBuf, EntryMetadata>>> {
        let metadata = self.metadata_of(path)?;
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

    fn metadata_of(&self, path: &Path) -> Result<EntryMetadata> {
        let place = self.locate(path)?;
        if let Some(SitePath { site, path }) = &place
            && let Some(file) = site.file(path)
        {
            return Ok(EntryMetadata { size: Some(file.content.size), modified: file.mount.modified() });
        }
        // A folder exists only by having something in it, except for the top one.
        match self.children(place.as_ref(), 1).into_values().next() {
            Some(child) => Ok(EntryMetadata { size: None, modified: child.modified }),
            None if place.is_none() => Ok(EntryMetadata { size: None, modified: self.engine.clock.now() }),
            None => absent(),
        }
    }
}

#[async_trait]
impl StorageBackend<DefaultUser> for PublishedTree {
    type Metadata = EntryMetadata;

    fn supported_features(&self) -> u32 {
        FEATURE_RESTART
    }

    async fn metadata<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, path: P) -> Result<EntryMetadata> {
        self.metadata_of(path.as_ref())
    }

    async fn list<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        path: P,
    ) -> Result<Vec<Fileinfo<PathBuf, EntryMetadata>>> {
        self.sockets.begin_transfer();
        self.entries(path.as_ref())
    }

    /// This is the listing that `STAT` gives, over the control connection.
    async fn list_vec<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, path: P) -> Result<Vec<String>> {
        Ok(self.entries(path.as_ref())?.iter().map(ToString::to_string).collect())
    }

    async fn get<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        path: P,
        start: u64,
    ) -> Result<Box<dyn AsyncRead + Send + Sync + Unpin>> {
        self.sockets.begin_transfer();
        let Some(SitePath { site, path }) = self.locate(path.as_ref())? else { return absent() };
        let Some(content) = site.file(&path).map(|file| file.content) else { return absent() };
        let mut file = tokio::fs::File::open(self.engine.published.path(&content.hash)).await?;
        file.seek(SeekFrom::Start(start.min(content.size))).await?;
        // The bytes are counted as they are read.
        site.counters.count_reply(http::StatusCode::OK, true, 0);
        let account = self.sockets.account().clone();
        let buffers = account.charge(Resource::Bodies, 2 * FILE_BUFFER_BYTES as u64);
        let file = BufReader::with_capacity(FILE_BUFFER_BYTES, file);
        Ok(Box::new(CountedFile { file, site, account, _buffers: buffers }))
    }

    async fn cwd<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, path: P) -> Result<()> {
        if self.metadata_of(path.as_ref())?.is_dir() { Ok(()) } else { absent() }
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
struct CountedFile {
    file: BufReader<tokio::fs::File>,
    site: Arc<Site>,
    account: Arc<Account>,
    _buffers: Charge,
}

impl AsyncRead for CountedFile {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.account.note_progress(Instant::now());
        let before = buffer.filled().len();
        let result = Pin::new(&mut self.file).poll_read(context, buffer);
        self.site.counters.bytes.fetch_add((buffer.filled().len() - before) as u64, Relaxed);
        result
    }
}
