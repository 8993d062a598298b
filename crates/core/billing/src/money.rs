//! Amounts and currencies.

use std::fmt;

use rust_decimal::{Decimal, RoundingStrategy};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MAX_WHOLE_DIGITS: usize = 12;
const MAX_DECIMALS: usize = 8;
/// ISO 4217. All others have two decimals.
const WITHOUT_DECIMALS: &str = "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX VND VUV XAF XOF XPF";
const WITH_THREE: &str = "BHD IQD JOD KWD LYD OMR TND";

/// Decimal text, such as "0.025".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(with = "String", inline)]
pub struct Amount(pub(crate) Decimal);

/// An ISO 4217 code, such as "EUR".
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline)]
pub struct Currency(String);

impl TryFrom<String> for Amount {
    type Error = String;

    /// A comma is refused, since it could be either separator.
    fn try_from(text: String) -> Result<Self, String> {
        let text = text.trim();
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let is_plain = whole.len() <= MAX_WHOLE_DIGITS
            && fraction.len() <= MAX_DECIMALS
            && (whole.to_owned() + fraction).bytes().all(|byte| byte.is_ascii_digit());
        let amount = if is_plain { Decimal::from_str_exact(text).ok() } else { None };
        amount.map(|amount| Self(amount.normalize())).ok_or(format!(
            "write it as in 12.50, with up to {MAX_WHOLE_DIGITS} digits before the point and {MAX_DECIMALS} after"
        ))
    }
}

impl From<u32> for Amount {
    fn from(whole: u32) -> Self {
        Self(whole.into())
    }
}

impl From<Amount> for String {
    fn from(amount: Amount) -> Self {
        amount.to_string()
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl TryFrom<String> for Currency {
    type Error = &'static str;

    fn try_from(code: String) -> Result<Self, Self::Error> {
        let is_code = code.len() == 3 && code.bytes().all(|byte| byte.is_ascii_alphabetic());
        is_code.then(|| Self(code.to_ascii_uppercase())).ok_or("use the currency's three letters, such as EUR")
    }
}

impl fmt::Display for Currency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Currency {
    fn places(&self) -> u32 {
        match &*self.0 {
            code if WITHOUT_DECIMALS.contains(code) => 0,
            code if WITH_THREE.contains(code) => 3,
            _ => 2,
        }
    }

    pub(crate) fn rounded(&self, amount: Decimal) -> Decimal {
        amount.round_dp_with_strategy(self.places(), RoundingStrategy::MidpointAwayFromZero)
    }

    /// With at least the currency's decimals.
    pub(crate) fn text(&self, mut amount: Decimal) -> String {
        amount.rescale(amount.normalize().scale().max(self.places()));
        amount.to_string()
    }
}
