//! A real `kube-apiserver` and its `etcd`, on loopback, with no node and no controller.

use std::process::{Command, Output};

use data_encoding::BASE64;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::Value;

use crate::support::node::{Folder, Process};
use crate::support::{ports, wait_until};

pub struct ApiServer {
    pub url: String,
    _api_server: Process,
    _etcd: Process,
    /// It has `ca.pem`, `client.pem`, `client.key` and `kubeconfig`.
    pub folder: Folder,
}

impl ApiServer {
    pub const TOKEN: &str = "token-of-the-test";

    pub fn start() -> Self {
        let folder = Folder::with("");
        let port = ports::port();
        let url = format!("https://127.0.0.1:{port}");
        write_credentials(&folder, &url);
        let start = |line: String| {
            let mut words = line.split_whitespace();
            let mut command = Command::new(words.next().unwrap());
            command.args(words).current_dir(&folder.0);
            Process::start(command)
        };
        let clients = format!("http://{}", ports::address());
        let peers = format!("http://{}", ports::address());
        let mut etcd = start(format!(
            "etcd --data-dir etcd --unsafe-no-fsync --listen-client-urls {clients} --advertise-client-urls {clients} \
             --listen-peer-urls {peers} --initial-advertise-peer-urls {peers} --initial-cluster default={peers}"
        ));
        etcd.expect("ready to serve client requests");
        let mut api_server = start(format!(
            "kube-apiserver --etcd-servers {clients} --bind-address 127.0.0.1 --advertise-address 127.0.0.1 \
             --secure-port {port} --endpoint-reconciler-type none --service-cluster-ip-range 10.96.0.0/24 \
             --tls-cert-file server.pem --tls-private-key-file server.key --client-ca-file ca.pem \
             --token-auth-file tokens.csv --authorization-mode RBAC --service-account-issuer {url} \
             --service-account-key-file server.pem --service-account-signing-key-file server.key"
        ));
        api_server.expect("Serving securely");
        let server = Self { url, _api_server: api_server, _etcd: etcd, folder };
        for path in ["/readyz", "/api/v1/namespaces/default"] {
            wait_until("the API server is ready", || server.curl(path, &[]).status.success());
        }
        server
    }

    /// A `PATCH` is a JSON merge patch.
    #[track_caller]
    pub fn call(&self, method: &str, path: &str, body: Value) {
        let media_type = if method == "PATCH" { "application/merge-patch+json" } else { "application/json" };
        let field = format!("Content-Type: {media_type}");
        let output = self.curl(path, &["--request", method, "--header", &field, "--data", &body.to_string()]);
        assert!(output.status.success(), "{path}: {}", String::from_utf8_lossy(&output.stdout));
    }

    fn curl(&self, path: &str, arguments: &[&str]) -> Output {
        let mut curl = Command::new("curl");
        curl.args([
            "--silent",
            "--fail-with-body",
            "--noproxy",
            "*",
            "--cacert",
            "ca.pem",
            "--oauth2-bearer",
            Self::TOKEN,
        ]);
        curl.args(arguments).arg(format!("{}{path}", self.url)).current_dir(&self.folder.0).output().unwrap()
    }
}

fn write_credentials(folder: &Folder, url: &str) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    folder.write("ca.pem", authority.pem());
    for name in ["server", "client"] {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        params.distinguished_name.push(DnType::OrganizationName, "system:masters");
        folder.write(&format!("{name}.pem"), params.signed_by(&key, &authority).unwrap().pem());
        folder.write(&format!("{name}.key"), key.serialize_pem());
    }
    folder.write("tokens.csv", format!("{},test,1,system:masters\n", ApiServer::TOKEN));
    let embedded = |file: &str| BASE64.encode(folder.read(file).as_bytes());
    let kubeconfig = format!(
        "apiVersion: v1\nkind: Config\npreferences: {{}}\ncurrent-context: test\n\
         contexts:\n- context:\n    cluster: test\n    user: test\n  name: test\n\
         clusters:\n- cluster:\n    certificate-authority-data: {}\n    server: {url}\n  name: test\n\
         users:\n- name: test\n  user:\n    client-certificate: client.pem\n    client-key-data: {}\n",
        embedded("ca.pem"),
        embedded("client.key"),
    );
    folder.write("kubeconfig", kubeconfig);
}
