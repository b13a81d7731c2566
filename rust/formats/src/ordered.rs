//! A parallel map over a sequential source, with results in the source's order.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

/// Each item is mapped by the thread that produced it, while it is still in that core's cache, and
/// no thread waits for another's result. The first error in order ends the work and is returned.
pub(crate) fn try_for_each<A, B: Send, E: Send>(
    source: impl Iterator<Item = Result<A, E>> + Send,
    map: impl Fn(A) -> Result<B, E> + Sync,
    sink: impl FnMut(B) + Send,
) -> Result<(), E> {
    let source = Mutex::new(source.fuse().enumerate());
    let output = Mutex::new(Output { sink, next: 0, early: BTreeMap::new(), error: None });
    let failed = AtomicBool::new(false);
    let take = || {
        let mut source = source.lock().ok()?;
        let (index, item) = (!failed.load(Ordering::Relaxed)).then(|| source.next())??;
        failed.fetch_or(item.is_err(), Ordering::Relaxed);
        Some((index, item))
    };
    let work = || {
        while let Some((index, item)) = take() {
            let result = item.and_then(&map);
            failed.fetch_or(result.is_err(), Ordering::Relaxed);
            output.lock().unwrap_or_else(PoisonError::into_inner).put(index, result);
        }
    };
    // A thread that is busy with other work joins in when it is free, or not at all.
    rayon::scope(|scope| {
        (1..rayon::current_num_threads()).for_each(|_| scope.spawn(|_| work()));
        work();
    });
    output.into_inner().unwrap_or_else(PoisonError::into_inner).error.map_or(Ok(()), Err)
}

struct Output<S, B, E> {
    sink: S,
    next: usize,
    early: BTreeMap<usize, Result<B, E>>,
    error: Option<E>,
}

impl<S: FnMut(B), B, E> Output<S, B, E> {
    fn put(&mut self, index: usize, result: Result<B, E>) {
        self.early.insert(index, result);
        while let Some(result) = self.early.remove(&self.next) {
            match result {
                Ok(value) => (self.sink)(value),
                Err(error) => return self.error = Some(error),
            }
            self.next += 1;
        }
    }
}
