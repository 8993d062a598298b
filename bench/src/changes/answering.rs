//! CPU time for an answer while the zone is being updated, beside gdnsd, which takes no updates.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::anyhow;

use super::updater::{SecretFile, Updater};
use crate::answers::{GDNSD_WEIGHTED, NAMES, SERVICE, WEIGHTED, queries, zones};
use crate::figures::{Rounds, heading, interleaved};
use crate::load::{Cost, Queries};
use crate::servers::{Kind, Server};

const ROUNDS: usize = 15;
const SECONDS: u32 = 2;
const BETWEEN_UPDATES: Duration = Duration::from_millis(10);

struct Rival {
    name: &'static str,
    server: Server,
    updater: Option<Updater>,
    /// Of the whole process, and so with the work for the updates.
    microseconds: Rounds,
    answering_microseconds: Rounds,
}

pub fn run() -> anyhow::Result<()> {
    let secret = SecretFile::write()?;
    let ours = zones("")?;
    let theirs = zones("www 30 DYNA weighted!www\n")?;
    let plan = format!("{}{WEIGHTED}", secret.grant());
    let queries = queries(&[])?;
    let mut rivals = Vec::new();
    for (name, mut server, is_updated) in [
        ("gdnsd", Server::start(Kind::Gdnsd, &theirs, GDNSD_WEIGHTED)?, false),
        ("Waypost, no updates", Server::start(Kind::Waypost, &ours, &plan)?, false),
        ("Waypost, 100 updates a second", Server::start(Kind::Waypost, &ours, &plan)?, true),
    ] {
        server.await_answer(SERVICE, None)?;
        let updater = is_updated.then(|| Updater::new(server.address, NAMES)).transpose()?;
        rivals.push(Rival {
            name,
            server,
            updater,
            microseconds: Rounds::default(),
            answering_microseconds: Rounds::default(),
        });
    }
    for turn in interleaved(ROUNDS, rivals.len()) {
        let rival = &mut rivals[turn];
        let cost = rival.ask(&queries)?;
        rival.microseconds.0.push(cost.microseconds);
        // Only Waypost's answering threads can be told by their names, and gdnsd has little else.
        rival.answering_microseconds.0.push(if turn == 0 { cost.microseconds } else { cost.answering_microseconds });
    }
    heading(
        "CPU per answer while updates arrive (simulated traffic)",
        &["Server", "Whole process, µs", "Against gdnsd", "Answering threads, µs", "Against gdnsd"],
    );
    let gdnsd = &rivals[0].microseconds;
    for Rival { name, microseconds: whole, answering_microseconds: answering, .. } in &rivals {
        println!(
            "| {name} | {:.2} | {} | {:.2} | {} |",
            whole.median(),
            whole.against(gdnsd),
            answering.median(),
            answering.against(gdnsd)
        );
    }
    Ok(())
}

impl Rival {
    fn ask(&mut self, queries: &Queries) -> anyhow::Result<Cost> {
        let Some(updater) = &mut self.updater else { return queries.ask(&self.server, SECONDS, None) };
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let updating = scope.spawn(|| {
                let mut due = Instant::now();
                while !is_over.load(Relaxed) {
                    updater.update()?;
                    due += BETWEEN_UPDATES;
                    std::thread::sleep(due.saturating_duration_since(Instant::now()));
                }
                anyhow::Ok(())
            });
            let cost = queries.ask(&self.server, SECONDS, None);
            is_over.store(true, Relaxed);
            updating.join().map_err(|_| anyhow!("the updater has panicked"))??;
            cost
        })
    }
}
