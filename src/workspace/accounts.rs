//! The names of accounts, as a portal last gave them. They are others' text.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::platform::state::Stored;

#[derive(Default, Serialize, Deserialize)]
pub struct Accounts {
    /// By account id.
    pub names: BTreeMap<String, String>,
}

impl Stored for Accounts {
    const FILE: &str = "accounts.json";
    const HOLDS: &str = "the names of accounts, which `credkeep setup` fetches again";
}
