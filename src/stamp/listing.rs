//! The entries of one directory, in order, less restamp's own files.

use std::io;
use std::path::Path;

use bytes::Bytes;

use crate::platform::{self, FileKind};
use crate::store::{names, tags};

/// Entries in the order of their whole paths: a directory sorts as its name and a slash.
#[derive(Clone, Default)]
pub struct Listing {
    /// For each entry its kind, its name and a zero byte.
    pub packed: Bytes,
    /// Whether restamp's own files were left out. The stat of such a directory changes with every
    /// commit, so it is not worth storing.
    pub holds_ours: bool,
}

impl Listing {
    pub fn read(dir: &Path) -> io::Result<Listing> {
        platform::retry(|| Listing::read_once(dir))
    }

    /// A listing of these entries, which may come in any order.
    pub fn of(mut entries: Vec<(&[u8], FileKind)>) -> Listing {
        entries.sort_by_cached_key(|&(name, kind)| {
            [name, if kind == FileKind::Dir { b"/" } else { b"" }].concat()
        });
        let mut packed = Vec::new();
        entries.into_iter().for_each(|(name, kind)| pack(&mut packed, name, kind));
        Listing { packed: packed.into(), holds_ours: false }
    }

    fn read_once(dir: &Path) -> io::Result<Listing> {
        let mut names = Vec::with_capacity(1024);
        let mut entries = Vec::with_capacity(64);
        let mut holds_ours = false;
        let mut standalone_stores = Vec::new();
        platform::list(dir, |name, kind| {
            let suffix = names::suffix_of(name);
            if suffix == Some(names::STANDALONE_LOCK) {
                standalone_stores.push(name[..name.len() - names::STANDALONE_LOCK.len()].to_vec());
            }
            if suffix.is_some() {
                holds_ours = true;
                return;
            }
            let start = names.len();
            names.extend_from_slice(name);
            if kind == FileKind::Dir {
                names.push(b'/');
            }
            entries.push((start..names.len(), kind));
        })?;
        entries.sort_unstable_by(|(a, _), (b, _)| names[a.clone()].cmp(&names[b.clone()]));

        let mut packed = Vec::with_capacity(names.len() + 2 * entries.len());
        for (range, kind) in entries {
            let name = &names[range.start..range.end - usize::from(kind == FileKind::Dir)];
            // A tag always has a lock file beside it, so a `.gitignore` in any other directory is
            // not read.
            if holds_ours
                && kind == FileKind::File
                && (standalone_stores.iter().any(|store| store == name) || tags::is_ours(dir, name))
            {
                continue;
            }
            pack(&mut packed, name, kind);
        }
        Ok(Listing { packed: packed.into(), holds_ours })
    }

    pub fn entries(&self) -> impl Iterator<Item = (&[u8], FileKind)> {
        let mut rest = &self.packed[..];
        std::iter::from_fn(move || {
            let kind = FileKind::from_byte(*rest.split_off_first()?);
            let name = rest.split_off(..memchr::memchr(0, rest)?)?;
            rest = &rest[1..];
            Some((name, kind))
        })
    }
}

fn pack(packed: &mut Vec<u8>, name: &[u8], kind: FileKind) {
    packed.push(kind as u8);
    packed.extend_from_slice(name);
    packed.push(0);
}
