//! Hashes that are the same in every run, on every node and in every release. Stored files depend on that.

/// Mixes `bytes` into `seed`, the same way in every run.
#[inline]
pub fn digest(seed: u64, bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<8>();
    let last = rest.iter().fold(1, |word, byte| word << 8 | u64::from(*byte));
    words.iter().map(|word| u64::from_le_bytes(*word)).chain([last]).fold(seed, |hash, word| mix(hash ^ word))
}

/// Spreads a number's bits, the same way in every run.
#[inline]
pub fn mix(value: u64) -> u64 {
    let fold = |value: u64| {
        let wide = u128::from(value) * 0x9e37_79b9_7f4a_7c15;
        (wide >> 64) as u64 ^ wide as u64
    };
    fold(fold(value ^ 0x5555_5555_5555_5555))
}
