//! The checked settings of a remote cache.
//!
//! Start with `settings.rs`, which checks what the builder collected. `address.rs` parses the URL,
//! and `tls.rs` decides which certificates to trust. No error here quotes a URL or a header, since
//! either may hold a secret.

mod address;
mod settings;
mod tls;

pub use address::Address;
pub use settings::{MAX_WAIT, Options, Settings};
