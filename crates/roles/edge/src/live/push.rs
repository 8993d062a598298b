//! An encoder's requests.

use std::io;
use std::sync::Arc;

use cache::{fields, streams};
use http::{HeaderMap, Method, StatusCode, header};
use protocol::EventState;
use tokio::io::AsyncWriteExt;

use super::Live;
use super::files::Playlist;
use crate::MAX_PLAYLIST_BYTES;
use crate::body::{Upload, blocking};
use crate::budget::{Account, Resource};
use crate::message::{Detail, Head, Reply, Request, Verdict};

const MAX_NAME_BYTES: usize = 200;
/// Room on the disk is asked for in steps of this size, since a segment's length is seldom known ahead.
const CLAIM_BYTES: u64 = 256 << 10;

pub fn is_valid_name(name: &str) -> bool {
    name.len() <= MAX_NAME_BYTES
        && name.split('/').all(|part| !part.is_empty())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./=+,@:".contains(&byte))
}

/// The token that a request shows: a bearer's, or the password of any user.
fn shown_token(fields: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, shown) = fields::text(fields, header::AUTHORIZATION)?.split_once(' ')?;
    match &*scheme.to_ascii_lowercase() {
        "bearer" => Some(shown.trim().as_bytes().to_vec()),
        "basic" => {
            let user_and_password = data_encoding::BASE64.decode(shown.trim().as_bytes()).ok()?;
            Some(user_and_password.splitn(2, |byte| *byte == b':').nth(1)?.to_vec())
        }
        _ => None,
    }
}

fn is_authorized(fields: &HeaderMap, token: &str) -> bool {
    // Hashes are compared in constant time.
    shown_token(fields).is_some_and(|shown| blake3::hash(&shown) == blake3::hash(token.as_bytes()))
}

impl Live {
    pub(super) async fn push(&self, token: &str, request: &Request, name: &str, upload: Option<Upload>) -> Reply {
        if !is_authorized(&request.fields, token) {
            let refusal = Reply::generated(
                StatusCode::UNAUTHORIZED,
                Detail::Live,
                "show the event's token, as a bearer's or as the password",
            );
            return refusal.with(header::WWW_AUTHENTICATE, "Basic realm=\"live\"");
        }
        if self.refuses_pushes {
            return Reply::generated(
                StatusCode::FORBIDDEN,
                Detail::Live,
                "the account is suspended, or has not chosen delivery",
            );
        }
        if !is_valid_name(name) {
            return Reply::generated(
                StatusCode::BAD_REQUEST,
                Detail::Live,
                "a name has 1 to 200 letters, digits and `-_./=+,@:`",
            );
        }
        // Before the start an encoder may warm up, unseen.
        if self.state() == EventState::Ended {
            return Reply::generated(StatusCode::FORBIDDEN, Detail::EventEnded, "the event has ended");
        }
        let result = if request.method == Method::DELETE {
            let files = self.files.clone();
            let name = name.to_owned();
            blocking(move || files.remove(&name)).await.map(|()| StatusCode::NO_CONTENT)
        } else {
            let Some(_descriptor) = request.account().descriptor().await else { return Reply::busy() };
            self.receive(name, upload, request.account()).await.map(|()| StatusCode::CREATED)
        };
        match result {
            Ok(status) => Reply::new(
                status,
                Head::new(HeaderMap::new()),
                Some(0),
                Verdict { detail: Detail::Live, ..Verdict::default() },
            ),
            Err(error) => {
                let (status, why) = match error.kind() {
                    io::ErrorKind::InvalidData => (StatusCode::BAD_REQUEST, error.to_string()),
                    io::ErrorKind::FileTooLarge => (StatusCode::PAYLOAD_TOO_LARGE, error.to_string()),
                    _ => (StatusCode::INSUFFICIENT_STORAGE, input::cause(&error)),
                };
                // Encoders seldom read a reply.
                tracing::warn!("event {} refused {name}: {why}", self.event.name);
                Reply::generated(status, Detail::Live, &why)
            }
        }
    }

    async fn receive(&self, name: &str, mut upload: Option<Upload>, account: &Arc<Account>) -> io::Result<()> {
        let incoming = self.files.begin_upload(name);
        let event = self.event.clone();
        let is_playlist = streams::is_playlist(name, "");
        let limit = if is_playlist { event.size.min(MAX_PLAYLIST_BYTES as u64) } else { event.size };
        let (file, mut incoming) = blocking(move || Ok((incoming.create()?, incoming))).await?;
        let mut file = tokio::fs::File::from_std(file);
        let mut text = Vec::new();
        let mut text_charge = account.charge(Resource::Bodies, 0);
        let mut size = 0;
        let mut claimed = 0;
        while let Some(upload) = &mut upload
            && let Some(chunk) = upload.next().await?
        {
            size += chunk.len() as u64;
            if size > limit {
                return Err(io::Error::new(io::ErrorKind::FileTooLarge, format!("it has more than {limit} bytes")));
            } else if is_playlist {
                text.extend_from_slice(&chunk);
                text_charge.resize(size);
            } else {
                if size > claimed {
                    let step = CLAIM_BYTES.max(size - claimed);
                    let event = event.clone();
                    incoming = blocking(move || incoming.claim_room(step, &event).map(|()| incoming)).await?;
                    claimed += step;
                }
                file.write_all(&chunk).await?;
            }
        }
        file.flush().await?;
        blocking(move || {
            if is_playlist {
                incoming.place_playlist(Playlist::new(text.into(), event.window), &event)
            } else {
                incoming.place(size, None, &event)
            }
        })
        .await
    }
}
