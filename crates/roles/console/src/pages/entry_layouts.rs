//! The fields that the editor's form has for each kind of entry.

use plan::revision::Kind;

use super::inputs::Input::{self, Choice, Flag, Number, Numbers, OptOut, Pairs, Site, Sites, Text, WordOrWords, Words};

/// A setting that has a field of its own.
pub struct Setting {
    /// A dot leads into a table, as in `score.tolerance`.
    pub key: &'static str,
    pub label: &'static str,
    pub input: Input,
    /// An example or the default, which the field shows while it is empty.
    pub example: &'static str,
}

const fn setting(key: &'static str, label: &'static str, input: Input, example: &'static str) -> Setting {
    Setting { key, label, input, example }
}

/// The field that names each row of a [`Group`].
pub struct RowName {
    pub label: &'static str,
    pub example: &'static str,
}

/// A table of tables, or a list of them.
pub struct Group {
    pub key: &'static str,
    pub title: &'static str,
    /// A group that is a list has no names for its rows.
    pub name: Option<RowName>,
    pub columns: &'static [Setting],
    pub more_example: &'static str,
    pub folds: &'static [Fold],
}

/// Further fields of a row, which are folded away while they are empty.
pub struct Fold {
    pub title: &'static str,
    pub settings: &'static [Setting],
}

impl Group {
    pub fn folded(&self) -> impl Iterator<Item = &Setting> {
        self.folds.iter().flat_map(|fold| fold.settings)
    }

    /// The columns, and then the fields of the folds.
    pub fn settings(&self) -> impl Iterator<Item = &Setting> {
        self.columns.iter().chain(self.folded())
    }
}

/// The fields of the form for one kind of entry.
pub struct Layout {
    pub settings: &'static [Setting],
    pub groups: &'static [Group],
}

pub fn layout(kind: Kind) -> &'static Layout {
    match kind {
        Kind::Zone => &ZONE,
        Kind::Pool => &POOL,
        Kind::Site => &SITE,
        Kind::Class => &CLASS,
        Kind::Service => &SERVICE,
        Kind::Origin => &ORIGIN,
    }
}

const ZONE: Layout = Layout { settings: &[], groups: &[] };

const SITE: Layout = Layout {
    settings: &[
        setting("location", "Latitude, longitude", Numbers, "e.g. 50.11, 8.68"),
        setting("cost", "Cost, in milliseconds", Number, "0"),
        setting("capacity", "Capacity", Number, "none"),
    ],
    groups: &[],
};

const CLASS: Layout = Layout {
    settings: &[
        setting("networks", "Networks", Words, "e.g. 10.1.0.0/16, 2001:db8::/32"),
        setting("prefer", "Preferred sites, in order", Words, "none"),
        setting("countries", "Countries", Words, "e.g. DE, FR"),
        setting("continents", "Continents", Words, "e.g. EU"),
        setting("asns", "AS numbers", Numbers, "e.g. 64500"),
        setting("represent", "Client subnet that the resolver sends", Words, "that of its first network"),
    ],
    groups: &[],
};

const CHECK_KINDS: Input = Choice(&["none", "http", "https", "tcp", "ping", "grpc", "ftp", "stream", "dns"]);

const SERVERS: Group = Group {
    key: "server",
    title: "Servers",
    name: Some(RowName { label: "Name", example: "fra-a" }),
    more_example: "e.g. capacity = 100",
    columns: &[
        setting("address", "Addresses", WordOrWords, "192.0.2.1, 2001:db8::1"),
        setting("site", "Site", Site, ""),
        setting("weight", "Weight", Number, "1"),
        setting("tier", "Tier", Number, "1"),
    ],
    folds: &[
        Fold {
            title: "In place of addresses",
            settings: &[
                setting("host", "A host's addresses", Text, "e.g. lb.cloud.example"),
                setting("service", "Or what a service chooses", Text, "e.g. eu.example.com"),
                setting("cname", "Or a CNAME", Text, "e.g. cdn.example.net"),
            ],
        },
        Fold {
            title: "Only for some clients",
            settings: &[
                setting("clients.networks", "Networks", Words, "e.g. 10.1.0.0/16"),
                setting("clients.classes", "Classes", Words, "e.g. office"),
                setting("clients.asns", "AS numbers", Numbers, "e.g. 64500"),
                setting("clients.regions", "Regions", Words, "e.g. US-CA"),
                setting("clients.countries", "Countries", Words, "e.g. DE, FR"),
                setting("clients.continents", "Continents", Words, "e.g. EU"),
            ],
        },
        Fold {
            title: "Its own check",
            settings: &[
                setting("check.kind", "Kind", CHECK_KINDS, ""),
                setting("check.port", "Port", Number, "usual"),
                setting("check.path", "Path", Text, "/"),
                setting("check.expect", "Expected text", Text, ""),
                setting("check.every", "Every", Text, "5s"),
                setting("check.address", "Address to test", Text, "the server's"),
                setting("check.from", "From which sites", Sites, "all, 3 or fra, nyc"),
                setting("check.pattern", "Pattern for the body", Text, "none"),
                setting("check.service", "gRPC service", Text, "the whole server"),
                setting("check.headers", "Request headers", Pairs(": "), "X-Check: 1"),
            ],
        },
    ],
};

const CHECKS: Group = Group {
    key: "check",
    title: "Checks",
    name: None,
    more_example: "fall = 3, rise = 2",
    columns: &[
        setting("kind", "Kind", CHECK_KINDS, ""),
        setting("port", "Port", Number, "usual"),
        setting("path", "Path", Text, "/"),
        setting("expect", "Expected text", Text, ""),
        setting("every", "Every", Text, "5s"),
    ],
    folds: &[
        Fold {
            title: "From where, and to where",
            settings: &[
                setting("from", "From which sites", Sites, "all, 3 or fra, nyc"),
                setting("address", "Address to test", Text, "the server's"),
            ],
        },
        Fold {
            title: "HTTP and gRPC",
            settings: &[
                setting("pattern", "Pattern for the body", Text, "none"),
                setting("service", "gRPC service", Text, "the whole server"),
                setting("headers", "Request headers", Pairs(": "), "X-Check: 1"),
            ],
        },
    ],
};

const SOURCES: Group = Group {
    key: "discover",
    title: "Discovery",
    name: None,
    more_example: "e.g. tier = 2",
    columns: &[
        setting("kind", "Kind", Choice(&["none", "dns", "http", "kubernetes", "file"]), ""),
        setting("name", "DNS name", Text, "web.example.com"),
        setting("type", "Type", Choice(&["usual", "A", "AAAA", "SRV"]), ""),
        setting("url", "URL", Text, "https://"),
        setting("site", "Site", Site, ""),
        setting("every", "Every", Text, "usual"),
    ],
    folds: &[
        Fold {
            title: "Kubernetes",
            settings: &[
                setting("resource", "Resource", Choice(&["services", "ingresses", "endpointslices"]), ""),
                setting("namespace", "Namespace", Text, "all"),
                setting("selector", "Selector", Text, "none"),
                setting("labels", "Labels", Pairs("="), "app=web"),
            ],
        },
        Fold {
            title: "Files that it names",
            settings: &[
                setting("token_file", "Token", Text, "none"),
                setting("ca", "Certificate authority", Text, "the system's"),
                setting("kubeconfig", "Kubeconfig", Text, "none"),
                setting("path", "List of targets", Text, "none"),
            ],
        },
    ],
};

const POOL: Layout = Layout {
    settings: &[
        setting("slow_start", "A server gains its weight over", Text, "no time"),
        setting("register", "The API may add servers", Flag, ""),
    ],
    groups: &[SERVERS, CHECKS, SOURCES],
};

const SERVICE: Layout = Layout {
    settings: &[
        setting("pools", "Pools", Words, "none"),
        setting("ttl", "TTL", Number, "30s"),
        setting("answers", "Servers in an answer", Number, "1"),
        setting("score.tolerance", "Also use servers this near the best", Text, "10ms"),
        setting("all_down", "If all servers are down", Choice(&["answer", "empty"]), ""),
        setting("slow_start", "A server gains its weight over", Text, "no time"),
        setting("sticky", "A client keeps its server", Flag, ""),
        setting("prefer", "Ignore the sites that classes prefer", OptOut, ""),
    ],
    groups: &[SERVERS, CHECKS],
};

const ORIGIN: Layout = Layout {
    settings: &[
        setting("url", "Origin URL", Text, "https://origin.example.com"),
        setting("backup", "Backup URL", Text, "none"),
        setting("aliases", "Other hosts", Words, "none"),
        setting("host", "Host sent to the origin", Text, "this one's name"),
        setting("default_ttl", "Default lifetime", Text, "none"),
        setting("query", "Query strings", Choice(&["keep", "ignore", "sort"]), ""),
        setting("acme", "Order a certificate", Flag, ""),
    ],
    groups: &[
        Group {
            key: "path",
            title: "Rules for paths",
            name: Some(RowName { label: "Path", example: "/images/" }),
            more_example: "e.g. cache = false",
            folds: &[],
            columns: &[
                setting("default_ttl", "Default lifetime", Text, "as above"),
                setting("revalidate", "Revalidate every", Text, "never"),
            ],
        },
        Group {
            key: "live",
            title: "Live events",
            name: Some(RowName { label: "Name", example: "final" }),
            more_example: "window = \"10m\"",
            folds: &[],
            columns: &[
                setting("token", "Encoder's token", Text, "none: pulled"),
                setting("start", "Start", Text, "2027-05-01T18:00:00Z"),
                setting("end", "End", Text, "never"),
            ],
        },
    ],
};
