//! Moving whole results between the store on disk and the server.
//!
//! Start with `download.rs` and `upload.rs`, which each read as the steps for one result. A
//! download blocks its task, while `queue.rs` runs uploads in the background. Both go through the
//! circuit breaker in `breaker.rs`, which turns their faults into warnings and stops using a
//! failing server.

mod breaker;
mod download;
mod queue;
mod upload;

pub use breaker::{Breaker, Direction};
pub use download::download;
pub use queue::UploadQueue;
pub use upload::Upload;
