//! What an encoder has pushed to one edge, on its way to the others.

use std::io::{self, Write};
use std::time::Duration;

use cache::streams;
use protocol::edge::PushedFile;

use super::files::Playlist;
use super::{Live, push};
use crate::body::blocking;

/// Larger files are not relayed, since a file is held in memory on its way.
const MAX_BYTES: u64 = 64 << 20;
/// How long a listing waits for the segment that a playlist names, which may still be coming.
const UPLOAD_WAIT: Duration = Duration::from_secs(1);

impl Live {
    /// The files to relay, each with a number that changes whenever the file does.
    /// Playlists come last, so that none names what an edge lacks.
    pub async fn pushed(&self) -> Vec<PushedFile> {
        let playlists = self.files.list().into_iter().filter(|(_, entry)| entry.playlist.is_some());
        self.files.await_uploads(UPLOAD_WAIT).await;
        let mut all = self.files.list();
        all.retain(|(_, entry)| entry.playlist.is_none() && entry.size <= MAX_BYTES);
        all.sort_by_key(|(_, entry)| entry.arrived);
        all.into_iter()
            .chain(playlists)
            .map(|(name, entry)| PushedFile { name, upload: entry.arrived ^ entry.serial << 44 })
            .collect()
    }

    pub async fn read(&self, name: &str) -> Result<Vec<u8>, String> {
        self.files.get(name).filter(|entry| entry.size <= MAX_BYTES).ok_or("the event has no such file")?;
        let path = self.files.path(name);
        blocking(move || std::fs::read(path)).await.map_err(|error| input::cause(&error))
    }

    pub async fn place(self, name: String, bytes: Option<Vec<u8>>) -> Result<(), String> {
        let place = move || match bytes {
            _ if !push::is_valid_name(&name) => Err(io::ErrorKind::InvalidFilename.into()),
            None => self.files.remove(&name),
            Some(bytes) if streams::is_playlist(&name, "") => self
                .files
                .begin_upload(&name)
                .place_playlist(Playlist::new(bytes.into(), self.event.window), &self.event),
            Some(bytes) => {
                let incoming = self.files.begin_upload(&name);
                incoming.claim_room(bytes.len() as u64, &self.event)?;
                incoming.create()?.write_all(&bytes)?;
                incoming.place(bytes.len() as u64, None, &self.event)
            }
        };
        blocking(place).await.map_err(|error| input::cause(&error))
    }
}
