//! Where a cluster's API server is, and the credentials for it: from the plan, a kubeconfig file, or the node's own pod.

use std::path::Path;

use input::{Trust, quote};
use plan::discover::{ClientCertificate, Cluster, FileContent, Login, SourceFile, WebAccess};
use serde::Deserialize;
use serde::de::IgnoredAny;
use url::Url;

use crate::web::{secret, unusable};
use crate::yaml::{self, YamlError};
use crate::{SourceError, file};

const MAX_BYTES: usize = 4 << 20;
const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

pub struct ApiServer {
    pub access: WebAccess,
    /// The name that the server's certificate must have, if that is not the URL's host.
    pub tls_name: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Kubeconfig {
    current_context: Option<String>,
    contexts: Option<Vec<Named<Context>>>,
    clusters: Option<Vec<Named<ClusterEntry>>>,
    users: Option<Vec<Named<User>>>,
}

#[derive(Deserialize)]
struct Named<T> {
    name: String,
    #[serde(alias = "context", alias = "cluster", alias = "user")]
    entry: Option<T>,
}

#[derive(Default, Deserialize)]
struct Context {
    cluster: Option<String>,
    user: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct ClusterEntry {
    server: Option<String>,
    certificate_authority: Option<String>,
    certificate_authority_data: Option<String>,
    insecure_skip_tls_verify: Option<String>,
    tls_server_name: Option<String>,
    proxy_url: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct User {
    token: Option<String>,
    #[serde(rename = "tokenFile")]
    token_file: Option<String>,
    client_certificate: Option<String>,
    client_certificate_data: Option<String>,
    client_key: Option<String>,
    client_key_data: Option<String>,
    username: Option<String>,
    password: Option<String>,
    exec: Option<IgnoredAny>,
    auth_provider: Option<IgnoredAny>,
}

/// This blocks.
pub fn locate(cluster: &Cluster) -> Result<ApiServer, SourceError> {
    match cluster {
        Cluster::Stated(access) => Ok(ApiServer { access: WebAccess::clone(access), tls_name: None }),
        Cluster::Kubeconfig { file, context } => KubeconfigReader { file }.server_of(context.as_deref()),
        Cluster::Own => own_cluster(),
    }
}

fn own_cluster() -> Result<ApiServer, SourceError> {
    let url = || {
        let host = std::env::var("KUBERNETES_SERVICE_HOST").ok()?;
        let port = std::env::var("KUBERNETES_SERVICE_PORT").ok()?;
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        Url::parse(&format!("https://{host}:{port}")).ok()
    };
    let outside = || SourceError::Unreachable("this node is not in a pod; set `kubeconfig` or `url`".into());
    let file = |name: &str| {
        let path = format!("{SERVICE_ACCOUNT}/{name}");
        SourceFile { content: FileContent::OnDisk(path.as_str().into()), written: path }
    };
    let access = WebAccess {
        url: url().ok_or_else(outside)?,
        trust: roots(&file("ca.crt"))?,
        login: Some(Login::Token(file("token"))),
        certificate: None,
    };
    Ok(ApiServer { access, tls_name: None })
}

fn roots(file: &SourceFile) -> Result<Trust, SourceError> {
    Ok(Trust::Roots(secret(file)?.as_bytes().into()))
}

/// A field that is empty counts as absent, as it does for `kubectl`.
fn given(field: Option<String>) -> Option<String> {
    field.filter(|text| !text.is_empty())
}

struct KubeconfigReader<'a> {
    file: &'a SourceFile,
}

impl KubeconfigReader<'_> {
    fn server_of(&self, context: Option<&str>) -> Result<ApiServer, SourceError> {
        let bytes = input::text::normalise(file::read(self.file, MAX_BYTES)?).map_err(|why| self.fault(why))?;
        let config: Kubeconfig = yaml::parse(&bytes).map_err(|error| match error {
            // These words would repeat a value, which may be a credential.
            YamlError::Shape(_) => self.fault("it is not a kubeconfig file"),
            other => self.fault(other.to_string()),
        })?;
        let context = context.map(String::from).or(given(config.current_context));
        let context = context.ok_or_else(|| self.fault("it has no `current-context`; set `context`"))?;
        let context = self.find("context", &context, config.contexts)?;
        let cluster = self.find("cluster", &context.cluster.unwrap_or_default(), config.clusters)?;
        let user = given(context.user).map(|user| self.find("user", &user, config.users)).transpose()?;
        let user = user.unwrap_or_default();

        if given(cluster.proxy_url).is_some() {
            return Err(self.fault("`proxy-url` is not supported"));
        }
        let url = Url::parse(&cluster.server.unwrap_or_default()).ok();
        let url = url.filter(|url| ["http", "https"].contains(&url.scheme()));
        let url = url.ok_or_else(|| self.fault("its cluster's `server` is not a URL that starts with https://"))?;
        let authorities =
            self.content("certificate-authority", cluster.certificate_authority_data, cluster.certificate_authority)?;
        let trust = match authorities {
            Some(file) => roots(&file)?,
            None if cluster.insecure_skip_tls_verify.is_some_and(|flag| flag.eq_ignore_ascii_case("true")) => {
                Trust::Unverified
            }
            None => Trust::SystemRoots,
        };
        Ok(ApiServer { access: self.access_as(user, url, trust)?, tls_name: given(cluster.tls_server_name) })
    }

    fn access_as(&self, user: User, url: Url, trust: Trust) -> Result<WebAccess, SourceError> {
        let chain = self.content("client-certificate", user.client_certificate_data, user.client_certificate)?;
        let key = self.content("client-key", user.client_key_data, user.client_key)?;
        let certificate = match (chain, key) {
            (Some(chain), Some(key)) => Some(ClientCertificate { chain, key }),
            (None, None) => None,
            _ => return Err(self.fault("its user needs both a client certificate and its key")),
        };
        let login = if let Some(path) = given(user.token_file) {
            Some(Login::Token(self.beside("tokenFile", path)?))
        } else if let Some(token) = given(user.token) {
            Some(Login::Token(self.embedded("token", token.into())))
        } else if let Some((user, password)) = given(user.username).zip(user.password) {
            Some(Login::Password { user, password: self.embedded("password", password.into()) })
        } else {
            None
        };
        if login.is_none() && certificate.is_none() && (user.exec.is_some() || user.auth_provider.is_some()) {
            return Err(self.fault("its user logs in by a plugin, and none is run; give it a token or a certificate"));
        }
        Ok(WebAccess { url, trust, login, certificate })
    }

    fn find<T: Default>(&self, kind: &str, name: &str, list: Option<Vec<Named<T>>>) -> Result<T, SourceError> {
        let named = list.into_iter().flatten().find(|named| named.name == name);
        Ok(named.ok_or_else(|| self.fault(format!("it has no {kind} {}", quote(name))))?.entry.unwrap_or_default())
    }

    /// What is given in base64 under `KEY-data`, or else as a path under `KEY`.
    fn content(
        &self,
        key: &str,
        data: Option<String>,
        path: Option<String>,
    ) -> Result<Option<SourceFile>, SourceError> {
        let Some(data) = given(data) else { return given(path).map(|path| self.beside(key, path)).transpose() };
        let digits: String = data.split_whitespace().collect();
        let bytes = data_encoding::BASE64.decode(digits.as_bytes());
        Ok(Some(self.embedded(key, bytes.map_err(|_| self.fault(format!("its `{key}-data` is not base64")))?)))
    }

    fn embedded(&self, key: &str, content: Vec<u8>) -> SourceFile {
        SourceFile { written: format!("{key} in {}", self.file.written), content: FileContent::Carried(content.into()) }
    }

    /// A kubeconfig file that came with a revision must not lead to the node's own files, which would then be sent to a
    /// server of its author's choice.
    fn beside(&self, key: &str, written: String) -> Result<SourceFile, SourceError> {
        let FileContent::OnDisk(kubeconfig) = &self.file.content else {
            let way_out = "embed its content, as `kubectl config view --flatten --minify` does";
            return Err(self.fault(format!("it is part of a revision, so its `{key}` cannot name a file; {way_out}")));
        };
        Ok(SourceFile { content: FileContent::OnDisk(input::beside(kubeconfig, Path::new(&written))), written })
    }

    fn fault(&self, why: impl Into<String>) -> SourceError {
        unusable(self.file, why)
    }
}

#[test]
fn a_kubeconfig_file_of_a_revision_can_name_no_file_and_run_no_program() {
    let login_of = |user: &str| {
        let text = format!(
            "current-context: a\ncontexts: [{{name: a, context: {{cluster: c, user: u}}}}]\n\
             clusters: [{{name: c, cluster: {{server: 'https://127.0.0.1:6443'}}}}]\nusers: [{{name: u, user: {user}}}]"
        );
        let file = SourceFile { written: "config".into(), content: FileContent::Carried(text.as_bytes().into()) };
        locate(&Cluster::Kubeconfig { file, context: None }).map(|server| server.access.login)
    };
    assert!(matches!(login_of("{token: abc}"), Ok(Some(Login::Token(_)))));
    for (user, fault) in [
        ("{tokenFile: token}", "its `tokenFile` cannot name a file"),
        ("{client-certificate: a.pem, client-key: a.key}", "its `client-certificate` cannot name a file"),
        ("{exec: {command: login}}", "none is run"),
        ("hunter2", "it is not a kubeconfig file"),
    ] {
        assert!(login_of(user).unwrap_err().to_string().contains(fault), "{user}");
    }
}
