//! A load figure from a page in Prometheus's text format.

use plan::{Http, Metric};
use protocol::Outcome;

use crate::attempt::{Attempt, Verdict};
use crate::http::{Fetched, fetch};

const MAX_PAGE_BYTES: usize = 16 << 20;

/// The figure is the sum of the samples that match.
pub async fn check(attempt: &mut Attempt<'_>, page: &Http, metric: &Metric) -> Verdict {
    let Fetched { body, is_whole } = fetch(attempt, page, &page.path, MAX_PAGE_BYTES).await?;
    if !is_whole {
        return Err(Outcome::Unknown("the page is larger than 16 MiB".into()));
    }
    let text = String::from_utf8_lossy(&body);
    match text.lines().filter_map(|line| sample(line, metric)).reduce(|sum, more| sum + more) {
        Some(sum) if sum.is_finite() => Ok(Some(sum.max(0.0))),
        _ => Err(Outcome::Unknown(format!("the page has no figure for `{}` with those labels", metric.name))),
    }
}

/// The value on `line`, if that is a sample of `metric` with all of its labels.
pub fn sample(line: &str, metric: &Metric) -> Option<f64> {
    let rest =
        line.trim_start().strip_prefix(&metric.name).filter(|rest| rest.starts_with([' ', '\t', '{']))?.trim_start();
    let (labels, rest) = rest.strip_prefix('{').map_or(Some((Vec::new(), rest)), labels)?;
    let has = |(label, value): &(String, String)| labels.iter().any(|(name, given)| name == label && given == value);
    if !metric.labels.iter().all(has) {
        return None;
    }
    rest.split_whitespace().next()?.parse().ok()
}

/// Reads the labels after an opening brace. Returns them, and what follows the closing brace.
fn labels(mut rest: &str) -> Option<(Vec<(&str, String)>, &str)> {
    let mut labels = Vec::new();
    loop {
        rest = rest.trim_start_matches([',', ' ']);
        if let Some(after) = rest.strip_prefix('}') {
            return Some((labels, after));
        }
        let (label, quoted) = rest.split_once('=')?;
        let mut characters = quoted.trim_start().strip_prefix('"')?.chars();
        let mut value = String::new();
        loop {
            match characters.next()? {
                '"' => break,
                '\\' => value.push(characters.next().map(|escaped| if escaped == 'n' { '\n' } else { escaped })?),
                plain => value.push(plain),
            }
        }
        labels.push((label.trim(), value));
        rest = characters.as_str();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_samples_with_the_name_and_labels_match() {
        let metric = Metric { name: "busy".into(), labels: vec![("pool".into(), "a\"}".into())] };
        let lines = [
            r#"busy{x="pool=",pool="a\"}",} 2.5e1 170"#,
            r#"busy{pool="b"} 1"#,
            r#"busy_total{pool="a\"}"} 1"#,
            "busy 1",
            "# busy{",
        ];
        assert_eq!(lines.map(|line| sample(line, &metric)), [Some(25.0), None, None, None, None]);
    }
}
