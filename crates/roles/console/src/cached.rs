//! The last result of some slow work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::problem::Result;

/// Those who want the result while the work is under way wait, and share it.
pub struct Cached<K, V>(Mutex<Option<Entry<K, V>>>);

struct Entry<K, V> {
    key: K,
    made: Instant,
    value: Arc<V>,
}

impl<K, V> Default for Cached<K, V> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<K: PartialEq, V> Cached<K, V> {
    pub fn clear(&self) {
        let _displaced = self.0.lock().take();
    }

    /// It does not wait for work that is under way.
    pub fn clear_if_older(&self, lifetime: Duration) {
        let _displaced = self.0.try_lock().and_then(|mut last| last.take_if(|entry| entry.made.elapsed() >= lifetime));
    }

    pub fn get(&self, key: K, lifetime: Duration, work: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        let mut last = self.0.lock();
        if let Some(entry) = last.as_ref().filter(|entry| entry.key == key && entry.made.elapsed() < lifetime) {
            return Ok(entry.value.clone());
        }
        let value = Arc::new(work()?);
        *last = Some(Entry { key, made: Instant::now(), value: value.clone() });
        Ok(value)
    }
}
