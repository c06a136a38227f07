//! Several calls or programs at a time.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;

/// Does `work` for each item, on up to `jobs` threads. `ended` gets each result as it comes, on this thread.
pub fn for_each<I: Sync, T: Send>(
    items: &[I],
    jobs: usize,
    work: impl Fn(&I) -> T + Sync,
    mut ended: impl FnMut(&I, T),
) {
    let (next, (sender, receiver)) = (AtomicUsize::new(0), mpsc::channel());
    std::thread::scope(|scope| {
        for sender in vec![sender; jobs.min(items.len())] {
            let (next, work) = (&next, &work);
            scope.spawn(move || {
                while let Some(item) = items.get(next.fetch_add(1, Ordering::Relaxed)) {
                    let _ = sender.send((item, work(item)));
                }
            });
        }
        receiver.into_iter().for_each(|(item, result)| ended(item, result));
    });
}
