//! The outputs that a task has named in its areas since it last saved its state.
//!
//! An area is never cleared as a whole, so without this list the files of a killed run would stay
//! there for ever. The list needs no checksum, and a write to it may fail, since being listed
//! never gets a file deleted. A listed file that no run recorded is moved to the trash.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use crate::platform::hooks;
use crate::stamp::ByteList;
use crate::store::disk::{self, OpenFile};
use crate::task::paths;

/// Each path stands between two zero bytes, so that one cut short by a kill damages no other.
pub struct Journal {
    path: PathBuf,
    file: Option<File>,
}

impl Journal {
    pub fn at(path: PathBuf) -> Journal {
        Journal { path, file: None }
    }

    pub fn read(&self) -> ByteList {
        let file = OpenFile::open(&self.path).ok().flatten();
        let bytes = file.and_then(|file| file.read(0, file.length).ok());
        let pieces = bytes.iter().flat_map(|bytes| bytes.split_inclusive(|&byte| byte == 0));
        let listed = pieces.filter_map(|piece| piece.strip_suffix(b"\0"));
        paths::sorted(listed.filter(|path| !path.is_empty()))
    }

    /// The caller holds the task's lock.
    pub fn add<'p>(&mut self, outputs: impl IntoIterator<Item = &'p [u8]>) {
        let bytes: Vec<_> =
            outputs.into_iter().flat_map(|path| [b"\0", path, b"\0"].concat()).collect();
        if !bytes.is_empty()
            && let Err(error) = self.append(&bytes)
        {
            tracing::debug!(%error, path = %self.path.display(), "an output is not noted");
        }
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        hooks::step("write", &self.path)?;
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(File::options().append(true).create(true).open(&self.path)?),
        };
        file.write_all(bytes)
    }

    /// Deletes the journal. The caller has saved a state that records every path in it.
    pub fn discard(&self) {
        if let Err(error) = disk::remove_all(&self.path) {
            tracing::debug!(%error, "a list of outputs stays");
        }
    }
}
