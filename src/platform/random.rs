use ring::rand::{SecureRandom, SystemRandom};

use crate::model::{Problem, Result};

/// `bytes` bytes from the system's generator, in hexadecimal.
pub fn hex(bytes: usize) -> Result<String> {
    let mut buffer = zeroize::Zeroizing::new(vec![0; bytes]);
    SystemRandom::new().fill(&mut buffer).map_err(|_| {
        Problem::failed("the system gave no random numbers", "check that getrandom is allowed")
    })?;
    Ok(hex::encode(&*buffer))
}
