//! Whether a request to register or remove a server is granted.

use std::time::SystemTime;

use plan::{KeyFault, LiveMembers, Member, Pool, Service};
use protocol::pools::{
    Register, Registered, RegistrationEffect, RegistrationLimit as Limit, RegistrationRefusal as Refusal,
};
use steer::MAX_SERVERS;

use super::{Registration, epoch_of};
use crate::reports::View;
use crate::steering::time::age;

/// The most registered servers in all pools together.
const MAX_REGISTERED: usize = 100_000;
/// Customers register only while all pools together have fewer than this, so that the provider always has room.
const ROOM_FOR_CUSTOMERS: usize = 80_000;
const MAX_OF_ACCOUNT: usize = 2_000;
const MAX_IN_CUSTOMERS_POOL: usize = 200;
/// The most that a server's keys may take as JSON.
const MAX_KEYS_BYTES: usize = 4 << 10;

/// A request that is granted.
pub struct Accepted {
    pub registration: Registration,
    pub reply: Registered,
}

pub fn judge_registration(call: &Register, view: View<'_>) -> Result<Accepted, Refusal> {
    let pool = open_pool(&call.pool, view)?;
    if is_written(pool, &call.server, view) {
        return Err(Refusal::Written);
    }
    let keys = serde_json::Value::Object(call.keys.clone()).to_string();
    if keys.len() > MAX_KEYS_BYTES {
        let message = format!("a server's keys may have {} KiB of JSON", MAX_KEYS_BYTES >> 10);
        return Err(Refusal::Keys(vec![KeyFault { key: None, message }]));
    }
    let member = Member::from_keys(&call.server, &call.keys, view.plan).map_err(Refusal::Keys)?;
    let admitted = pool.admit(&member, view.plan);
    let admitted =
        admitted.and_then(|()| services_of(pool, view).try_for_each(|it| it.admit(&member, pool, view.plan)));
    admitted.map_err(|fault| Refusal::Keys(vec![member.key_fault(fault)]))?;

    let now = age(SystemTime::UNIX_EPOCH, view.now);
    let expires = call.lifetime.map(|lifetime| now.saturating_add(lifetime));
    let registration = Registration {
        keys: keys.into(),
        expires: expires.map(|expires| expires.as_millis() as u64),
        epoch: epoch_of(&pool.name, view.plan),
    };
    let effect = match view.members.registered.find(pool, &call.server, view.plan).map(|old| &old.registration) {
        Some(old) if old.is_same_server(&registration) && old.expires.is_some() == expires.is_some() => {
            RegistrationEffect::Renewed
        }
        Some(_) => RegistrationEffect::Changed,
        None => check_room(call, pool, view).map(|()| RegistrationEffect::Added)?,
    };
    let reply = Registered {
        pool: call.pool.clone(),
        server: call.server.clone(),
        effect,
        target: member.target.to_string(),
        expires: expires.map(|expires| input::time_text(expires.as_secs())),
    };
    Ok(Accepted { registration, reply })
}

/// A registered server can be removed even if a written one has since taken its name.
pub fn judge_removal(pool: &str, server: &str, view: View<'_>) -> Result<(), Refusal> {
    let pool = open_pool(pool, view)?;
    match view.members.registered.find(pool, server, view.plan) {
        Some(_) => Ok(()),
        None if is_written(pool, server, view) => Err(Refusal::Written),
        None if plan::names::is_label(server) => Err(Refusal::NotRegistered),
        None => Err(Refusal::Keys(vec![KeyFault::of_name(server)])),
    }
}

fn open_pool<'a>(name: &str, view: View<'a>) -> Result<&'a Pool, Refusal> {
    let pool = view.plan.pools.get(name).ok_or(Refusal::NoSuchPool)?;
    if pool.register { Ok(pool) } else { Err(Refusal::Closed) }
}

fn services_of<'a>(pool: &Pool, view: View<'a>) -> impl Iterator<Item = &'a Service> + use<'a> {
    view.index.with_pool(&pool.name).map(move |id| &*view.lineups.of(id).service)
}

fn is_written(pool: &Pool, name: &str, view: View<'_>) -> bool {
    let has_it = |service: &Service| service.written_servers().iter().any(|server| server.name == name);
    pool.servers.iter().any(|member| member.name == name) || services_of(pool, view).any(has_it)
}

/// Refuses a new server that a limit, or another pool's server of its name, would keep out.
fn check_room(call: &Register, pool: &Pool, view: View<'_>) -> Result<(), Refusal> {
    let members = view.members;
    let registered = &members.registered;
    if let Some(domains) = &call.customer_domains {
        check_limit(Limit::Pool, registered.count(&pool.name), MAX_IN_CUSTOMERS_POOL)?;
        check_limit(Limit::Account, registered.count_within(domains), MAX_OF_ACCOUNT)?;
        check_limit(Limit::RoomForCustomers, registered.total(), ROOM_FOR_CUSTOMERS)?;
    }
    check_limit(Limit::Pool, registered.count(&pool.name), MAX_SERVERS)?;
    check_limit(Limit::AllPools, registered.total(), MAX_REGISTERED)?;
    for service in services_of(pool, view) {
        let mut other_pools = service.pools.iter().filter(|other| other.name != pool.name);
        if other_pools.any(|other| members.named(other, &call.server, view.plan).next().is_some()) {
            return Err(Refusal::InOtherPool);
        }
        check_limit(Limit::Service, members.most_servers(service), MAX_SERVERS)?;
    }
    Ok(())
}

fn check_limit(limit: Limit, held: usize, most: usize) -> Result<(), Refusal> {
    if held < most { Ok(()) } else { Err(Refusal::Full { limit, most }) }
}
