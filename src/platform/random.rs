use ring::rand::{SecureRandom, SystemRandom};

use crate::model::{Problem, Result};

fn fill(buffer: &mut [u8]) -> Result<()> {
    SystemRandom::new().fill(buffer).map_err(|_| {
        Problem::failed("the system gave no random numbers", "check that getrandom is allowed")
    })
}

pub fn bytes<const N: usize>() -> Result<[u8; N]> {
    let mut buffer = [0; N];
    fill(&mut buffer).map(|()| buffer)
}

/// `bytes` bytes from the system's generator, in hexadecimal.
pub fn hex(bytes: usize) -> Result<String> {
    let mut buffer = zeroize::Zeroizing::new(vec![0; bytes]);
    fill(&mut buffer).map(|()| hex::encode(&*buffer))
}
