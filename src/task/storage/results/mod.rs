//! The results of tasks, by their keys.
//!
//! Start at `entry.rs`: an [`Entry`] is one result, and names its files' contents as blobs.
//! `disk_store.rs` keeps entries and blobs in a directory. It has `blobs.rs` copy the blobs in and
//! out, and tell whether one is sound. `store.rs` is the trait of a remote store.
//! A checkout's own store keeps what is small in `packs.rs`, and `batch.rs` decides what that is.
//! For a task that discovers its inputs, `read_lists.rs` is the entry that leads to its results.

mod batch;
pub mod blobs;
mod disk_store;
pub mod entry;
mod packs;
mod read_lists;
mod store;

pub use batch::BlobBatch;
pub use blobs::BlobCheck;
pub use disk_store::{DiskStore, ExistingBlobs, StoreFolder, StoredItem, set_time};
pub use entry::{Entry, Hash, digest};
pub use read_lists::ReadLists;
pub use store::Store;
