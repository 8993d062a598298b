//! Usage and prices to the lines of an invoice, in exact decimal arithmetic. Times are seconds since 1970.

mod money;
mod period;

use std::ops::Range;

pub use money::{Amount, Currency};
pub use period::Period;
use rust_decimal::Decimal;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A price that is left out is 0.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Prices {
    pub currency: Currency,
    #[serde(default)]
    pub period: Period,
    /// For each period.
    #[serde(default)]
    pub fee: Amount,
    #[serde(default)]
    pub per_million_queries: Amount,
    /// A gigabyte is 1,000,000,000 bytes.
    #[serde(default)]
    pub per_gigabyte: Amount,
    #[serde(default)]
    pub per_ranking_request: Amount,
    #[serde(default)]
    pub tax_percent: Amount,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Usage {
    pub queries: u64,
    pub bytes: u64,
    pub ranking_requests: u64,
}

/// Figures are decimal text. Each amount is rounded, half up, to the currency's smallest unit; the total is their sum.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Charges {
    pub currency: Currency,
    pub lines: Vec<Line>,
    pub subtotal: String,
    pub tax_percent: String,
    pub tax: String,
    pub total: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Line {
    pub item: String,
    pub quantity: String,
    pub unit: String,
    pub price: String,
    pub amount: String,
}

/// A [`Line`] whose figures are still numbers.
struct Item<'a> {
    name: &'a str,
    quantity: Decimal,
    unit: &'a str,
    price: Amount,
    amount: Decimal,
}

impl Prices {
    /// `span` lies within one period, and pays its share of the fee. Nothing if a figure has more than 28 digits.
    pub fn charges(&self, span: Range<i64>, usage: Usage) -> Option<Charges> {
        let whole = self.period.around(span.start);
        // The difference of two rounded shares, so that the parts of a period add up to its fee.
        let fee_until = |time: i64| {
            self.currency
                .rounded(self.fee.0 * Decimal::from(time - whole.start) / Decimal::from(whole.end - whole.start))
        };
        let share = (Decimal::from(span.end - span.start) / Decimal::from(whole.end - whole.start)).round_dp(6);
        let mut items = vec![Item {
            name: "Service fee",
            quantity: share,
            unit: self.period.name(),
            price: self.fee,
            amount: fee_until(span.end) - fee_until(span.start),
        }];
        for (name, count, places, unit, price) in [
            ("Steered queries", usage.queries, 6, "million", self.per_million_queries),
            ("Delivery", usage.bytes, 9, "GB", self.per_gigabyte),
            ("Ranking access", usage.ranking_requests, 0, "request", self.per_ranking_request),
        ] {
            let exact = i128::from(count).checked_mul(price.0.mantissa())?;
            let amount = Decimal::try_from_i128_with_scale(exact, places + price.0.scale()).ok()?;
            items.push(Item {
                name,
                quantity: Decimal::from_i128_with_scale(count.into(), places),
                unit,
                price,
                amount: self.currency.rounded(amount),
            });
        }
        items.retain(|item| !item.price.0.is_zero());
        let subtotal = items.iter().try_fold(Decimal::ZERO, |sum, item| sum.checked_add(item.amount))?;
        let tax = self.currency.rounded(subtotal.checked_mul(self.tax_percent.0)? / Decimal::ONE_HUNDRED);
        let text = |amount: Decimal| self.currency.text(amount);
        let line = |Item { name, quantity, unit, price, amount }| Line {
            item: name.into(),
            quantity: quantity.normalize().to_string(),
            unit: unit.into(),
            price: text(price.0),
            amount: text(amount),
        };
        Some(Charges {
            currency: self.currency.clone(),
            lines: items.into_iter().map(line).collect(),
            subtotal: text(subtotal),
            tax_percent: self.tax_percent.to_string(),
            tax: text(tax),
            total: text(subtotal.checked_add(tax)?),
        })
    }
}
