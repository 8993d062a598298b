//! Published folders: uploading their files, switching their versions, and copying them from edge to edge.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Everywhere, NEAREST_EDGE, Reach};
use crate::{Access, Call, Role, Route};

/// Which of these files an edge lacks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindLacking {
    pub hashes: Vec<String>,
}

impl Call for FindLacking {
    type Reply = Vec<LackingFile>;
    const NAME: &str = "edge.find_lacking";
    const ROUTE: Route = NEAREST_EDGE;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LackingFile {
    pub hash: String,
    /// How much of the file an interrupted upload has left.
    pub held_bytes: u64,
}

/// Gives one edge pieces of files. They are not served until a folder is published with them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UploadPieces(pub Vec<Upload>);

impl Call for UploadPieces {
    type Reply = ();
    const NAME: &str = "edge.upload";
    const ROUTE: Route = NEAREST_EDGE;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FolderChange {
    Publish {
        url: String,
        /// The hash of an uploaded JSON list of [`PublishedFile`].
        listing: String,
        /// The listing is meant to add to what is served. So a folder that was published by itself within this one
        /// stays, unless the listing has files there.
        #[serde(default)]
        is_addition: bool,
    },
    Remove {
        url: String,
    },
    Rollback {
        url: String,
        /// The version to serve. Without one, it is the version before the current.
        to: Option<u64>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangedFolder {
    /// The version that is served now.
    pub version: Version,
    /// This is false if that version was served already.
    pub is_new: bool,
}

/// Has one edge make a change, and waits a moment for the others to copy it from there. Any node takes this call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangeFolderEverywhere(pub FolderChange);

impl Call for ChangeFolderEverywhere {
    type Reply = Everywhere<ChangedFolder>;
    const NAME: &str = "edge.change_folder_everywhere";
    const ROUTE: Route = Route::ThisNode;
}

/// The first half of [`ChangeFolderEverywhere`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangeFolder(pub FolderChange);

impl Call for ChangeFolder {
    type Reply = ChangedFolder;
    const NAME: &str = "edge.change_folder";
    const ROUTE: Route = NEAREST_EDGE;
}

/// The second half of [`ChangeFolderEverywhere`], for a caller that wants to wait longer. Any node takes this call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AwaitEdges {
    pub url: String,
}

impl Call for AwaitEdges {
    type Reply = Reach;
    const NAME: &str = "edge.await_edges";
    const ROUTE: Route = Route::ThisNode;
}

/// Whether an edge serves the latest version of a folder, now or within a few seconds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AwaitFolder {
    pub url: String,
}

impl Call for AwaitFolder {
    type Reply = bool;
    const NAME: &str = "edge.await_folder";
    const ROUTE: Route = Route::Every(Role::Edge);
    const ACCESS: Access = Access::Ask;
}

/// About half a mebibyte of the files that another edge lacks, each from where that edge has come to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadPieces(pub Vec<LackingFile>);

impl Call for ReadPieces {
    type Reply = Vec<Upload>;
    const NAME: &str = "edge.read_pieces";
    const ROUTE: Route = NEAREST_EDGE;
    const ACCESS: Access = Access::Ask;
}

/// One page of the files that are served at or below a URL, in the order of their URLs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListFiles {
    pub url: Option<String>,
    /// The last URL of the page before.
    pub after: Option<String>,
    #[serde(rename = "most")]
    pub max_files: usize,
}

impl Call for ListFiles {
    type Reply = Vec<PublishedFile>;
    const NAME: &str = "edge.list_files";
    const ROUTE: Route = NEAREST_EDGE;
}

/// The versions that are kept of the folders at, above and below a URL, or of all folders.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListVersions {
    pub url: Option<String>,
}

impl Call for ListVersions {
    type Reply = Vec<Version>;
    const NAME: &str = "edge.list_versions";
    const ROUTE: Route = NEAREST_EDGE;
}

/// A piece of a file, which its BLAKE3 hash names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Upload {
    pub hash: String,
    pub offset: u64,
    pub base64: String,
    pub is_last: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct PublishedFile {
    /// Within its folder; in a reply, its whole URL without the scheme.
    pub path: String,
    pub bytes: u64,
    pub hash: String,
}

impl PublishedFile {
    /// In one published folder.
    pub const MAX_COUNT: usize = 1_000_000;
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Version {
    pub url: String,
    pub version: u64,
    pub published: String,
    pub files: usize,
    pub bytes: u64,
    pub current: bool,
    /// In the result of a change: what became of the other folders that lie within this one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}
