//! The calls of the Remote Execution API's cache services.
//!
//! Start with `client.rs`, which has the calls that take one message each way. `stream.rs` has
//! those for blobs of any size. `batch.rs` divides blobs between the two, within the limits that
//! `capabilities.rs` reads from the server. `server.rs` holds what the calls for all results share.

mod batch;
mod capabilities;
mod client;
mod server;
pub mod stream;

pub use batch::{DOWNLOADS, Request, UPLOADS};
pub use capabilities::Capabilities;
pub use client::Client;
pub use server::{Server, random_id};
