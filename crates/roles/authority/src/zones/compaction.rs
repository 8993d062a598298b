//! The rule for when a journal is folded into the copy of the whole that it adds to.

/// A journal is due once its changes are larger than the whole, so that writing the whole anew costs no more than the
/// changes did. After a failure it has to grow by a quarter first, so that a full disk is not tried at every change.
pub struct CompactionRule {
    /// Changes that are no larger than this are never due, however small the whole is.
    min_change_bytes: u64,
    /// The size of the changes that the next try waits for. It is zero unless the last one failed.
    next_try_at_bytes: u64,
}

impl CompactionRule {
    pub fn new(min_change_bytes: u64) -> Self {
        Self { min_change_bytes, next_try_at_bytes: 0 }
    }

    pub fn is_due(&self, change_bytes: u64, whole_bytes: u64) -> bool {
        change_bytes > self.min_change_bytes.max(whole_bytes).max(self.next_try_at_bytes)
    }

    pub fn note_failure(&mut self, change_bytes: u64) {
        self.next_try_at_bytes = change_bytes + change_bytes / 4;
    }

    pub fn note_success(&mut self) {
        self.next_try_at_bytes = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_are_due_when_they_outgrow_both_the_whole_and_the_minimum() {
        let rule = CompactionRule::new(100);
        assert!(!rule.is_due(100, 10));
        assert!(rule.is_due(101, 10));
        assert!(!rule.is_due(500, 500));
        assert!(rule.is_due(501, 500));
    }

    #[test]
    fn a_failure_waits_for_a_quarter_more_until_there_is_a_success() {
        let mut rule = CompactionRule::new(100);
        rule.note_failure(400);
        assert!(!rule.is_due(500, 10));
        assert!(rule.is_due(501, 10));
        rule.note_success();
        assert!(rule.is_due(101, 10));
    }
}
