//! Pools and their members as they are now, and the registration of servers.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use plan::settings::Settings;
use protocol::Selection;
use protocol::node::GetSelectedStatus;
use protocol::pools::{Deregister, PoolStatus, Register, Registered, RegistrationEffect, RegistrationRefusal};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::audit::Description;
use super::common::{Listing, Paging, matches_search};
use crate::caller::{Caller, Permission};
use crate::editing::allowance;
use crate::problem::{Problem, Result};

const LIFETIMES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(365 * 86_400);

#[derive(Deserialize, JsonSchema)]
pub struct PoolSearch {
    /// Only the pools whose names hold this.
    pub q: Option<String>,
    #[serde(flatten)]
    pub paging: Paging,
}

pub fn list(caller: &Caller, PoolSearch { q, paging }: PoolSearch) -> Result<Listing<PoolStatus>> {
    caller.require(Permission::Read)?;
    let status = caller.ask(GetSelectedStatus(Selection::none()))?;
    let seen = status.pools.into_iter().filter(|pool| caller.sees_pool(&pool.pool) && matches_search(&pool.pool, &q));
    Ok(paging.of(seen.map(|pool| as_seen_by(caller, pool))))
}

#[derive(Deserialize, JsonSchema)]
pub struct OnePool {
    pub pool: String,
}

pub fn get(caller: &Caller, OnePool { pool }: OnePool) -> Result<PoolStatus> {
    caller.require(Permission::Read)?;
    if !caller.sees_pool(&pool) {
        return Err(Problem::missing("pool"));
    }
    let pools = BTreeSet::from([pool.clone()]);
    let selection = Selection::Named { services: BTreeSet::new(), targets: BTreeSet::new(), pools };
    let status = caller.ask(GetSelectedStatus(selection))?;
    let found = status.pools.into_iter().find(|listed| listed.pool == pool).ok_or(Problem::missing("pool"))?;
    Ok(as_seen_by(caller, found))
}

/// The provider may use a customer's pool in a service of its own.
fn as_seen_by(caller: &Caller, mut pool: PoolStatus) -> PoolStatus {
    pool.services.retain(|service| caller.sees(service));
    if caller.is_confined() {
        // Customers and deploy tokens are not told of nodes.
        for source in &mut pool.sources {
            source.reading.read_by = None;
            source.reading.own_fault = None;
        }
    }
    pool
}

#[derive(Deserialize, JsonSchema)]
pub struct Registration {
    pub pool: String,
    pub server: String,
    /// How long it stays unless it is registered again, such as `60s`. Without this, it stays until it is removed.
    #[schemars(with = "Option<String>")]
    pub expires: Option<Value>,
    #[serde(flatten)]
    pub keys: ServerKeys,
}

// The compiler reads the values, so that a wrong one gets the error that it would in a written server.
#[derive(Deserialize, Serialize, JsonSchema)]
pub struct ServerKeys {
    /// Its addresses. A single one need not be in a list.
    #[schemars(with = "Option<Vec<String>>")]
    address: Option<Value>,
    /// In place of `address`: a name whose addresses are kept fresh.
    #[schemars(with = "Option<String>")]
    host: Option<Value>,
    /// It is refused, since only a written server can stand for another service.
    #[schemars(with = "Option<String>")]
    service: Option<Value>,
    #[schemars(with = "Option<String>")]
    cname: Option<Value>,
    #[schemars(with = "Option<String>")]
    ns: Option<Value>,
    #[schemars(with = "Option<String>")]
    site: Option<Value>,
    #[schemars(with = "Option<u32>")]
    weight: Option<Value>,
    #[schemars(with = "Option<u32>")]
    tier: Option<Value>,
    /// The clients that it is for, as in the plan.
    clients: Option<Value>,
    /// Its own check or checks, as in the plan. They can name no file.
    check: Option<Value>,
    /// It is refused, since only a written server can have a capacity of its own.
    #[schemars(with = "Option<f64>")]
    capacity: Option<Value>,
}

pub fn register(caller: &Caller, Registration { pool, server, expires, keys }: Registration) -> Result<Registered> {
    caller.require_pool(&pool)?;
    let lifetime = expires.as_ref().map(lifetime).transpose()?;
    let mut keys: Settings = serde_json::to_value(keys).and_then(serde_json::from_value).map_err(Problem::internal)?;
    keys.retain(|_, value| !value.is_null());
    if let Err(violation) = allowance::check_registration(caller, &Value::Object(keys.clone())) {
        let field = Some(violation.key.join("."));
        let problem = if caller.scope.is_some() { Problem::forbidden } else { Problem::invalid };
        return Err(Problem { field, ..problem(violation.message) });
    }
    let customer_domains = caller.account.as_ref().map(|account| account.domains().iter().cloned().collect());
    let registered = caller.ask(Register { pool, server, keys, lifetime, customer_domains })?;
    let registered = registered.map_err(problem_of)?;
    if registered.effect != RegistrationEffect::Renewed {
        caller.app.node.forget_status();
    }
    Ok(registered)
}

fn lifetime(expires: &Value) -> Result<Duration> {
    let lifetime = expires.as_str().and_then(|text| input::parse_duration(text.trim()));
    let wanted = "`expires` must be a duration from 1s to 365d with its unit, such as \"60s\"";
    lifetime.filter(|lifetime| LIFETIMES.contains(lifetime)).ok_or(Problem::field("expires", wanted))
}

#[derive(Clone, Deserialize, Serialize, JsonSchema)]
pub struct PoolServer {
    pub pool: String,
    pub server: String,
}

pub fn deregister(caller: &Caller, named: PoolServer) -> Result<PoolServer> {
    caller.require_pool(&named.pool)?;
    let PoolServer { pool, server } = named.clone();
    caller.ask(Deregister { pool, server })?.map_err(problem_of)?;
    caller.app.node.forget_status();
    Ok(named)
}

fn problem_of(refusal: RegistrationRefusal) -> Problem {
    match refusal {
        RegistrationRefusal::NoSuchPool => Problem::missing("pool"),
        RegistrationRefusal::NotRegistered => Problem::missing("registered server"),
        RegistrationRefusal::Closed | RegistrationRefusal::Full { .. } => Problem::conflict(refusal.to_string()),
        RegistrationRefusal::Written | RegistrationRefusal::InOtherPool => {
            Problem { field: Some("server".into()), ..Problem::conflict(refusal.to_string()) }
        }
        RegistrationRefusal::Keys(ref faults) => Problem {
            field: faults.iter().find_map(|fault| fault.key.clone()),
            ..Problem::invalid(refusal.to_string())
        },
    }
}

/// The audit log's words for a registration. A renewal has none, since a pool may have thousands a minute.
pub fn describe_registration(caller: &Caller, registered: &Registered) -> Result<Description> {
    let Registered { pool, server, target, .. } = registered;
    let verb = match registered.effect {
        RegistrationEffect::Added => "Registered",
        RegistrationEffect::Changed => "Changed the registered",
        RegistrationEffect::Renewed => return Ok(Description::nothing()),
    };
    Ok(Description::of(caller.app.owners()?.of(pool), format!("{verb} server {server} in pool {pool}, at {target}")))
}

pub fn describe_removal(caller: &Caller, PoolServer { pool, server }: &PoolServer) -> Result<Description> {
    Ok(Description::of(caller.app.owners()?.of(pool), format!("Removed server {server} from pool {pool}")))
}
