//! What is gathered from every node: recent lookups, and census logs.

use std::sync::Arc;

use bus::{Reply, Request, Role, TrafficRequest};

use crate::members::{BRIEF, LONG};
use crate::peers::Peer;
use crate::{Envoy, Result, blocking};

const MAX_CENSUS_BYTES: u64 = 64 << 20;
const MAX_RECENT: usize = 5000;

impl Envoy {
    /// The latest lookups of all nodes.
    pub(crate) async fn recent(self: &Arc<Self>) -> Result<Reply> {
        let nodes = self.with_role(Role::Traffic);
        let mut all = Vec::new();
        nodes.first().ok_or_else(|| self.absent("traffic"))?;
        for (_, answer) in self.ask_each(nodes, Peer::Local(Request::Traffic(TrafficRequest::Recent)), BRIEF).await {
            if let Ok(Ok(Reply::Recent(recent))) = answer {
                all.extend(recent);
            }
        }
        all.sort_by(|one, other| other.time.cmp(&one.time));
        all.truncate(MAX_RECENT);
        Ok(Reply::Recent(all))
    }

    pub(crate) async fn census_logs(self: &Arc<Self>) -> Reply {
        let mut logs = Vec::new();
        let mut notes = Vec::new();
        for (node, answer) in self.ask_each(self.having(|_| true), Peer::CensusLogs, LONG).await {
            match answer.flatten() {
                Ok(Reply::CensusLogs(own, faults)) => (logs.extend(own), notes.extend(faults)).1,
                other => notes
                    .push(format!("any census log at node {node} is left out: {}", other.err().unwrap_or_default())),
            }
        }
        Reply::CensusLogs(logs, notes)
    }

    pub(crate) async fn own_census_logs(self: Arc<Self>) -> Result<Reply> {
        blocking(move || {
            let mut logs = Vec::new();
            let mut notes = Vec::new();
            for path in &self.config.census_logs {
                let name = format!("{}:{}", self.me.name, path.display());
                let read =
                    std::fs::metadata(path).and_then(|file| match file.len() <= MAX_CENSUS_BYTES && file.is_file() {
                        true => std::fs::read(path),
                        false => Err(std::io::Error::other(format!(
                            "it is not a file of up to {} MiB",
                            MAX_CENSUS_BYTES >> 20
                        ))),
                    });
                match read.map_err(|why| input::cause(&why)).and_then(input::text::normalise) {
                    Ok(bytes) => logs.push((name, input::text::decode(&bytes).into_owned())),
                    Err(why) => notes.push(format!("cannot read {name}: {why}")),
                }
            }
            Ok(Reply::CensusLogs(logs, notes))
        })
        .await
    }
}
