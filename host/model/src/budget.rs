//! The memory that the open batches of one process share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone)]
pub struct Budget(Arc<Ledger>);

struct Ledger {
    bytes: usize,
    held: AtomicUsize,
    holders: AtomicUsize,
}

/// What one batch holds. Dropping it gives that back.
pub struct Share {
    ledger: Arc<Ledger>,
    bytes: usize,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self(Ledger { bytes, held: 0.into(), holders: 0.into() }.into())
    }

    pub fn share(&self) -> Share {
        Share { ledger: self.0.clone(), bytes: 0 }
    }
}

impl Share {
    pub fn set(&mut self, bytes: usize) {
        let (ledger, before) = (&self.ledger, std::mem::replace(&mut self.bytes, bytes));
        ledger.held.fetch_add(bytes.wrapping_sub(before), Relaxed);
        ledger.holders.fetch_add(usize::from(bytes > 0).wrapping_sub((before > 0).into()), Relaxed);
    }

    /// An even part of the budget among the batches that hold any of it.
    pub fn fair_bytes(&self) -> usize {
        self.ledger.bytes / self.ledger.holders.load(Relaxed).max(1)
    }

    /// Whether the batch must be committed now. A small one is not cut short for a large one's sake.
    pub fn is_overdrawn(&self) -> bool {
        self.ledger.held.load(Relaxed) > self.ledger.bytes && self.bytes > self.fair_bytes()
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_large_batch_must_end_and_only_while_the_budget_is_spent() {
        let budget = Budget::new(100);
        let [mut large, mut small] = [(); 2].map(|()| budget.share());
        large.set(90);
        small.set(5);
        assert!(!large.is_overdrawn());
        small.set(20);
        assert_eq!([large.is_overdrawn(), small.is_overdrawn()], [true, false]);
        drop(small);
        assert_eq!((large.is_overdrawn(), large.fair_bytes()), (false, 100));
    }
}
