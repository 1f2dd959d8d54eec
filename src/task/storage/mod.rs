//! What tasks keep on disk. There are two things, and `docs/internals/format.md` gives the bytes of
//! both.
//!
//! `results/` may be shared between checkouts and machines, and has every run that is still kept.
//! `states/` belongs to one checkout, and has only each task's last run.

mod results;
mod states;

pub use results::{
    BlobBatch, BlobCheck, DiskStore, Entry, ExistingBlobs, Hash, ReadLists, Store, StoreFolder,
    StoredItem, blobs, digest, entry, set_time,
};
pub use states::{
    Ending, Fields, Fingerprint, InputList, LastRun, LazyState, NOTE_USE_INTERVAL, ObservationId,
    StateHeader, States, StoredState, TaskFiles, TaskJournal, TaskState, Topic, UnsavedRun,
    WorkerLock, encode_use, last_use_in,
};
