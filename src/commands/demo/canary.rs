//! A new server beside the pool of edges, and the shift that moves a share of one service's answers to it.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bus::Bus;
use input::printable;
use net::http::StatusCode;
use protocol::gradual::{ShiftState, StartShift, percent_text};
use protocol::node::GetSelectedStatus;
use protocol::{CallError, Selection};
use tokio::net::TcpListener;

use crate::output::print;

pub const SERVICE: &str = "app.example.test";
pub const NAME: &str = "canary";
pub const ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 14);

/// The shift that the demo begins with is slow enough to be watched in the console.
const FIRST_PERCENT: f64 = 50.0;
const FIRST_LENGTH: Duration = Duration::from_secs(300);
const TYPED_LENGTH: Duration = Duration::from_secs(20);
/// A line is printed each time that the share passes a multiple of this.
const SHOWN_STEP: f64 = 10.0;
const LOOK_EVERY: Duration = Duration::from_millis(250);

pub struct Canary {
    failed: Arc<AtomicBool>,
}

impl Canary {
    pub async fn start(port: u16) -> std::io::Result<Self> {
        let listener = TcpListener::bind((ADDRESS, port)).await?;
        let failed = Arc::<AtomicBool>::default();
        let canary = Self { failed: failed.clone() };
        let serving = net::http::server::serve_text(listener, move |_, _| {
            std::future::ready(match failed.load(Relaxed) {
                true => (StatusCode::SERVICE_UNAVAILABLE, "the canary has failed\n".to_owned()),
                false => (StatusCode::OK, "ok, from the canary\n".to_owned()),
            })
        });
        tokio::spawn(net::Supervisor::of_process().clone().watch("demo canary", serving));
        Ok(canary)
    }

    pub fn set_failed(&self, failed: bool) {
        self.failed.store(failed, Relaxed);
    }
}

/// Begins a shift that the user has typed, and says what came of that.
pub async fn shift_to(bus: &Bus, share: &str) -> String {
    match protocol::gradual::parse_percent(share) {
        Ok(percent) => match start_shift(bus, percent, TYPED_LENGTH).await {
            Ok(()) => {
                format!("The canary's share moves to {} over {} s.\n", percent_text(percent), TYPED_LENGTH.as_secs())
            }
            Err(error) => printable(&error.to_string()) + "\n",
        },
        Err(why) => format!("That is no share: {why}.\n"),
    }
}

async fn start_shift(bus: &Bus, to_percent: f64, over: Duration) -> Result<(), CallError> {
    bus.call(StartShift { service: SERVICE.into(), server: NAME.into(), to_percent, over }).await.map(drop)
}

/// Begins the first shift, and then tells how each goes on, for as long as the demo runs.
pub async fn watch(bus: &Bus) -> anyhow::Result<()> {
    if let Err(error) = start_shift(bus, FIRST_PERCENT, FIRST_LENGTH).await {
        print(&format!("The first shift cannot begin: {}\n", printable(&error.to_string())))?;
    }
    let mut shown = String::new();
    loop {
        let status = bus.call(GetSelectedStatus(Selection::none())).await?;
        let news = match status.shifts.iter().find(|shift| shift.service == SERVICE && shift.server == NAME) {
            None => "has no shift".into(),
            Some(shift) => match shift.state {
                ShiftState::Reverted => "has failed its checks, so its shift has gone back".into(),
                ShiftState::Holding => format!("is shifted to {} of the answers", percent_text(shift.to_percent)),
                ShiftState::Moving => {
                    let percent = (shift.percent.unwrap_or(0.0) / SHOWN_STEP).round() * SHOWN_STEP;
                    format!(
                        "has about {percent}% of the answers, and is shifting to {}",
                        percent_text(shift.to_percent)
                    )
                }
            },
        };
        if news != shown {
            print(&format!("Simulated clients of {SERVICE}:  the canary {news}\n"))?;
            shown = news;
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}
