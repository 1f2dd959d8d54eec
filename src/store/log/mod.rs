//! Files that grow by appending frames.
//!
//! Start at `file`, the one place where frames are appended, read back after a torn write, and
//! rewritten. Two things stand on it. A [`Journal`] is a list of notes that has one writer. A
//! [`KeyedLog`] holds the [`Maps`] of `maps`, which any number of processes read and update.
//! Most of a map is in a `whole_frame`.

mod file;
mod journal;
mod keyed;
mod maps;
mod whole_frame;

pub use file::FrameLog;
pub use journal::{Journal, JournalPosition};
pub use keyed::{Compaction, KeyedLog, LogLayout, LogUpdate};
pub use maps::{Changes, Map, MapChanges, MapRows, Maps};
