//! Shifts of a share of a service's answers to one server.

use protocol::gradual::{self, ShiftReport, ShiftStatus, StartShift};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{Listing, Paging};
use super::drains::with_node_warnings;
use crate::caller::{Caller, Permission};
use crate::problem::{Problem, Result};

/// The network has room for only so many shifts, and no one customer may take it all.
const MAX_OF_CUSTOMER: usize = 200;

#[derive(Deserialize, JsonSchema)]
pub struct Shift {
    pub service: String,
    pub server: String,
    /// The share of answers that the server is to have, from `0%` to `100%`.
    pub to: String,
    /// How long it takes to get there, such as `30m`. At once, if it is left out.
    pub over: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct CancelShift {
    pub service: String,
    /// All of the service's shifts, if it is left out.
    pub server: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Shifted {
    /// The service's shifts, as they are now.
    pub shifts: Vec<ShiftStatus>,
    pub warnings: Vec<String>,
}

impl Shift {
    pub fn call(&self) -> Result<StartShift> {
        let to_percent = gradual::parse_percent(&self.to).map_err(|why| Problem::field("to", why))?;
        let over = self.over.as_deref().map(gradual::parse_length).transpose();
        let over = over.map_err(|why| Problem::field("over", why))?.unwrap_or_default();
        Ok(StartShift { service: self.service.clone(), server: self.server.clone(), to_percent, over })
    }
}

pub fn list(caller: &Caller, paging: Paging) -> Result<Listing<ShiftStatus>> {
    caller.require(Permission::Read)?;
    let status = caller.app.node.status_without_services()?;
    Ok(paging.of(status.shifts.iter().filter(|shift| caller.sees(&shift.service)).cloned()))
}

pub fn start(caller: &Caller, input: Shift) -> Result<Shifted> {
    caller.require(Permission::Write)?;
    let service = caller.visible_name("service", &input.service)?;
    if let Some(account) = &caller.account {
        let status = caller.app.node.status_without_services()?;
        let is_another = |shift: &&ShiftStatus| shift.service != service || shift.server != input.server;
        if status.shifts.iter().filter(|shift| account.owns(&shift.service)).filter(is_another).count()
            >= MAX_OF_CUSTOMER
        {
            return Err(Problem::invalid(format!("an account may have {MAX_OF_CUSTOMER} shifts; cancel some first")));
        }
    }
    Ok(shifted(caller, caller.ask(StartShift { service, ..input.call()? })?))
}

pub fn cancel(caller: &Caller, CancelShift { service, server }: CancelShift) -> Result<Shifted> {
    caller.require(Permission::Write)?;
    let service = caller.visible_name("service", &service)?;
    Ok(shifted(caller, caller.ask(gradual::CancelShift { service, server })?))
}

fn shifted(caller: &Caller, report: ShiftReport) -> Shifted {
    caller.app.node.forget_status();
    Shifted { shifts: report.shifts, warnings: with_node_warnings(caller, report.warnings, report.node_warnings) }
}
