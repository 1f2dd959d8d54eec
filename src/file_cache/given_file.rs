//! The file that a miss is about: whether it held still during the work, and rewriting it.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::temporaries::Temporaries;
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::outputs::trash::Trash;
use crate::parallel::threads::lock;
use crate::platform;
use crate::stamp::{ByteList, Stamp};
use crate::tracked_fs::reads::{
    Answer, Listings, Observer, ReadLog, RelativeTo, Target, WorkStart,
};
use crate::tracked_fs::writes::OutputWriter;
use crate::tracked_fs::writes::replace::{HardLinks, Replacement};

pub struct GivenFile {
    pub path: Bytes,
    pub observer: Arc<Observer>,
    start: Arc<WorkStart>,
    expected: Mutex<Expected>,
    /// This is `None` if the cache is disabled.
    pub temporaries: Option<Arc<Temporaries>>,
    /// The normal paths by which the work knew the file when it rewrote it.
    pub rewritten_names: Mutex<Vec<Bytes>>,
    /// Copies of saves that the work may overwrite. A needless one goes when this is dropped.
    backups: Mutex<Vec<Trash>>,
}

/// What the work's value is a result for.
#[derive(Clone, Copy)]
pub enum Expected {
    /// The file as the lookup stamped it.
    Stamped(Stamp),
    /// The caller's own bytes, whatever is on disk.
    Buffer(Answer),
    /// The bytes with this hash, which the work wrote.
    Written([u8; 32]),
    /// Whatever another program leaves in the file.
    Announced,
    /// Nothing, since the work may have read other content than was stamped.
    Nothing,
}

impl GivenFile {
    pub fn new(
        path: Bytes,
        expected: Expected,
        observer: &Arc<Observer>,
        start: &Arc<WorkStart>,
    ) -> GivenFile {
        let (observer, start, expected) = (observer.clone(), start.clone(), expected.into());
        let (temporaries, rewritten_names, backups) = Default::default();
        GivenFile { path, observer, start, expected, temporaries, rewritten_names, backups }
    }

    /// A log for the reads of work that begins now.
    pub fn new_read_log(&self) -> ReadLog {
        let stamp = match *lock(&self.expected) {
            Expected::Stamped(stamp) => stamp,
            _ => Stamp::default(),
        };
        let start = self.start.advanced_to_now().into();
        ReadLog::new(&self.observer, &start, RelativeTo::WorkingDirectory)
            .with_source(self.path.clone(), stamp)
    }

    pub fn is_buffer(&self) -> bool {
        matches!(*lock(&self.expected), Expected::Buffer(_))
    }

    /// The content that the work's value is a result for, if the file is still as expected.
    pub fn content(&self) -> Option<Answer> {
        let stamp = || self.observer.files.scan(&ByteList::of(&[&self.path]), None).listed.stamp(0);
        let identity = |stamp: &Stamp| (stamp.stat, stamp.symlink_digest, stamp.hash);
        let expected = *lock(&self.expected);
        let now = match expected {
            Expected::Stamped(before) if self.observer.files.has_stat(&self.path, &before) => {
                Some(before)
            }
            Expected::Stamped(before) => {
                Some(stamp()).filter(|it| identity(it) == identity(&before))
            }
            Expected::Buffer(content) => return Some(content),
            Expected::Written(hash) => Some(stamp()).filter(|it| it.hash == Some(hash)),
            Expected::Announced => Some(stamp()),
            Expected::Nothing => None,
        };
        now.map(|stamp| Answer::of_stamp(&stamp))
    }

    /// Lets `write` change the file, which is `then` expected unless someone else has written it.
    fn rewrite(
        &self,
        (target, reads): (&Target, &ReadLog),
        then: Expected,
        write: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let names = reads.names_of(target);
        if target.normal != self.path && !names.contains(&self.path) {
            let cause = "work in a FileCache may write only the file that it was given. For other \
                         outputs, use PerFile::run_tracked";
            return Err(Error::at(ErrorKind::Misuse, "write", target.given, cause));
        }
        lock(&self.rewritten_names).extend(names.into_iter().chain([self.path.clone()]));
        let held_still = self.content().is_some();
        let normalizer = &self.observer.normalizer;
        // A disabled cache has no stamp to compare with, and no trash.
        if !held_still
            && normalizer.cache().is_some()
            && let Ok(file) = platform::canonical(&target.absolute)
        {
            let mut trash = Trash::new(normalizer.base(), normalizer.trash_parent());
            trash.back_up(&normalizer.normalize(&file)?)?;
            lock(&self.backups).push(trash);
        }
        self.start.before_write(&target.absolute, Listings::Small);
        let written = write();
        *lock(&self.expected) =
            if held_still && written.is_ok() { then } else { Expected::Nothing };
        written
    }
}

impl OutputWriter for GivenFile {
    fn write(&self, target: &Target, contents: &[u8], reads: &ReadLog) -> Result<()> {
        self.rewrite((target, reads), Expected::Written(blake3::hash(contents).into()), || {
            let Some(new) = Replacement::plan(&target.absolute, contents) else { return Ok(()) };
            let _noted = self.temporaries.as_ref().and_then(|it| it.note(&new.temp));
            new.write(contents, HardLinks::Keep).cannot("write", target.given)
        })
    }

    fn announce(&self, target: &Target, reads: &ReadLog) -> Result<PathBuf> {
        self.rewrite((target, reads), Expected::Announced, || Ok(()))?;
        Ok(target.given.to_owned())
    }
}
