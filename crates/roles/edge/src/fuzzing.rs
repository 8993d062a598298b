//! The way in to this crate's parsers for fuzz/.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::AsyncReadExt;

use crate::body::{Upload, UploadChannel};
use crate::serve::parse::{self, Source};

/// The target and body of each request up to the first fault, where a connection's bytes arrive in two parts.
pub async fn requests(first: &[u8], second: &[u8]) -> Vec<(String, Vec<u8>)> {
    let mut stream = first.chain(second);
    let mut buffer = BytesMut::new();
    let mut all = Vec::new();
    loop {
        let parsed = match parse::head(&mut buffer, [127, 0, 0, 1].into(), false) {
            Ok(Some(parsed)) => parsed,
            Ok(None) if stream.read_buf(&mut buffer).await.is_ok_and(|len| len > 0) => continue,
            _ => return all,
        };
        let UploadChannel { mut upload, uploader, .. } = Upload::channel(parsed.length);
        let mut body = Vec::new();
        let source = Source { stream: &mut stream, buffer: &mut buffer, stall_timeout: Duration::MAX };
        let taking = async {
            while let Ok(Some(chunk)) = upload.next().await {
                body.extend(chunk);
            }
        };
        if tokio::join!(source.body(parsed.length, uploader), taking).0.is_err() {
            return all;
        }
        all.push((parsed.request.target, body));
    }
}

/// Whether the bytes are an object as the disk has it.
pub fn is_object(bytes: &[u8]) -> bool {
    crate::store::Record::decode(Bytes::copy_from_slice(bytes)).is_some()
}
