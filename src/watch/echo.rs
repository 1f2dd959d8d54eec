//! Telling when work only wakes itself, by rewriting watched files as they were.

use std::path::PathBuf;

use super::census::Census;
use super::interest::Interests;
use crate::stamp::{FileInfo, Style};

/// What is known of the rounds in a row during which something changed.
#[derive(Default)]
pub struct Echo {
    /// The files written in the last round.
    written: Option<Vec<FileInfo>>,
    /// Every file, once a round has written just what the one before did.
    everything: Option<Census>,
}

impl Echo {
    /// Takes what changed during a round of work, and tells whether this is the third in a row to
    /// leave every file the same.
    pub fn is_heard_in(&mut self, changed: &[PathBuf], interests: &Interests) -> bool {
        let files = changed.iter().filter(|path| path.is_file());
        let written = Vec::from_iter(files.filter_map(|it| FileInfo::new(it, Style::Hash).ok()));
        // So a user who keeps saving never pays for hashing the whole tree.
        if self.written.as_ref() != Some(&written) {
            *self = Echo { written: Some(written), everything: None };
            return false;
        }
        let everything = self.everything.get_or_insert_with(|| Census::new(Style::Hash));
        everything.changes(interests).is_some_and(|changes| changes.is_empty())
    }
}
