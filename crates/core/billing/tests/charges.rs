use billing::{Amount, Period, Prices, Usage};

const DAY: i64 = 86_400;
/// 2028-02-01, a Tuesday in a leap year.
const FEBRUARY: i64 = 1_832_976_000;

fn prices(currency: &str, [fee, queries, bytes, ranking, tax]: [&str; 5]) -> Prices {
    let [fee, per_million_queries, per_gigabyte, per_ranking_request, tax_percent] =
        [fee, queries, bytes, ranking, tax].map(|text| text.to_owned().try_into().unwrap());
    let currency = currency.to_owned().try_into().unwrap();
    Prices { currency, period: Period::Month, fee, per_million_queries, per_gigabyte, per_ranking_request, tax_percent }
}

#[test]
fn periods_follow_the_calendar() {
    let time = FEBRUARY + 10 * DAY + 5;
    assert_eq!(Period::Month.around(time), FEBRUARY..FEBRUARY + 29 * DAY);
    assert_eq!(Period::Week.around(time), FEBRUARY + 6 * DAY..FEBRUARY + 13 * DAY);
    assert_eq!(Period::Day.around(time), time - 5..time - 5 + DAY);
}

#[test]
fn amounts_are_exact_where_floats_are_not() {
    let usage = Usage { queries: 1_005_000, bytes: 123_456_789_012_345, ranking_requests: 3 };
    let charges =
        prices("eur", ["49", "1", "0.0085", "0.1", "19"]).charges(Period::Month.around(FEBRUARY), usage).unwrap();
    let lines: Vec<_> = charges.lines.iter().map(|line| [&*line.quantity, &line.price, &line.amount]).collect();
    assert_eq!(
        lines,
        [
            ["1", "49.00", "49.00"],
            ["1.005", "1.00", "1.01"],
            ["123456.789012345", "0.0085", "1049.38"],
            ["3", "0.10", "0.30"]
        ]
    );
    assert_eq!([charges.subtotal, charges.tax, charges.total], ["1099.69", "208.94", "1308.63"]);
}

#[test]
fn the_parts_of_a_period_add_up_to_its_fee() {
    for (currency, fee, units) in [("EUR", "10", 1000), ("JPY", "1000", 1000), ("KWD", "0.1", 100)] {
        let of_day = |day: i64| {
            let span = FEBRUARY + day * DAY..FEBRUARY + (day + 1) * DAY;
            prices(currency, [fee, "0", "0", "0", "0"]).charges(span, Usage::default()).unwrap().total
        };
        assert_eq!((0..29).map(|day| of_day(day).replace('.', "").parse::<u32>().unwrap()).sum::<u32>(), units);
    }
}

#[test]
fn what_is_not_plainly_an_amount_is_refused_and_so_is_an_overflow() {
    for text in ["", ".", "-1", "1,50", "1e3", "1_000", "0.123456789", "1234567890123", "€1"] {
        assert!(Amount::try_from(text.to_owned()).is_err(), "{text}");
    }
    let usage = Usage { ranking_requests: u64::MAX, ..Usage::default() };
    assert_eq!(prices("EUR", ["999999999999.99999999"; 5]).charges(FEBRUARY..FEBRUARY + 1, usage), None);
}
