//! Random secrets, and passwords.

use argon2::password_hash::phc::PasswordHash;
use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use parking_lot::Mutex;

use crate::problem::{Problem, Result};

const PASSWORD_LENGTH: std::ops::RangeInclusive<usize> = 10..=256;

/// Each hash takes 19 MiB and a core, so they take turns.
static HASHING: Mutex<()> = Mutex::new(());

/// A new secret of 256 random bits, as text that can go in a URL.
pub fn random() -> Result<String> {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes).map_err(Problem::internal)?;
    Ok(data_encoding::BASE64URL_NOPAD.encode(&bytes))
}

/// What is stored of a random secret. It has too many bits to be guessed, so one quick hash will do.
pub fn digest(secret: &str) -> String {
    blake3::hash(secret.as_bytes()).to_string()
}

/// Argon2id, with the costs that OWASP gives first.
pub fn hash_password(field: &str, password: &str) -> Result<String> {
    if !PASSWORD_LENGTH.contains(&password.chars().count()) {
        let (shortest, longest) = PASSWORD_LENGTH.into_inner();
        return Err(Problem::field(field, format!("use {shortest} to {longest} characters")));
    }
    let _one_at_a_time = HASHING.lock();
    Ok(Argon2::default().hash_password(password.as_bytes()).map_err(Problem::internal)?.to_string())
}

/// Checks a password. This takes just as long without a hash, so that the time does not tell who has a login.
pub fn is_password(hash: Option<&str>, password: &str) -> bool {
    let _one_at_a_time = HASHING.lock();
    match hash.and_then(|hash| PasswordHash::new(hash).ok()) {
        Some(hash) => Argon2::default().verify_password(password.as_bytes(), &hash).is_ok(),
        None => {
            std::hint::black_box(Argon2::default().hash_password(password.as_bytes()).is_ok());
            false
        }
    }
}
