//! How far a long pass over files has come.

use std::sync::{Arc, Mutex};

use crate::parallel::threads;

pub type OnProgress = Arc<dyn Fn(Progress) + Send + Sync>;

/// The state of one pass over files, as given to
/// [`CacheDir::on_progress`](crate::CacheDir::on_progress).
///
/// Within a pass the totals are fixed and the counts only grow. The first call has nothing done,
/// and unless the pass fails the last has everything done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    files_done: u64,
    files_total: u64,
    bytes_done: u64,
    bytes_total: u64,
}

impl Progress {
    /// How many files are finished.
    pub fn files_done(&self) -> u64 {
        self.files_done
    }

    /// How many files this pass has to read.
    pub fn files_total(&self) -> u64 {
        self.files_total
    }

    /// How many bytes have been read. The count advances within a large file too.
    pub fn bytes_done(&self) -> u64 {
        self.bytes_done
    }

    /// The sum of the sizes of this pass's files.
    pub fn bytes_total(&self) -> u64 {
        self.bytes_total
    }
}

/// Adds up the progress of several threads, and reports it one call at a time.
pub struct Meter<'a>(Option<(&'a OnProgress, Mutex<Progress>)>);

impl<'a> Meter<'a> {
    /// Starts a pass over files of these sizes. A pass over none reports nothing.
    pub fn start(
        on_progress: Option<&'a OnProgress>,
        sizes: impl ExactSizeIterator<Item = u64>,
    ) -> Meter<'a> {
        let files_total = sizes.len() as u64;
        Meter(on_progress.filter(|_| files_total > 0).map(|on_progress| {
            let bytes_total = sizes.fold(0, u64::saturating_add);
            let start = Progress { files_done: 0, files_total, bytes_done: 0, bytes_total };
            on_progress(start);
            (on_progress, Mutex::new(start))
        }))
    }

    pub fn advance(&self, files: usize, bytes: u64) {
        if let Some((on_progress, progress)) = &self.0 {
            let mut progress = threads::lock(progress);
            progress.files_done += files as u64;
            progress.bytes_done = progress.bytes_done.saturating_add(bytes);
            // The mutex is still held, so that calls never overlap and their counts never go back.
            on_progress(*progress);
        }
    }
}
