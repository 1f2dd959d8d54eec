//! The places in its areas that a task has taken since it last wrote its state.
//!
//! An area is not the task's, so without this list nothing would ever clear what a killed run left
//! there. It is best effort, and needs no checksum: what is found at a listed place and was never
//! recorded goes to the trash.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use super::tree;
use crate::platform::hooks;
use crate::stamp::ByteList;
use crate::store::disk::{self, OpenFile};

/// Each key stands between two zero bytes, so that one cut short spoils no other.
pub struct Journal {
    path: PathBuf,
    file: Option<File>,
}

impl Journal {
    pub fn at(path: PathBuf) -> Journal {
        Journal { path, file: None }
    }

    pub fn read(&self) -> ByteList {
        let source = OpenFile::open(&self.path).ok().flatten();
        let bytes = source.and_then(|source| source.read(0, source.length).ok());
        let pieces = bytes.iter().flat_map(|bytes| bytes.split_inclusive(|&byte| byte == 0));
        let keys = pieces.filter_map(|piece| piece.strip_suffix(b"\0"));
        tree::sorted(keys.filter(|key| !key.is_empty()))
    }

    /// The caller holds the task's lock.
    pub fn add<'k>(&mut self, keys: impl IntoIterator<Item = &'k [u8]>) {
        let bytes: Vec<_> = keys.into_iter().flat_map(|key| [b"\0", key, b"\0"].concat()).collect();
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

    /// For when the state covers all that it lists.
    pub fn discard(&self) {
        if let Err(error) = disk::remove_all(&self.path) {
            tracing::debug!(%error, "a list of outputs stays");
        }
    }
}
