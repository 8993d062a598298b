//! Durable updates a second to a zone of a million records, beside BIND and Knot.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::ensure;

use super::updater::{SECRET, SecretFile, Updater};
use super::{FIRST_HOST, ZONE, hosts_text, signing_key, zone_of_hosts};
use crate::figures::{Rounds, heading, interleaved};
use crate::servers::{Kind, Server, Zones};

const HOSTS: u32 = 1_000_000;
const ROUNDS: usize = 5;
const ROUND_TIME: Duration = Duration::from_secs(1);
/// How many updates are kept under way.
const AT_ONCE: [usize; 2] = [1, 32];

struct Rival {
    name: &'static str,
    updater: Updater,
    _server: Server,
}

pub fn run() -> anyhow::Result<()> {
    heading(
        "Durable updates a second to a zone of a million records (simulated updates)",
        &["Zone", "At once", "Server", "Updates a second", "Waypost against it"],
    );
    let secret = SecretFile::write()?;
    let zones = zone_of_hosts(HOSTS)?;
    for is_signed in [false, true] {
        let bind_folder = tempfile::tempdir()?;
        let plan = format!("transfer_to = '127.0.0.0/8'\n{}{}", signing_key(is_signed), secret.grant());
        let mut rivals = [
            Rival::of("Waypost", Server::start(Kind::Waypost, &zones, &plan)?)?,
            Rival::of("BIND", start_bind(bind_folder.path(), is_signed)?)?,
            Rival::of("Knot", start_knot(&zones, is_signed)?)?,
        ];
        for at_once in AT_ONCE {
            let mut rates = vec![Rounds::default(); rivals.len()];
            for turn in interleaved(ROUNDS, rivals.len()) {
                rates[turn].0.push(rivals[turn].updater.rate(at_once, ROUND_TIME)?);
            }
            let zone = if is_signed { "signed" } else { "unsigned" };
            for (rival, rate) in rivals.iter().zip(&rates) {
                println!("| {zone} | {at_once} | {} | {:.1} | {} |", rival.name, rate.median(), rates[0].against(rate));
            }
        }
    }
    Ok(())
}

impl Rival {
    fn of(name: &'static str, mut server: Server) -> anyhow::Result<Self> {
        server.await_answer(FIRST_HOST, None)?;
        let mut updater = Updater::new(server.address, HOSTS)?;
        // The first update makes the journal.
        updater.update()?;
        Ok(Self { name, updater, _server: server })
    }
}

/// BIND is given a zone that is signed already, since it would take far longer to sign one itself. It signs the updates.
fn start_bind(folder: &Path, is_signed: bool) -> anyhow::Result<Server> {
    std::fs::write(folder.join("zone"), hosts_text(HOSTS)?)?;
    if is_signed {
        let steps: [(&str, &[&str]); 3] = [
            ("dnssec-keygen", &["-a", "ECDSAP256SHA256", "-f", "KSK", ZONE]),
            ("dnssec-keygen", &["-a", "ECDSAP256SHA256", ZONE]),
            ("dnssec-signzone", &["-S", "-P", "-O", "raw", "-o", ZONE, "-f", "signed", "zone"]),
        ];
        for (program, arguments) in steps {
            let output = Command::new(program).args(arguments).current_dir(folder).stdin(Stdio::null()).output()?;
            ensure!(output.status.success(), "{program} failed: {}", String::from_utf8_lossy(&output.stderr));
        }
    }
    let folder = folder.display();
    let file =
        if is_signed { format!("\"{folder}/signed\"; masterfile-format raw") } else { format!("\"{folder}/zone\"") };
    let zone = format!(
        "key bench {{ algorithm hmac-sha256; secret \"{SECRET}\"; }};\n\
         zone \"{ZONE}\" {{ type primary; file {file}; key-directory \"{folder}\"; allow-update {{ key bench; }}; }};\n"
    );
    let amend = |config: String| config.replace("options {", "options { recursion no; notify no;") + &zone;
    Server::start_amended(Kind::Bind, &Zones::write([])?, amend)
}

fn start_knot(zones: &Zones, is_signed: bool) -> anyhow::Result<Server> {
    let grant = format!(
        "key:\n  - id: bench\n    algorithm: hmac-sha256\n    secret: {SECRET}\n\
         acl:\n  - id: bench\n    key: bench\n    action: update\ntemplate:"
    );
    let signing = if is_signed { "on" } else { "off" };
    let amend = |config: String| {
        let config = config.replace("template:", &grant).replace("journal-content: none", "journal-content: changes");
        // The first signing goes into the journal, and is larger than that may be by default.
        config + &format!("    acl: bench\n    journal-max-usage: 4G\n    dnssec-signing: {signing}\n")
    };
    Server::start_amended(Kind::Knot, zones, amend)
}
