//! Bounds the calls under way to each place, so that a stuck place delays no other.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::Semaphore;

const AT_ONCE: usize = 16;

#[derive(Default)]
pub struct Gates(RefCell<HashMap<[String; 2], Arc<Semaphore>>>);

impl Gates {
    /// The turn lasts until the result is dropped.
    pub async fn turn(&self, what: &str, place: &str) -> impl Sized + use<> {
        self.turn_among(AT_ONCE, what, place).await
    }

    pub async fn turn_among(&self, most: usize, what: &str, place: &str) -> impl Sized + use<> {
        let gate = {
            let mut gates = self.0.borrow_mut();
            gates.retain(|_, gate| Arc::strong_count(gate) > 1);
            let new = || Arc::new(Semaphore::new(most));
            gates.entry([what.into(), place.into()]).or_insert_with(new).clone()
        };
        gate.acquire_owned().await
    }
}
