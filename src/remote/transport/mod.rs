//! Getting one request to the server and its answer back, or deciding that this will not happen.
//!
//! Start with `connection.rs`. It runs a request from blocking code, retries it on the schedule of
//! `backoff.rs`, and tells a slow server from a dead one. It judges both by progress and not by how
//! long a request takes. `channel.rs` counts that progress, in bytes on the socket and in answers.

mod backoff;
mod channel;
mod connection;

pub use channel::Channel;
pub use connection::Connection;
