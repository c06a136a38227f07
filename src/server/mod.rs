//! The routes: the credentials endpoint, IMDS and control.

pub mod endpoint;
pub mod http;
pub mod imds;
