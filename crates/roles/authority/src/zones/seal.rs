//! Encrypting a zone's private keys for their way through a cluster.

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use data_encoding::BASE64;
use serde_json::Value;

pub struct Seal {
    /// Derived from `key_secret_file`, and absent without one.
    secret: Option<[u8; 32]>,
}

impl Seal {
    pub fn new(secret: Option<[u8; 32]>) -> Self {
        Self { secret }
    }

    /// For a node whose documents never leave its process, and which so needs no `key_secret_file`.
    pub fn random() -> anyhow::Result<Self> {
        let mut secret = [0; 32];
        aws_lc_rs::rand::fill(&mut secret).map_err(|_| anyhow::anyhow!("the system gives no random numbers"))?;
        Ok(Self::new(Some(secret)))
    }

    /// Returns the nonce and the ciphertext, as one string in base64. The document's key is authenticated too, so that
    /// one zone's keys cannot pass for another's.
    pub fn encrypt(&self, document_key: &str, value: &Value) -> Result<Value, String> {
        let mut bytes = value.to_string().into_bytes();
        let nonce = self.cipher()?.seal_in_place_append_tag(Aad::from(document_key), &mut bytes);
        let nonce = nonce.or(Err("its keys cannot be sealed"))?;
        Ok(BASE64.encode(&[&nonce.as_ref()[..], &bytes].concat()).into())
    }

    pub fn decrypt(&self, document_key: &str, sealed: &Value) -> Result<Value, String> {
        let cipher = self.cipher()?;
        let open = || {
            let mut bytes = BASE64.decode(sealed.as_str()?.as_bytes()).ok()?;
            let (nonce, ciphertext) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
            let nonce = Nonce::assume_unique_for_key(*nonce);
            let json = cipher.open_in_place(nonce, Aad::from(document_key), ciphertext).ok()?;
            serde_json::from_slice(json).ok()
        };
        open().ok_or(
            "the cluster's keys for it are sealed with another `key_secret_file`; give every authority the same".into(),
        )
    }

    fn cipher(&self) -> Result<RandomizedNonceKey, String> {
        let cipher = self.secret.and_then(|secret| RandomizedNonceKey::new(&AES_256_GCM, &secret).ok());
        cipher.ok_or("[authority] has no `key_secret_file`; add one, and restart".into())
    }
}
