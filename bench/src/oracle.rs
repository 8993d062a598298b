//! The ranking worked out by DuckDB from `dump`'s rows. The system tests use it too.

use std::process::Command;

/// Reads `dump.csv` and writes `oracle.csv`, with the columns of `rank`. It is for traffic in which every query has its
/// response, every client is IPv4, no lookup is junk, and the only suffix of two labels is `co.uk`.
pub const RANKING: &str = r"
SET enable_progress_bar = false;
CREATE TEMP TABLE cells AS
WITH lookups AS (
    SELECT time[:10] AS day, regexp_replace(destination, '\.\d+$', '') AS net, name,
           array_to_string(string_split(name, '.')[if(name LIKE '%.co.uk', -3, -2):], '.') AS domain
    FROM read_csv('dump.csv', all_varchar = true)
    WHERE response = 'true' AND rcode <> 'NXDOMAIN')
SELECT day, domain, net, count(*) AS hits,
       CASE WHEN name IN (domain, '_.' || domain) THEN 'exact'
            WHEN contains(split_part(name, '.', 1), 'www') THEN 'www' ELSE 'other' END AS counter
FROM lookups GROUP BY ALL;
COPY (
WITH totals AS (
    SELECT day, count(DISTINCT net) AS nets, count(DISTINCT net) FILTER (counter = 'www') AS www,
           count(DISTINCT net) FILTER (counter = 'exact') AS exact, count(DISTINCT net) FILTER (counter = 'other') AS other
    FROM cells GROUP BY day),
daily AS (
    SELECT day, domain, count(DISTINCT net) AS nets, count(*) FILTER (counter = 'www') AS www,
           count(*) FILTER (counter = 'exact') AS exact, count(*) FILTER (counter = 'other') AS other, sum(hits) AS hits
    FROM cells GROUP BY ALL),
means AS (
    SELECT domain, sum(10 * ln(d.nets) / ln(t.nets)) / any_value(days) AS magnitude,
           sum(d.www / greatest(t.www, 1)) / any_value(days) AS www,
           sum(d.exact / greatest(t.exact, 1)) / any_value(days) AS exact,
           sum(d.other / greatest(t.other, 1)) / any_value(days) AS other, sum(hits) AS hits
    FROM daily d JOIN totals t USING (day), (SELECT count(*) AS days FROM totals) GROUP BY domain),
scores AS (SELECT *, (www + 0.5 * exact + 0.2 * other) / 1.7 AS score FROM means)
SELECT row_number() OVER (ORDER BY round(ln(score), 10) DESC, domain) AS rank, domain, score,
       least(100, 1 + floor(100 * ln(score / low) / ln(high / low) + 1e-9))::INT AS bin, magnitude, www, exact, other, hits
FROM scores, (SELECT min(score) AS low, max(score) AS high FROM scores) ORDER BY rank
) TO 'oracle.csv';
";

pub fn duckdb(sql: &str) -> Command {
    let mut command = Command::new("python3");
    command.args(["-c", "import duckdb, sys; duckdb.execute(sys.argv[1])", sql]);
    command
}

/// The first pair of rows that differ by more than their printing does.
pub fn difference(ours: &str, theirs: &str) -> Option<String> {
    let agree = |(ours, theirs): (&str, &str)| match (ours.parse::<f64>(), theirs.parse::<f64>()) {
        (Ok(a), Ok(b)) if ours.contains('.') => (a - b).abs() <= 6e-6 * b,
        _ => ours == theirs,
    };
    let counts = [ours, theirs].map(|rows| rows.lines().count());
    let pair =
        ours.lines().zip(theirs.lines()).find(|(ours, theirs)| !ours.split(',').zip(theirs.split(',')).all(agree));
    pair.map(|(ours, theirs)| format!("{ours} against {theirs}"))
        .or((counts[0] != counts[1]).then(|| format!("{counts:?} rows")))
}
