//! Noticing work that only wakes itself, by rewriting watched files with the same content.

use std::path::PathBuf;

use super::interest::Interests;
use super::poll::PollSnapshot;
use crate::stamp::{FileInfo, Style};

/// What is known of the latest rounds of work in a row during which a watched file was written.
#[derive(Default)]
pub struct SelfTriggerCheck {
    /// The files written in the last round.
    written: Option<Vec<FileInfo>>,
    /// The hashes of all watched files, kept once a round has written exactly what the one before
    /// did.
    everything: Option<PollSnapshot>,
}

impl SelfTriggerCheck {
    /// Whether this round of work, during which `changed` were written, is the third in a row to
    /// leave every file the same.
    pub fn is_looping(&mut self, changed: &[PathBuf], interests: &Interests) -> bool {
        let files = changed.iter().filter(|path| path.is_file());
        let written = Vec::from_iter(files.filter_map(|it| FileInfo::new(it, Style::Hash).ok()));
        // The written files are compared first, so that a user who keeps saving never causes the
        // whole tree to be hashed.
        if self.written.as_ref() != Some(&written) {
            *self = SelfTriggerCheck { written: Some(written), everything: None };
            return false;
        }
        let everything = self.everything.get_or_insert_with(|| PollSnapshot::new(Style::Hash));
        everything.changes(interests).is_some_and(|changes| changes.is_empty())
    }
}
