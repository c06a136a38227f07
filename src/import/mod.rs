//! `import`: profiles from IAM Identity Center, and keys from a profile or from aws-vault.

pub mod aws_vault;
mod kept;
pub mod profile;
pub mod sso;
mod sync;
mod template;
