//! What every result store on the network shares, whatever its protocol.
//!
//! Start with `store.rs`, which queues uploads. Each transfer goes through `breaker.rs`, which turns
//! faults into warnings and leaves a failing server alone, to a protocol's [`Server`]. That makes
//! its requests through `connection.rs`, which retries them and keeps the time limits.

#![allow(unused_imports, reason = "each protocol uses a part of what is exported")]

mod breaker;
mod connection;
pub mod fault;
mod options;
mod server;
mod store;
mod tls;

pub use breaker::Breaker;
pub use connection::{Connection, LivenessProbe, MIN_PROGRESS_BYTES, Traffic};
pub(crate) use options::option_setters;
pub use options::{MAX_WAIT, NetworkOptions, invalid};
pub use server::{CheckWanted, MAX_ENTRY_BYTES, Server, Upload, read_at, read_download};
pub use server::{check_entry_size, check_limit, check_size};
pub use store::NetworkStore;
pub use tls::{Verifier, crypto_provider};
