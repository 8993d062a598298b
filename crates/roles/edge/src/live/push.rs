//! An encoder's requests.

use std::io;

use bus::EventState;
use cache::{fields, streams};
use http::{HeaderMap, Method, StatusCode, header};
use tokio::io::AsyncWriteExt;

use super::Live;
use super::shelf::Playlist;
use crate::body::{Upload, blocking};
use crate::message::{Head, Reply, Request, Verdict};
use crate::{MAX_PLAYLIST_BYTES, now};

const MAX_NAME_BYTES: usize = 200;

pub fn is_name(name: &str) -> bool {
    name.len() <= MAX_NAME_BYTES
        && name.split('/').all(|part| !part.is_empty())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./=+,@:".contains(&byte))
}

/// The token is a bearer's, or the password of any user.
fn shows(fields: &HeaderMap, token: &str) -> Option<bool> {
    let (scheme, shown) = fields::text(fields, header::AUTHORIZATION)?.split_once(' ')?;
    let shown = match &*scheme.to_ascii_lowercase() {
        "bearer" => shown.trim().as_bytes().to_vec(),
        "basic" => {
            data_encoding::BASE64.decode(shown.trim().as_bytes()).ok()?.splitn(2, |byte| *byte == b':').nth(1)?.to_vec()
        }
        _ => return None,
    };
    // Hashes are compared in constant time.
    Some(blake3::hash(&shown) == blake3::hash(token.as_bytes()))
}

impl Live {
    pub(super) async fn push(&self, token: &str, request: &Request, name: &str, upload: Option<Upload>) -> Reply {
        if shows(&request.fields, token) != Some(true) {
            let refusal = Reply::own(
                StatusCode::UNAUTHORIZED,
                "live",
                "show the event's token, as a bearer's or as the password",
            );
            return refusal.with(header::WWW_AUTHENTICATE, "Basic realm=\"live\"");
        }
        if self.refuses_pushes {
            return Reply::own(StatusCode::FORBIDDEN, "live", "the account is suspended, or has not chosen delivery");
        }
        if !is_name(name) {
            return Reply::own(StatusCode::BAD_REQUEST, "live", "a name has 1 to 200 letters, digits and `-_./=+,@:`");
        }
        // Before the start an encoder may warm up, unseen.
        if self.state(now()) == EventState::Ended {
            return Reply::own(StatusCode::FORBIDDEN, "event-ended", "the event has ended");
        }
        let (result, status) = if request.method == Method::DELETE {
            let shelf = self.shelf.clone();
            let name = name.to_owned();
            (blocking(move || shelf.remove(&name)).await, StatusCode::NO_CONTENT)
        } else {
            (self.receive(name, upload).await, StatusCode::CREATED)
        };
        match result {
            Ok(()) => Reply::new(
                status,
                Head::new(HeaderMap::new()),
                Some(0),
                Verdict { detail: "live", ..Verdict::default() },
            ),
            Err(error) => {
                let (status, why) = match error.kind() {
                    io::ErrorKind::InvalidData => (StatusCode::BAD_REQUEST, error.to_string()),
                    io::ErrorKind::FileTooLarge => (StatusCode::PAYLOAD_TOO_LARGE, error.to_string()),
                    _ => (StatusCode::INSUFFICIENT_STORAGE, input::cause(&error)),
                };
                // Encoders seldom read a reply.
                tracing::warn!("event {} refused {name}: {why}", self.event.name);
                Reply::own(status, "live", &why)
            }
        }
    }

    async fn receive(&self, name: &str, mut upload: Option<Upload>) -> io::Result<()> {
        let arrival = self.shelf.expect(name);
        let event = self.event.clone();
        let is_playlist = streams::is_playlist(name, "");
        let limit = if is_playlist { event.size.min(MAX_PLAYLIST_BYTES as u64) } else { event.size };
        let (file, arrival) = blocking(move || Ok((arrival.create()?, arrival))).await?;
        let mut file = tokio::fs::File::from_std(file);
        let mut text = Vec::new();
        let mut size = 0;
        while let Some(upload) = &mut upload
            && let Some(chunk) = upload.next().await?
        {
            size += chunk.len() as u64;
            if size > limit {
                return Err(io::Error::new(io::ErrorKind::FileTooLarge, format!("it has more than {limit} bytes")));
            } else if is_playlist {
                text.extend_from_slice(&chunk);
            } else {
                file.write_all(&chunk).await?;
            }
        }
        file.flush().await?;
        blocking(move || match is_playlist {
            true => arrival.place_playlist(Playlist::new(text.into(), event.window), &event),
            false => arrival.place(size, None, &event),
        })
        .await
    }
}
