//! A new plan for a running node: at SIGHUP, or from the console.

use bus::NodeReply;
use input::{Severity, printable};
use plan::revision::Revision;
use tokio::signal::unix::Signal;

use super::{Node, load, log, summary};
use crate::config::{Config, Settings};
use crate::output::count;

impl Node {
    /// For ever. The signals that come during a reload make one more.
    pub async fn obey(&self, hangups: &mut Signal) {
        let mut orders = self.orders.lock().await;
        loop {
            tokio::select! {
                Some((order, done)) = orders.recv() => drop(done.send(self.revise(order).await)),
                _ = hangups.recv() => {
                    if let Some(edge) = &self.edge {
                        edge.reopen_log().await;
                    }
                    self.reload_by_signal().await;
                }
            }
        }
    }

    /// Takes revisions, and no signal, until some work is done.
    pub(super) async fn obeying(&self, work: impl Future<Output = ()>) {
        let mut orders = self.orders.lock().await;
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                Some((order, done)) = orders.recv() => drop(done.send(self.revise(order).await)),
                () = &mut work => return,
            }
        }
    }

    async fn reload_by_signal(&self) {
        let before = self.outline.borrow().declared.clone();
        if let Err(why) = self.reload().await {
            tracing::error!("reload refused, and the old plan keeps serving: {why}");
            return self.authority.reload_refused(why).await;
        }
        let declared = self.outline.borrow().declared.clone();
        self.auditor.record_reload(&before, &declared).await;
    }

    async fn reload(&self) -> Result<(), String> {
        let (config, problems) = load(&self.path, None).await.map_err(|error| error.to_string())?;
        log(&problems);
        let Some(config) = config else {
            let first = problems.sorted().into_iter().find(|problem| problem.severity == Severity::Error);
            let first = first.map(ToString::to_string).unwrap_or_default();
            return Err(format!("{}, the first at {first}", count(problems.errors(), "error")));
        };
        self.admit(&config.settings)?;
        self.serve(config).await;
        Ok(())
    }

    /// One that is to be kept is on disk before it is served.
    async fn revise(&self, (revision, is_kept): (Option<Revision>, bool)) -> Result<NodeReply, String> {
        let Some(revision) = revision else { return self.reload().await.map(|()| NodeReply::Applied) };
        let (config, problems) = load(&self.path, Some(revision.clone())).await.map_err(|error| error.to_string())?;
        let Some(mut config) = config else {
            let faults = revision.faults(&problems);
            let first = faults.iter().find(|fault| fault.is_error).map(ToString::to_string).unwrap_or_default();
            tracing::warn!("revision {} is refused: {}", revision.number, printable(&first));
            return Ok(NodeReply::Tried(faults, Vec::new()));
        };
        self.admit(&config.settings)?;
        if !is_kept {
            config.outline = self.outline.borrow().clone();
            self.serve(config).await;
            tracing::info!("revision {} is on trial", revision.number);
            return Ok(NodeReply::Applied);
        }
        let data_dir = self.settings.data_dir.clone();
        let number = revision.number;
        let written = tokio::task::spawn_blocking(move || crate::revision::write(&data_dir, &revision)).await;
        written.map_err(|error| error.to_string())??;
        self.serve(config).await;
        tracing::info!("revision {number} is live");
        Ok(NodeReply::Applied)
    }

    fn admit(&self, settings: &Settings) -> Result<(), String> {
        let roles = |settings: &Settings| {
            [
                ("authority", settings.authority.is_some()),
                ("resolver", settings.resolver.is_some()),
                ("edge", settings.edge.is_some()),
                ("console", settings.console.is_some()),
                ("cluster", settings.cluster.is_some()),
            ]
        };
        let gone = roles(&self.settings).into_iter().zip(roles(settings)).find(|((_, was), (_, is))| *was && !is);
        if let Some(((role, _), _)) = gone {
            return Err(format!(
                "[{role}] is gone from {}; put it back, or restart",
                printable(&self.path.to_string_lossy())
            ));
        }
        if settings.data_dir != self.settings.data_dir {
            return Err("`data_dir` has changed; put it back, or restart".into());
        }
        if *settings != self.settings {
            tracing::warn!(
                "changes to [node], [authority], [probe], [traffic], [dnstap], [metrics], [console], [cluster], [history], the resolver's listeners and [edge] but for its certificates take effect only at a restart"
            );
        }
        Ok(())
    }

    async fn serve(&self, config: Config) {
        let summary = summary(&config);
        let Config { plan, rules, delivery, outline, .. } = config;
        // Before the authority counts the reload, by which the console knows to ask again.
        self.outline.send_replace(outline);
        if let Some((edge, rules)) = self.edge.as_ref().zip(delivery) {
            edge.reload(rules).await;
        }
        let checks = self.probe.borrow().as_ref().map(|probe| probe.checks_of(&plan));
        let check = || self.probe.borrow_mut().iter_mut().zip(checks).for_each(|(probe, checks)| probe.check(checks));
        self.authority.reload(plan, check).await;
        if let Some((resolver, rules)) = self.resolver.as_ref().zip(rules) {
            resolver.reload(rules).await;
        }
        tracing::info!("reloaded: serving {summary}");
    }
}
