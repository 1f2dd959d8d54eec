//! What a scan is asked to do, and stamping one file as far as that is possible without opening it.

use std::io;
use std::path::{Path, PathBuf};

use crate::parallel::OnProgress;
use crate::platform::{self, Cursor, FileKind, OpenDir, Stat};
use crate::stamp::{Epoch, Stamp, Style};

#[derive(Clone, Copy)]
pub struct Scanner<'a> {
    /// The directory that relative paths start from. It is empty for the working directory.
    pub base: &'a Path,
    pub opened_base: Option<&'a OpenDir>,
    pub style: Style,
    /// Which listed symlinks are followed. Below a directory, a symlink to a directory never is.
    pub follow_symlinks: FollowSymlinks,
    /// Whether a later scan will start from this one, so that young files need marking.
    pub has_history: bool,
    /// The present epoch of `base`, if the caller knows it. Otherwise each scan finds it out.
    pub epoch: Option<Epoch>,
    pub on_unreadable: OnUnreadable,
    /// The entries below a listed directory that are not stamped.
    pub leaves_out: Option<LeavesOut<'a>>,
    pub on_progress: Option<&'a OnProgress>,
}

impl<'a> Scanner<'a> {
    pub fn new(base: &'a Path, style: Style) -> Scanner<'a> {
        Scanner {
            base,
            opened_base: None,
            style,
            follow_symlinks: FollowSymlinks::All,
            has_history: true,
            epoch: None,
            on_unreadable: OnUnreadable::Fail,
            leaves_out: None,
            on_progress: None,
        }
    }
}

/// Is given a path, and whether that is a directory. With such a filter every directory is listed
/// each time, since the names from last time may have passed another filter.
pub type LeavesOut<'a> = &'a (dyn Fn(&[u8], bool) -> bool + Sync);

/// What a scan does about a file or directory that it cannot stat, list or read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnUnreadable {
    Fail,
    /// The file gets a stamp that differs from every other, so that it alone pays.
    CountAsChanged,
}

/// Which symlinks are stamped as the file that they lead to. The others are stamped by their
/// target's name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FollowSymlinks {
    All,
    ToFiles,
    Never,
}

/// The stamp of `path`, without a content hash. Only files and directories keep their whole stat.
#[inline(always)]
pub fn stat_file(
    cursor: &mut Cursor,
    path: &[u8],
    next: &[u8],
    style: Style,
    follow_symlinks: FollowSymlinks,
) -> io::Result<Stamp> {
    let stat = cursor.lstat(path, next).or_else(|error| missing(error, &cursor.path_of(path)))?;
    let stamp = match stat.kind {
        FileKind::Symlink => through_symlink(&cursor.path_of(path), follow_symlinks)?,
        _ => Stamp::of_stat(stat),
    };
    Ok(match stamp.stat.kind {
        FileKind::Missing if style == Style::Exists => Stamp::default(),
        _ if style == Style::Exists => Stamp::of_kind(FileKind::File),
        FileKind::File | FileKind::Dir => stamp,
        kind => Stamp { stat: Stat::of_kind(kind), ..stamp },
    })
}

#[cold]
fn missing(error: io::Error, path: &Path) -> io::Result<Stat> {
    let is_missing = platform::is_absent(&error) || platform::is_too_long_to_exist(&error, path);
    if is_missing { Ok(Stat::default()) } else { Err(error) }
}

fn stat_of_target(path: &Path) -> io::Result<Stat> {
    platform::stat(path).or_else(|error| missing(error, path))
}

#[cold]
fn through_symlink(path: &Path, follow_symlinks: FollowSymlinks) -> io::Result<Stamp> {
    let is_no_symlink = |error: &io::Error| error.kind() == io::ErrorKind::InvalidInput;
    let target = match platform::retry(|| path.read_link()) {
        // The symlink was removed or replaced since its `lstat`.
        Err(error) if platform::is_absent(&error) || is_no_symlink(&error) => {
            return Ok(Stamp::of_stat(stat_of_target(path)?));
        }
        target => target?,
    };
    let digest = blake3::hash(platform::as_bytes(&target));
    let may_follow = follow_symlinks != FollowSymlinks::Never;
    let stat = if may_follow { stat_of_target(path)? } else { Stat::default() };
    if follow_symlinks != FollowSymlinks::All && stat.kind != FileKind::File {
        let (symlink_digest, hash) = (shorten(&digest), Some(digest.into()));
        return Ok(Stamp { symlink_digest, hash, ..Stamp::of_kind(FileKind::Symlink) });
    }
    let symlink_digest = digests_from(path, target).last().unwrap_or_default();
    Ok(Stamp { stat, symlink_digest, ..Stamp::default() })
}

/// Whether the symlink at `path` is the one that `stamp` was taken of, or was taken through.
pub fn is_stamped_symlink(path: &Path, stamp: &Stamp) -> bool {
    let is_stamped = |digest| digest == stamp.symlink_digest;
    path.read_link().is_ok_and(|target| digests_from(path, target).any(is_stamped))
}

/// The digest of the chain that starts with the symlink `path`, after each of its symlinks.
fn digests_from(path: &Path, target: PathBuf) -> impl Iterator<Item = u64> {
    let first = (blake3::hash(platform::as_bytes(&target)), path.with_file_name(target));
    let hops = std::iter::successors(Some(first), |(digest, hop)| {
        let target = hop.read_link().ok()?;
        let digest = blake3::keyed_hash(digest.as_bytes(), platform::as_bytes(&target));
        Some((digest, hop.with_file_name(target)))
    });
    hops.take(platform::MAX_HOPS).map(|(digest, _)| shorten(&digest))
}

fn shorten(digest: &blake3::Hash) -> u64 {
    u64::from_le_bytes(digest.as_bytes().as_chunks().0[0]).max(1)
}
