//! How a result is laid out on a server. This is a stored format, which `docs/remote.md` describes.
//!
//! `action.rs` turns a task's key into the server's key. Start with `manifest.rs`, which turns an
//! entry into the server's result and back. A download is planned from the manifest alone, whose
//! entry is checked like any other. The `Tree` from `tree.rs` is there for the server's sake: a
//! download builds it again from the manifest and compares digests, so no tree is ever decoded.

mod action;
mod manifest;
mod tree;

pub use action::{Action, MANIFEST};
pub use manifest::{Manifest, check_limit, check_size};
