//! The roles that work from the plan, and how they are given a new one. The `node` role decides when.

use std::path::PathBuf;
use std::sync::Arc;

use authority::{Assumptions, Authority, KnownHealth, NarrowedPlan, PlanStatus};
use bus::Bus;
use edge::Edge;
use input::{Problems, Severity, printable};
use node::{CompileError, Compiled};
use plan::revision::Revision;
use probe::Probe;
use protocol::CallError;
use protocol::node::{CheckRevision, Checked, GetSelectedStatus};
use resolver::Resolver;
use tokio::sync::Mutex;

use super::last_check::{CompiledRevision, LastCheck};
use super::{load, log, summary};
use crate::config::{Config, Settings};
use crate::output::count;
use crate::retained;

#[derive(Default)]
pub struct PlanRoles {
    pub edge: Option<Edge>,
    pub resolver: Option<Resolver>,
    pub authority: Option<Authority>,
    /// On a node that does no steering, this lists the plan in the node's status.
    pub plan_status: Option<PlanStatus>,
    pub probe: Option<Probe>,
}

impl PlanRoles {
    pub async fn health(&self) -> Vec<KnownHealth> {
        match &self.authority {
            Some(authority) => authority.health().await,
            None => Vec::new(),
        }
    }

    pub async fn close_edge(&self) {
        if let Some(edge) = &self.edge {
            edge.close().await;
        }
    }

    /// Finishes the queries in hand, and takes no more.
    pub async fn close_dns(&mut self) {
        // The resolver first, since it may be asking the authority.
        if let Some(resolver) = self.resolver.take() {
            resolver.stop().await;
        }
        if let Some(authority) = &mut self.authority {
            authority.close();
        }
    }

    async fn install(&mut self, Config { plan, resolver_rules, edge_rules, .. }: Config) {
        if let Some((edge, rules)) = self.edge.as_ref().zip(edge_rules) {
            edge.reload(rules).await;
        }
        if let Some(authority) = &self.authority {
            authority.reload(plan).await;
        } else if let Some(plan_status) = &self.plan_status {
            plan_status.reload(plan).await;
        }
        if let Some((resolver, rules)) = self.resolver.as_ref().zip(resolver_rules) {
            resolver.reload(rules).await;
        }
    }
}

/// Compiles the node's configuration again, for its running roles.
pub struct Reloader {
    pub path: PathBuf,
    /// Those that the node started with.
    pub settings: Settings,
    pub roles: Arc<Mutex<PlanRoles>>,
    pub bus: Bus,
    pub last_check: Arc<LastCheck>,
}

impl node::Roles for Reloader {
    type Plan = Config;

    async fn compile(&self, revision: Option<Arc<Revision>>) -> Result<Compiled<Config>, CompileError> {
        let last_check = self.last_check.clone();
        let wanted = revision.clone();
        let checked = net::blocking(move || last_check.take(wanted.as_deref())).await;
        // A check does not ask the servers behind a zone that forwards.
        let mut config = match checked.filter(|check| check.config.plan.forwards.is_empty()) {
            Some(check) => check.config,
            None => {
                let (config, problems) = load(&self.path, revision.clone()).await;
                if revision.is_none() {
                    log(&problems);
                }
                config.ok_or_else(|| compile_error(&problems, revision.as_deref()))?
            }
        };
        self.admit(&config.settings).map_err(CompileError::NeedsRestart)?;
        Ok(Compiled { outline: std::mem::take(&mut config.outline), plan: config })
    }

    async fn install(&self, config: Config) {
        let summary = summary(&config);
        retained::note_serving(&self.path, config.compile_cache.clone());
        self.roles.lock().await.install(config).await;
        tracing::info!("reloaded: serving {summary}");
    }

    async fn check(&self, call: CheckRevision) -> Result<Checked, CallError> {
        let CheckRevision { revision, queries } = call;
        let path = self.path.clone();
        let last_check = self.last_check.clone();
        let compile =
            move || last_check.take(Some(&revision)).map_or_else(|| CompiledRevision::compile(&path, &revision), Ok);
        let mut check = match net::blocking(compile).await {
            Ok(check) => check,
            Err(faults) => return Ok(Checked { faults, spreads: Vec::new() }),
        };
        let mut spreads = Vec::new();
        if !queries.is_empty() {
            let narrowed = NarrowedPlan::new(check.config.plan, queries);
            let status = self.bus.call(GetSelectedStatus(narrowed.selection())).await?;
            let data_dir = self.settings.data_dir.clone();
            let previewed = net::blocking(move || {
                let now = net::Clock::SYSTEM.now();
                narrowed.preview(Assumptions {
                    data_dir: &data_dir,
                    status: Some(&status),
                    failed_sites: Vec::new(),
                    now,
                })
            });
            let previewed = previewed.await.map_err(CallError::failed)?;
            check.config.plan = previewed.plan;
            spreads = previewed.spreads;
        }
        let faults = check.warnings.clone();
        self.last_check.keep(check);
        Ok(Checked { faults, spreads })
    }
}

fn compile_error(problems: &Problems, revision: Option<&Revision>) -> CompileError {
    let Some(revision) = revision else {
        let first = problems.sorted().into_iter().find(|problem| problem.severity == Severity::Error);
        let first = first.map(ToString::to_string).unwrap_or_default();
        let summary = format!("{}, the first at {first}", count(problems.errors(), "error"));
        return CompileError::Invalid { faults: Vec::new(), summary };
    };
    let faults = revision.faults(problems);
    let summary = faults.iter().find(|fault| fault.is_error).map(ToString::to_string).unwrap_or_default();
    CompileError::Invalid { faults, summary }
}

impl Reloader {
    /// Refuses settings that the running roles cannot go on under.
    fn admit(&self, settings: &Settings) -> Result<(), String> {
        let tables = essential_tables(settings);
        if let Some(table) = essential_tables(&self.settings).into_iter().find(|table| !tables.contains(table)) {
            let path = printable(&self.path.to_string_lossy());
            return Err(format!("[{table}] is gone from {path}; put it back, or restart"));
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
}

/// The node's tables without which its plan would compile to something else.
fn essential_tables(settings: &Settings) -> Vec<&'static str> {
    let tables = [
        settings.authority.is_some().then_some("authority"),
        settings.resolver.is_some().then_some("resolver"),
        settings.edge.is_some().then_some("edge"),
        settings.console.is_some().then_some("console"),
        settings.cluster.is_some().then_some("cluster"),
    ];
    tables.into_iter().flatten().collect()
}
