//! `[tsig.NAME]`. It is never part of a revision, so only the nodes that need a secret have it.

use std::sync::Arc;

use input::{Files, Problems, Table, Value};
use transfer::tsig::{Algorithm, Key, Keys};
use wire::Name;

use crate::names;

const MAX_KEYS: usize = 100_000;
/// RFC 8945 asks for as many bytes as the hash has. Keys of 128 bits are common, and safe.
const MIN_SECRET_BYTES: usize = 16;

pub fn read(root: &mut Table, files: &dyn Files, problems: &mut Problems) -> Keys {
    let tables = names::domain_tables(root, "tsig", &["algorithm", "secret_file"], MAX_KEYS, problems);
    tables
        .into_iter()
        .filter_map(|(name, table)| Some((name.clone(), Arc::new(key(name, table, files, problems)?))))
        .collect()
}

fn key(name: Name, mut table: Table, files: &dyn Files, problems: &mut Problems) -> Option<Key> {
    let stated = table.take("algorithm");
    let file = table.take("secret_file");
    if file.is_none() {
        let way = format!("`tsig-keygen {name}` or `openssl rand -base64 32` makes one");
        problems.error(&table.place, format!("key `{name}` has no `secret_file`; {way}"));
    }
    table.finish(&format!("key `{name}`"), problems);
    let stated = stated.and_then(|value| value.choice(&Algorithm::named(), problems));
    let (written, secret) = secret(&file?, files, problems)?;
    let (_, default) = Algorithm::named()[0];
    Some(Key::new(name, stated.or(written).unwrap_or(default), &secret))
}

/// The secret alone, or the statement that BIND's `tsig-keygen` or Knot's `keymgr -t` prints. No error repeats it.
fn secret(value: &Value, files: &dyn Files, problems: &mut Problems) -> Option<(Option<Algorithm>, Vec<u8>)> {
    let text = value.secret(files, problems)?;
    let words: Vec<&str> =
        text.split(|c: char| c.is_whitespace() || "\";:".contains(c)).filter(|word| !word.is_empty()).collect();
    let after = |key: &str| words.windows(2).rfind(|pair| pair[0].eq_ignore_ascii_case(key)).map(|pair| pair[1]);
    let algorithm =
        after("algorithm").map(|word| Algorithm::named().into_iter().find(|(name, _)| name.eq_ignore_ascii_case(word)));
    let bytes = data_encoding::BASE64.decode(after("secret").map_or(words.concat(), String::from).as_bytes());
    let fault = match (algorithm, bytes) {
        (Some(None), _) => "is for an algorithm that is not supported; make a key with hmac-sha256",
        (_, Err(_)) => "must hold one secret in base64, alone or as `tsig-keygen` prints it",
        (_, Ok(bytes)) if bytes.len() < MIN_SECRET_BYTES => "holds a secret of less than 16 bytes; make a longer one",
        (algorithm, Ok(bytes)) => return Some((algorithm.flatten().map(|(_, algorithm)| algorithm), bytes)),
    };
    problems.error(&value.place, format!("the file in `{}` {fault}", value.key));
    None
}
