//! What tasks keep on disk. There are two things, and `docs/format.md` gives the bytes of both.
//!
//! `results/` may be shared between checkouts and machines, and has every run that is still kept.
//! `states/` belongs to one checkout, and has only each task's last run. Both describe a run's
//! inputs by its `fingerprint.rs`, for those that it declared, and by a trace for the rest.

mod fingerprint;
mod results;
mod states;

pub use fingerprint::{Fingerprint, Hash, digest};
pub use results::{
    BlobCheck, DiskStore, Entry, ExistingBlobs, ReadLists, Store, StoreFolder, blobs, entry, touch,
};
pub use states::{
    Ending, Fields, InputList, LastRun, LazyState, NOTE_USE_INTERVAL, ObservationId, StateHeader,
    States, StoredState, TaskFiles, TaskJournal, TaskState, Topic, UnsavedRun, encode_use,
    last_use_in,
};
