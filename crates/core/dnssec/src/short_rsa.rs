//! RSA signatures by the keys that aws-lc refuses: those of under 1,024 bits, and those with a long exponent.
//!
//! RFC 3110 and RFC 5702 allow keys from 512 bits, and zones still use them. They are weak, but checking them protects
//! a zone better than counting it as unsigned. Only public numbers are used here, so timing gives nothing away.

use aws_lc_rs::digest;
use num_bigint::BigUint;

const MIN_MODULUS_BITS: u64 = 512;
/// These two bound the cost of one check.
const MAX_MODULUS_BITS: u64 = 4096;
const MAX_EXPONENT_BITS: u64 = 64;

/// A hash function, and the DER that stands before its digest in a signature (RFC 8017, section 9.2).
pub struct Hash {
    algorithm: &'static digest::Algorithm,
    prefix: &'static [u8],
}

pub static SHA_1: Hash = Hash {
    algorithm: &digest::SHA1_FOR_LEGACY_USE_ONLY,
    prefix: b"\x30\x21\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x14",
};
pub static SHA_256: Hash = Hash {
    algorithm: &digest::SHA256,
    prefix: b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20",
};
pub static SHA_512: Hash = Hash {
    algorithm: &digest::SHA512,
    prefix: b"\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40",
};

/// Whether the key is one for this module. Neither number has leading zeros.
pub fn is_needed(modulus: &[u8], exponent: &[u8]) -> bool {
    let bits = |number: &[u8]| number.first().map_or(0, |first| 8 * number.len() - first.leading_zeros() as usize);
    bits(modulus) < 1024 || bits(exponent) > 33
}

/// RFC 8017, section 8.2.2. The expected block is built and compared whole, so no padding is ever parsed.
pub fn verify(modulus: &[u8], exponent: &[u8], hash: &Hash, message: &[u8], signature: &[u8]) -> bool {
    let digest = digest::digest(hash.algorithm, message);
    let padding_len = modulus.len().saturating_sub(3 + hash.prefix.len() + digest.as_ref().len());
    if signature.len() != modulus.len() || padding_len < 8 {
        return false;
    }
    let expected = [&[0, 1][..], &vec![0xff; padding_len], &[0], hash.prefix, digest.as_ref()].concat();
    let [modulus, exponent, signature] = [modulus, exponent, signature].map(BigUint::from_bytes_be);
    (MIN_MODULUS_BITS..=MAX_MODULUS_BITS).contains(&modulus.bits())
        && (2..=MAX_EXPONENT_BITS).contains(&exponent.bits())
        && signature < modulus
        && signature.modpow(&exponent, &modulus) == BigUint::from_bytes_be(&expected)
}

#[cfg(test)]
mod tests {
    use data_encoding::BASE64;

    use crate::Key;

    /// An algorithm, a key of 512 or 768 bits, and what `openssl dgst -sign` made of the word "message" with it.
    const SIGNED: [(u8, &str, &str); 2] = [
        (
            5,
            "AwEAAcHk3eSD3THEa53JBNIW63ZZ6NYEk8dBoUD4/bb3rsSlUax57hOwEWCCWvQP5wTESVyV4/jVikLu1jxE2kpOYlk=",
            "HtC4JucyUP02LhzCFcfRBBK2Y/7PbptAQrr2DtgvyG9D0S4aLcrHeF97VWGqnCIgYXKHzGIRP2SLwODTz5RNWQ==",
        ),
        (
            10,
            "AwEAAceEkR+E5u/zGLZkK6iFOir/x5cG9yC7S8ibLJcsgrDJ8iiq8jfSPchiuCE+e6Dwkrh7CNcducwQDCC0Dl1BOXIlZeh0iQbkqq44/iBb\
             3MLdsgsFXWvkOiLeglJcvgpcuw==",
            "aIgem3UrpbNwhIkrSwloBcntwj+qxCPlu+o+x0UGdAo3WnyPuKJMYTwmo/TRBhyulcrijG/Ynsg/j+FDTQ4yBsCxq+Hs0r07b4qGnFv3RAjW\
             VnIBIo4/KgWklrbm5Tfw",
        ),
    ];

    #[test]
    fn a_short_key_verifies_its_own_signature_and_nothing_else() {
        for (algorithm, key, signature) in SIGNED {
            let data = [&[1, 0, 3, algorithm][..], &BASE64.decode(key.as_bytes()).unwrap()].concat();
            let key = Key::parse(&data).unwrap();
            let signature = BASE64.decode(signature.as_bytes()).unwrap();
            assert!(key.has_signed(b"message", &signature));
            assert!(!key.has_signed(b"massage", &signature));
            assert!(!key.has_signed(b"message", &signature[1..]));
            assert!(!key.has_signed(b"message", &vec![0xff; signature.len()]));
            for len in 5..data.len() {
                assert!(!Key::parse(&data[..len]).unwrap().has_signed(b"message", &signature));
            }
        }
    }
}
