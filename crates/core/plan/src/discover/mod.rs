//! A pool's `discover`: the sources that list its members.

mod read;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use input::{Place, Trust};
pub(crate) use read::read;
use url::Url;
use wire::Name;

#[derive(Clone, Debug)]
pub struct Source {
    pub listed_by: ListedBy,
    /// The site of the members that are listed without one.
    pub site: Option<String>,
    /// The weight of the members that are listed without one.
    pub weight: Option<u32>,
    /// The tier of the members that are listed without one.
    pub tier: Option<u32>,
    /// Whether a list of nothing is believed. Otherwise the last members stay.
    pub allow_empty: bool,
    pub place: Place,
}

/// A source that has only moved to another line is the same.
impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        let Self { listed_by, site, weight, tier, allow_empty, place: _ } = self;
        *listed_by == other.listed_by
            && *site == other.site
            && *weight == other.weight
            && *tier == other.tier
            && *allow_empty == other.allow_empty
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum ListedBy {
    Dns(DnsSource),
    File(SourceFile),
    Http(Box<HttpSource>),
    Kubernetes(Box<KubernetesSource>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct DnsSource {
    pub name: Name,
    pub records: DnsRecords,
    /// If this is absent, the records' TTL says when to ask again.
    pub every: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DnsRecords {
    A,
    Aaaa,
    BothFamilies,
    Srv,
}

#[derive(Clone, Debug, PartialEq)]
pub struct HttpSource {
    pub server: WebAccess,
    pub every: Duration,
}

/// A web server, and how a node proves itself to it.
#[derive(Clone, Debug, PartialEq)]
pub struct WebAccess {
    pub url: Url,
    pub trust: Trust,
    pub login: Option<Login>,
    pub certificate: Option<ClientCertificate>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Login {
    Token(SourceFile),
    Password { user: String, password: SourceFile },
}

#[derive(Clone, Debug, PartialEq)]
pub struct ClientCertificate {
    pub chain: SourceFile,
    pub key: SourceFile,
}

#[derive(Clone, Debug, PartialEq)]
pub struct KubernetesSource {
    pub cluster: Cluster,
    pub resource: Resource,
    /// If this is absent, all namespaces are searched.
    pub namespace: Option<String>,
    /// A label selector, as `kubectl --selector` takes it.
    pub selector: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Cluster {
    Stated(Box<WebAccess>),
    Kubeconfig {
        file: SourceFile,
        context: Option<String>,
    },
    /// The cluster in which the node runs, reached with its pod's service account. No revision can ask for this.
    Own,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Resource {
    Services,
    Ingresses,
    EndpointSlices,
}

impl Resource {
    /// Its name in the paths of Kubernetes's API.
    pub fn plural(self) -> &'static str {
        match self {
            Self::Services => "services",
            Self::Ingresses => "ingresses",
            Self::EndpointSlices => "endpointslices",
        }
    }
}

/// A file that a source reads while the node runs.
#[derive(Clone, Debug, PartialEq)]
pub struct SourceFile {
    /// The path as the plan has it. Unlike the full path, it is the same at every node.
    pub written: String,
    pub content: FileContent,
}

#[derive(Clone, PartialEq)]
pub enum FileContent {
    /// Only a node's own configuration can name a file on its disk.
    OnDisk(PathBuf),
    /// The file came with a revision, or was embedded in a kubeconfig file.
    Carried(Arc<[u8]>),
}

/// A carried file may be a credential, so its content is not shown.
impl fmt::Debug for FileContent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OnDisk(path) => write!(f, "OnDisk({path:?})"),
            Self::Carried(content) => write!(f, "Carried({} bytes)", content.len()),
        }
    }
}

/// The source's name in `status`, in alerts and in the metrics. No two sources of a pool have the same. A source keeps
/// its last members for as long as it keeps this name, so timing, credentials and defaults are no part of it.
impl fmt::Display for ListedBy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dns(DnsSource { name, records, .. }) => match records {
                DnsRecords::A => write!(f, "dns {name} A"),
                DnsRecords::Aaaa => write!(f, "dns {name} AAAA"),
                DnsRecords::BothFamilies => write!(f, "dns {name}"),
                DnsRecords::Srv => write!(f, "dns {name} SRV"),
            },
            Self::File(file) => write!(f, "file {}", file.written),
            Self::Http(http) => write!(f, "http {}", http.server.url),
            Self::Kubernetes(kubernetes) => {
                let KubernetesSource { cluster, resource, namespace, selector } = &**kubernetes;
                write!(f, "kubernetes {} {selector}", resource.plural())?;
                if let Some(namespace) = namespace {
                    write!(f, " in {namespace}")?;
                }
                match cluster {
                    Cluster::Stated(server) => write!(f, " at {}", server.url),
                    Cluster::Kubeconfig { file, context: None } => write!(f, " at {}", file.written),
                    Cluster::Kubeconfig { file, context: Some(context) } => {
                        write!(f, " at {context} of {}", file.written)
                    }
                    Cluster::Own => Ok(()),
                }
            }
        }
    }
}
