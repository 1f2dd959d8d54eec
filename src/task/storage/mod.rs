//! What tasks keep on disk. There are two things, and `docs/format.md` gives the bytes of both.
//!
//! **Results** may be shared between checkouts and machines. Start at `entry.rs`: an [`Entry`] is
//! one result, and names its files' contents as blobs. `disk_store.rs` keeps entries and blobs in a
//! directory, `blobs.rs` copies the blobs in and out, and `store.rs` is the trait of a remote
//! store.
//!
//! **States** belong to one checkout. Start at `state.rs`: a [`TaskState`] is a task's last run,
//! with its `fingerprint.rs`. `task_files.rs` reads, writes and locks it, `journal.rs` covers the
//! time until it is written, and `state_copies.rs` makes many states quicker to read.

mod blob_check;
pub mod blobs;
mod discovered;
mod disk_store;
pub mod entry;
mod fingerprint;
mod journal;
mod read_lists;
mod state;
mod state_copies;
mod store;
mod task_files;

pub use blob_check::BlobCheck;
pub use discovered::Discovered;
pub use disk_store::{DiskStore, ExistingBlobs, Folder, touch};
pub use entry::Entry;
pub use fingerprint::{Fingerprint, Hash, digest};
pub use journal::Journal;
pub use read_lists::ReadLists;
pub use state::{Ending, LastRun, StateHeader, TaskState};
pub use state_copies::StateCopies;
pub use store::Store;
pub use task_files::TaskFiles;
