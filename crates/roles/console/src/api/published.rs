//! Published files. Every edge is told of a change, and the nearest is asked what there is.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use data_encoding::BASE64;
use parking_lot::Mutex;
use protocol::edge::{ChangeFolderEverywhere, FolderChange, ListFiles, ListVersions, UploadPieces};
use protocol::{Call, PublishedFile, Upload, Version};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{Listing, Paging};
use super::delivery::{OfHost, own_url, url_to_change, url_to_remove};
use super::{edges, version};
use crate::caller::{Caller, Permission};
use crate::clock;
use crate::problem::{Problem, Result};

/// For one account, over all the versions that are kept.
const MAX_ACCOUNT_BYTES: u64 = 10 << 30;
const MAX_ACCOUNT_FOLDERS: usize = 50;
const FILES_AT_ONCE: usize = 5000;
const MAX_HIDDEN_NAMED: usize = 10;

/// Files are added to the version that was read, so two additions take turns.
static PUBLISHING: Mutex<()> = Mutex::new(());

/// A refusal is blamed on the URL.
fn ask<C: Call>(caller: &Caller, call: C) -> Result<C::Reply> {
    caller.ask(call).map_err(|problem| problem.blaming("url"))
}

pub fn host_of(url: &str) -> &str {
    url.split('/').next().unwrap_or_default()
}

pub fn own_versions(caller: &Caller) -> Result<Vec<Version>> {
    let mut all = ask(caller, ListVersions { url: None })?;
    all.retain(|version| caller.sees(host_of(&version.url)));
    without_leftovers(caller, all)
}

/// Leaves out a last holder's versions of a domain that moved before there were tenures. No edge has erased those.
fn without_leftovers(caller: &Caller, versions: Vec<Version>) -> Result<Vec<Version>> {
    let mut kept = Vec::new();
    for version in versions {
        let since = if version.current { 0 } else { leftovers_until(caller, host_of(&version.url))? };
        if clock::parse(&version.published).is_none_or(|time| time > since) {
            kept.push(version);
        }
    }
    Ok(kept)
}

/// 0 if the host has no such versions.
fn leftovers_until(caller: &Caller, host: &str) -> Result<clock::Seconds> {
    let is_in_epoch_zero = caller.app.node.outline()?.revision.tenures.of(host).began == 0;
    if is_in_epoch_zero { caller.previous_holder_until(host) } else { Ok(0) }
}

pub fn versions(caller: &Caller, OfHost { host, paging }: OfHost) -> Result<Listing<Version>> {
    caller.require(Permission::Read)?;
    let host = host.map(|host| caller.visible_name("host", &host)).transpose()?;
    Ok(paging.of(own_versions(caller)?
        .into_iter()
        .filter(|version| host.as_ref().is_none_or(|host| host == host_of(&version.url)))))
}

#[derive(Deserialize, JsonSchema)]
pub struct Folder {
    /// Those at or below it.
    pub url: String,
    #[serde(flatten)]
    pub paging: Paging,
}

fn all_files(caller: &Caller, url: &str) -> Result<Vec<PublishedFile>> {
    let mut all: Vec<PublishedFile> = Vec::new();
    loop {
        let page = ListFiles {
            url: Some(url.into()),
            after: all.last().map(|file| file.path.clone()),
            max_files: FILES_AT_ONCE,
        };
        let more = ask(caller, page)?;
        if more.is_empty() {
            return Ok(all);
        }
        all.extend(more);
    }
}

pub fn files(caller: &Caller, Folder { url, paging }: Folder) -> Result<Listing<PublishedFile>> {
    caller.require(Permission::Read)?;
    Ok(paging.of(all_files(caller, own_url(caller, &url)?.as_str())?
        .into_iter()
        .filter(|file| caller.sees(host_of(&file.path)))))
}

#[derive(Deserialize, JsonSchema)]
pub struct Publish {
    /// Of the folder.
    pub url: String,
    pub files: Vec<File>,
    /// The folder's other files go.
    #[serde(default)]
    pub replace: bool,
    /// Leave out files and folders whose names start with a dot, as `waypost publish` does. The page asks for this.
    #[serde(default)]
    pub skip_hidden: bool,
    /// With `replace`: the folder's version that was read. If another is served by now, the reply is 409.
    pub base: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
pub struct File {
    /// Within the folder.
    pub path: String,
    pub base64: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Published {
    #[serde(flatten)]
    pub version: Version,
    /// What was left out, and what became of the other folders that lie within this one.
    pub warnings: Vec<String>,
}

/// The path as far as its first hidden name, if it has one.
fn hidden_part(path: &str) -> Option<String> {
    let names: Vec<&str> = path.split('/').collect();
    let first_hidden = names.iter().position(|name| input::is_hidden_name(name.as_bytes()))?;
    Some(names[..=first_hidden].join("/"))
}

/// Takes the hidden files out, and returns a warning for each hidden file or folder.
fn leave_out_hidden(files: &mut Vec<File>) -> Vec<String> {
    let hidden: BTreeSet<String> = files.iter().filter_map(|file| hidden_part(&file.path)).collect();
    files.retain(|file| hidden_part(&file.path).is_none());
    let named = hidden.iter().take(MAX_HIDDEN_NAMED);
    let mut warnings: Vec<_> = named.map(|path| format!("{} is left out: it is hidden", input::quote(path))).collect();
    if hidden.len() > MAX_HIDDEN_NAMED {
        warnings.push(format!("{} more are left out", hidden.len() - MAX_HIDDEN_NAMED));
    }
    warnings
}

/// Of two files with one path, only the second would be served.
fn refuse_repeated_paths(files: &[File]) -> Result<()> {
    let mut seen = HashSet::new();
    match files.iter().find(|file| !seen.insert(&file.path)) {
        Some(file) => Err(Problem::field(
            "files",
            format!("two of the files would be {}; choose the folder that holds them", input::quote(&file.path)),
        )),
        None => Ok(()),
    }
}

pub fn publish(caller: &Caller, Publish { url, mut files, replace, skip_hidden, base }: Publish) -> Result<Published> {
    let url = url_to_change(caller, &url)?;
    let mut warnings = if skip_hidden { leave_out_hidden(&mut files) } else { Vec::new() };
    if files.is_empty() && !warnings.is_empty() {
        return Err(Problem::field("files", "all of these are hidden files, which are left out"));
    }
    refuse_repeated_paths(&files)?;
    let _turn = PUBLISHING.lock();
    check_base(caller, &url, base.filter(|_| replace))?;
    let folder = format!("{}/", url.as_str().trim_end_matches('/'));
    let upload = |bytes: &[u8]| Upload {
        hash: blake3::hash(bytes).to_string(),
        offset: 0,
        base64: BASE64.encode(bytes),
        is_last: true,
    };
    let mut listed = BTreeMap::new();
    let mut uploads = Vec::new();
    // What is listed has the origin's name, and a decoded path.
    let path = percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy();
    let depth = path.trim_end_matches('/').matches('/').count() + 1;
    let mut inner = own_versions(caller)?;
    // A folder that was published by itself within this one stays apart, unless a file is added to it from here.
    let is_added_to = |version: &Version| {
        let within = version.url.splitn(depth + 1, '/').nth(depth).unwrap_or_default();
        files.iter().any(|file| file.path.starts_with(within))
    };
    inner.retain(|version| version.current && version.files > 0 && !is_added_to(version));
    let within = |file: &PublishedFile| Some(file.path.splitn(depth + 1, '/').nth(depth)?.to_owned());
    let kept = if replace { Vec::new() } else { all_files(caller, &folder)? };
    for file in kept.into_iter().filter(|file| inner.iter().all(|inner| !file.path.starts_with(&inner.url))) {
        listed.extend(within(&file).map(|path| (path.clone(), PublishedFile { path, ..file })));
    }
    for File { path, base64 } in files {
        let bytes = BASE64
            .decode(base64.as_bytes())
            .map_err(|_| Problem::field("files", format!("{} is not in base64", input::quote(&path))))?;
        uploads.push(upload(&bytes));
        listed.insert(
            path.clone(),
            PublishedFile { path, bytes: bytes.len() as u64, hash: blake3::hash(&bytes).to_string() },
        );
    }
    if uploads.is_empty() {
        return Err(Problem::field("files", "choose a file"));
    }
    if caller.account.is_some() {
        within_quota(&own_versions(caller)?, listed.values().map(|file| file.bytes).sum())?;
    }
    let listing = upload(&serde_json::to_vec(&Vec::from_iter(listed.into_values())).map_err(Problem::internal)?);
    let change = FolderChange::Publish { url: folder, listing: listing.hash.clone(), is_addition: !replace };
    uploads.push(listing);
    caller.ask(UploadPieces(uploads)).map_err(|problem| problem.blaming("files"))?;
    let mut version = switch(caller, change)?;
    warnings.append(&mut version.warnings);
    Ok(Published { version, warnings })
}

fn check_base(caller: &Caller, folder: &url::Url, base: Option<u64>) -> Result<()> {
    if base.is_none() {
        return Ok(());
    }
    let versions = versions_of(caller, folder)?;
    let served = versions.iter().find(|version| version.current).map_or(0, |current| current.version);
    version::check(base.as_ref(), &served, "the folder")
}

/// The oldest first.
fn versions_of(caller: &Caller, folder: &url::Url) -> Result<Vec<Version>> {
    let mut versions = ask(caller, ListVersions { url: Some(folder.to_string()) })?;
    // The folders above it and within it are listed too. A listed URL is a host and a path with a final slash.
    let depth = folder.path().trim_end_matches('/').matches('/').count() + 1;
    versions.retain(|version| version.url.matches('/').count() == depth);
    Ok(versions)
}

fn within_quota(versions: &[Version], more: u64) -> Result<()> {
    if versions.iter().map(|version| version.bytes).sum::<u64>() + more > MAX_ACCOUNT_BYTES {
        return Err(Problem::field(
            "files",
            format!("an account's kept versions may have {} GiB in all", MAX_ACCOUNT_BYTES >> 30),
        ));
    }
    if versions.iter().filter(|version| version.current).count() > MAX_ACCOUNT_FOLDERS {
        return Err(Problem::field("url", format!("an account may publish {MAX_ACCOUNT_FOLDERS} folders")));
    }
    Ok(())
}

fn switch(caller: &Caller, change: FolderChange) -> Result<Version> {
    let version = edges::change_all(caller, ChangeFolderEverywhere(change))?.result.version;
    caller.app.node.forget_status();
    Ok(version)
}

#[derive(Deserialize, JsonSchema)]
pub struct Remove {
    pub url: String,
    /// For one file: its `hash`, as it was read. If another file is served there by now, the reply is 409.
    pub base: Option<String>,
}

pub fn remove(caller: &Caller, Remove { url, base }: Remove) -> Result<Version> {
    let url = url_to_remove(caller, &url)?;
    let _turn = PUBLISHING.lock();
    if base.is_some() {
        let hashes: String = all_files(caller, url.as_str())?.into_iter().map(|file| file.hash).collect();
        version::check(base.as_ref(), &hashes, "the file")?;
    }
    switch(caller, FolderChange::Remove { url: url.into() })
}

#[derive(Deserialize, JsonSchema)]
pub struct Rollback {
    /// Of the folder.
    pub url: String,
    /// The one before the current, if it is left out.
    pub version: Option<u64>,
    /// The version that was served when the folder was read. If another is served by now, the reply is 409.
    pub base: Option<u64>,
}

pub fn roll_back(caller: &Caller, Rollback { url, version, base }: Rollback) -> Result<Version> {
    let url = url_to_change(caller, &url)?;
    let _turn = PUBLISHING.lock();
    check_base(caller, &url, base)?;
    let versions = versions_of(caller, &url)?;
    let wanted = match version {
        Some(number) => versions.into_iter().find(|kept| kept.version == number),
        None => versions.into_iter().take_while(|kept| !kept.current).last(),
    };
    if let Some(wanted) = wanted
        && without_leftovers(caller, vec![wanted])?.is_empty()
    {
        return Err(Problem::field("version", "the account has no such version"));
    }
    switch(caller, FolderChange::Rollback { url: url.into(), to: version })
}
