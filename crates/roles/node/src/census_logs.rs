//! The logs of `census probe` that each node's `census_logs` names, for the console and for `census estimate`.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bus::Bus;
use net::Spawner;
use protocol::node::{CensusLog, CensusLogs, GatherCensusLogs, ReadCensusLogs};
use protocol::{CallError, NodeReply};

const MAX_LOG_BYTES: u64 = 64 << 20;

struct LogReader {
    bus: Bus,
    paths: Vec<PathBuf>,
}

pub fn serve(bus: &Bus, tasks: &Spawner, paths: Vec<PathBuf>) {
    let reader = Arc::new(LogReader { bus: bus.clone(), paths });
    bus.serve(tasks, &reader, LogReader::gather);
    bus.serve(tasks, &reader, async |reader, ReadCensusLogs| Ok(net::blocking(move || reader.read_own()).await));
}

impl LogReader {
    async fn gather(self: Arc<Self>, _: GatherCensusLogs) -> Result<CensusLogs, CallError> {
        let mut all = CensusLogs::default();
        for NodeReply { node, result } in self.bus.broadcast(ReadCensusLogs).await {
            match result {
                Ok(CensusLogs { logs, notes }) => {
                    all.logs.extend(logs);
                    all.notes.extend(notes);
                }
                Err(error) => all.notes.push(format!("any census log at node {node} is left out: {}", error.reason())),
            }
        }
        Ok(all)
    }

    fn read_own(&self) -> CensusLogs {
        let mut own = CensusLogs::default();
        for path in &self.paths {
            let name = format!("{}:{}", self.bus.node_name(), path.display());
            match read(path).map_err(|why| input::cause(&why)).and_then(input::text::normalise) {
                Ok(bytes) => own.logs.push(CensusLog { name, text: input::text::decode(&bytes).into_owned() }),
                Err(why) => own.notes.push(format!("cannot read {name}: {why}")),
            }
        }
        own
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let metadata = std::fs::metadata(path)?;
    if !metadata.is_file() || metadata.len() > MAX_LOG_BYTES {
        return Err(io::Error::other(format!("it is not a file of up to {} MiB", MAX_LOG_BYTES >> 20)));
    }
    std::fs::read(path)
}
