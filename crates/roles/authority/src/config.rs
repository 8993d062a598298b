//! `[authority]`.

use std::time::Duration;

use data_encoding::HEXLOWER_PERMISSIVE;
use flood::Secret;
use input::{Files, Problems, Table, Value};
use ipnet::IpNet;

const MAX_RATE: u32 = 1_000_000;
const MAX_SLIP: u32 = 100;
/// As in BIND and NSD: a real client soon gets through, and a victim gets half of the packets.
const DEFAULT_SLIP: u32 = 2;
/// While a secret is changed, the old and the new are both accepted.
const MAX_SECRETS: usize = 2;
/// This outlasts the restart of a resolver, and ends before a deleted load balancer's addresses have long been another's.
const DEFAULT_HOST_GRACE: Duration = Duration::from_secs(600);
const MAX_HOST_GRACE: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone, PartialEq, Eq)]
pub struct Config {
    pub listeners: listen::Config,
    pub(crate) rate: Option<u32>,
    pub(crate) slip: u32,
    pub(crate) exempt: Vec<IpNet>,
    pub zones: crate::zones::Config,
    pub(crate) cookie_secrets: Vec<Secret>,
    /// How long a `host` that does not resolve keeps its last addresses.
    pub(crate) host_grace: Duration,
}

impl Config {
    pub fn read(mut table: Table, files: &dyn Files, problems: &mut Problems) -> Self {
        let listeners = listen::Config::read(&mut table, ([127, 0, 0, 1], 5300).into(), problems);
        let rate = table.take("rate_limit");
        let slip = table.take("rate_slip");
        let exempt = table.take("rate_exempt");
        let secret = table.take("cookie_secret_file");
        if rate.is_none() {
            for value in slip.iter().chain(&exempt) {
                problems.warn(&value.place, format!("`{}` does nothing without `rate_limit`", value.key));
            }
        }
        let exempt = exempt.into_iter().flat_map(Value::into_list);
        let config = Self {
            listeners,
            rate: rate.and_then(|value| value.integer(1..=MAX_RATE, problems)),
            slip: slip.and_then(|value| value.integer(0..=MAX_SLIP, problems)).unwrap_or(DEFAULT_SLIP),
            exempt: exempt.filter_map(|value| plan::network(&value, problems)).collect(),
            zones: crate::zones::Config::read(&mut table, files, problems),
            cookie_secrets: secret.and_then(|value| secrets(&value, files, problems)).unwrap_or_default(),
            host_grace: table
                .take("host_grace")
                .and_then(|value| value.duration(Duration::ZERO..=MAX_HOST_GRACE, problems))
                .unwrap_or(DEFAULT_HOST_GRACE),
        };
        table.finish("[authority]", problems);
        config
    }
}

fn secrets(value: &Value, files: &dyn Files, problems: &mut Problems) -> Option<Vec<Secret>> {
    let parse = |word: &str| HEXLOWER_PERMISSIVE.decode(word.as_bytes()).ok()?.try_into().ok();
    let secrets: Option<Vec<Secret>> = value.secret(files, problems)?.split_whitespace().map(parse).collect();
    let secrets = secrets.filter(|secrets| (1..=MAX_SECRETS).contains(&secrets.len()));
    if secrets.is_none() {
        let wanted = "must hold one or two lines of 32 hexadecimal digits; `openssl rand -hex 16` makes one";
        problems.error(&value.place, format!("the file in `{}` {wanted}", value.key));
    }
    secrets
}
