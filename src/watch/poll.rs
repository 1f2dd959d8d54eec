//! Finding changes by listing and stamping, where there are no events to go by.

use std::path::{Path, PathBuf};

use super::interest::Interests;
use crate::error::Result;
use crate::platform::{self, FileKind};
use crate::stamp::listing::Listing;
use crate::stamp::{ByteList, FollowSymlinks, Scanner, Snapshot, Style};

/// Lists the directories of interest from `starts` on, a level at a time, and calls `found` for
/// each entry that is not a directory. `before_listing` first gets each level's directories.
pub fn walk(
    interests: &Interests,
    starts: Vec<PathBuf>,
    mut before_listing: impl FnMut(&[PathBuf]) -> Result<()>,
    mut found: impl FnMut(&Path, &[u8], FileKind),
) -> Result<()> {
    let mut level = starts;
    while !level.is_empty() {
        before_listing(&level)?;
        for dir in std::mem::take(&mut level) {
            // A directory that cannot be listed is skipped here, and left for the work to report.
            for (name, kind) in Listing::read(&dir).unwrap_or_default().entries() {
                let path = || dir.join(platform::as_path(name));
                match kind {
                    FileKind::Dir => level.extend(Some(path()).filter(|dir| interests.enters(dir))),
                    FileKind::Symlink => {
                        level.extend(Some(path()).filter(|path| interests.enters_symlink(path)));
                        found(&dir, name, kind);
                    }
                    _ => found(&dir, name, kind),
                }
            }
        }
    }
    Ok(())
}

/// The stamps of all the files of interest, to compare later ones with.
pub struct PollSnapshot {
    style: Style,
    last: Option<Snapshot>,
}

impl PollSnapshot {
    pub fn new(style: Style) -> PollSnapshot {
        PollSnapshot { style, last: None }
    }

    /// The files that changed since the last call. It is `None` on the first call, and if a file
    /// cannot be stamped now or could not be last time.
    pub fn changes(&mut self, interests: &Interests) -> Option<Vec<PathBuf>> {
        interests.reload();
        let (dirs, mut files): (Vec<_>, _) =
            interests.places().into_iter().partition(|place| place.is_dir());
        let found = |dir: &Path, name: &[u8], _| {
            let file = dir.join(platform::as_path(name));
            files.extend(interests.matches(&file).then_some(file));
        };
        walk(interests, dirs, |_| Ok(()), found).ok()?;
        let mut paths: Vec<_> = files.iter().map(|file| platform::slash_bytes(file)).collect();
        paths.sort_unstable();
        paths.dedup();
        let paths: ByteList = paths.iter().collect();

        let scanner = Scanner {
            follow_symlinks: FollowSymlinks::ToFiles,
            ..Scanner::new(Path::new(""), self.style)
        };
        let last = self.last.take();
        let scan = scanner.scan(&paths, last.as_ref());
        let scan = scan.inspect_err(|error| tracing::debug!(%error, "cannot stamp")).ok()?;
        self.last = Some(scan.snapshot);
        let last = last?.listed.paths;
        // A file that was replaced by one of the same size and time is only touched. Where hashes
        // are not compared, that is all the hint there is.
        let edited = match self.style.sees_content() {
            true => scan.changes.iter().map(|(index, _)| *index).collect(),
            false => scan.touched,
        };
        let changed = (scan.added.iter().chain(&edited))
            .map(|&index| paths.get(index))
            .chain(scan.removed.iter().map(|&index| last.get(index)));
        Some(changed.map(|path| platform::as_path(path).to_owned()).collect())
    }

    /// As `changes`, but when a file becomes impossible to stamp, or possible again, it returns
    /// every place. The work then runs once and reports the error, and does not run at every poll.
    pub fn poll(&mut self, interests: &Interests) -> Vec<PathBuf> {
        let was_complete = self.last.is_some();
        match self.changes(interests) {
            None if self.last.is_some() != was_complete => interests.places(),
            changes => changes.unwrap_or_default(),
        }
    }
}
