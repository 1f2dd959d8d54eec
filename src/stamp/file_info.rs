//! A file's stamp as a plain value.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::{ByteList, Scanner, Snapshot, Stamp, Style, walk};
use crate::error::Result;
use crate::platform::{self, FileKind, Time};
use crate::store::record;
use crate::value::{Digest, path_bytes};

/// What a [`Style`] sees of one file, as a value to compare, to store or to use in a key.
///
/// It has no history and no root, which has three effects. It hashes the file each time that it is
/// made. Two ways of writing one path count as different. And under [`Style::LastModified`] it
/// misses an edit that keeps the size and falls in the same tick of the file system's clock. Use
/// [`Style::Hash`] here, or [`diff_inputs`](crate::diff_inputs), which has none of these limits.
///
/// ```
/// use restamp::{FileInfo, Style};
/// # let temp = tempfile::tempdir()?;
/// # let config = temp.path().join("config.toml");
///
/// let before = FileInfo::new(&config, Style::Hash)?;
/// assert!(!before.exists());
/// std::fs::write(&config, "width = 80")?;
/// assert_ne!(FileInfo::new(&config, Style::Hash)?, before);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileInfo {
    #[serde(with = "path_bytes")]
    path: PathBuf,
    seen: Seen,
    /// For a directory, a digest of the name and the `Seen` of everything below it.
    below: Option<Digest>,
}

/// The parts of a stamp that a style looks at. Users' keys contain it, so renaming or reordering a
/// field would change their digests.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Seen {
    style: Style,
    kind: FileKind,
    executable: bool,
    size: u64,
    modified: Option<Time>,
    link: u64,
    hash: Option<Digest>,
}

impl Seen {
    fn new(stamp: Stamp, style: Style) -> Seen {
        let stat = stamp.stat;
        let is_file = stat.kind == FileKind::File;
        let digest = if is_file && style == Style::Sha1 { Digest::sha1 } else { Digest::blake3 };
        Seen {
            style,
            kind: stat.kind,
            executable: stat.is_executable(),
            size: if is_file { stat.size } else { 0 },
            modified: (is_file && style.sees_time()).then_some(stat.mtime),
            link: if style.sees_time() { stamp.symlink_digest } else { 0 },
            hash: stamp.hash.map(digest),
        }
    }
}

impl FileInfo {
    /// Stamps one file, or one directory with all that is below it. A missing file is no error.
    ///
    /// # Errors
    /// If the file cannot be examined, or its style needs its content and it cannot be read.
    pub fn new(path: impl AsRef<Path>, style: Style) -> Result<FileInfo> {
        Ok(FileInfo::all([path], style)?.swap_remove(0))
    }

    /// Stamps many files in parallel. The result is sorted by path and has no path twice, so the
    /// order of `files` plays no part in a key made of it.
    ///
    /// # Errors
    /// As [`FileInfo::new`].
    #[doc(alias = "FilesInfo")]
    pub fn all(files: impl IntoIterator<Item: AsRef<Path>>, style: Style) -> Result<Vec<FileInfo>> {
        let sorted = files.into_iter().map(|path| {
            let tidy: PathBuf = path.as_ref().components().collect();
            (platform::slash_bytes(&tidy).into_owned(), path.as_ref().as_os_str().to_owned())
        });
        let mut sorted: Vec<_> = sorted.collect();
        sorted.sort();
        sorted.dedup_by(|(a, _), (b, _)| a == b);
        let paths: ByteList = sorted.iter().map(|(normal, _)| normal).collect();
        let scanner = Scanner { has_history: false, ..Scanner::new(Path::new(""), style) };
        let snapshot = scanner.scan(&paths, None)?.snapshot;
        let info = |(index, (_, path))| FileInfo {
            path: PathBuf::from(path),
            seen: Seen::new(snapshot.listed.stamp(index), style),
            below: digest_below(&snapshot, index),
        };
        Ok(sorted.into_iter().enumerate().map(info).collect())
    }

    /// The path, as it was given.
    #[doc(alias = "file")]
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether anything is at the path. A symlink that leads nowhere does not count.
    pub fn exists(&self) -> bool {
        self.seen.kind != FileKind::Missing
    }

    /// A plain file's modification time, in the styles `LastModified` and `Full`.
    #[doc(alias = "lastModified")]
    pub fn modified(&self) -> Option<SystemTime> {
        self.seen.modified?.to_system()
    }

    /// The hash in the styles `Hash`, `Full` and `Sha1`: for a plain file what `b3sum` or `sha1sum`
    /// prints, and for a directory a BLAKE3 digest of what the style sees below it.
    #[doc(alias = "hash", alias = "digest")]
    pub fn content_hash(&self) -> Option<Digest> {
        self.seen.hash.or(self.below).filter(|_| self.seen.style.sees_content())
    }
}

fn digest_below(snapshot: &Snapshot, index: usize) -> Option<Digest> {
    let table = snapshot.below(index)?;
    let mut hasher = blake3::Hasher::new();
    let prefix = walk::prefix_of(snapshot.listed.paths.get(index));
    for (normal, stamp) in table.iter() {
        hasher.update(&record::pack(&(&normal[prefix.len()..], Seen::new(stamp, snapshot.style))));
    }
    Some(Digest::blake3(hasher.finalize().into()))
}
