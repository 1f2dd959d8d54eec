//! Normal paths as bytes, and sorted lists of them.
//!
//! A normal path has `/` between its names, and is relative to the root if it lies below it. The
//! root itself is `.`. Nothing here looks at the disk.

use std::path::PathBuf;

use crate::changes::is_outside_root;
pub use crate::outputs::aliases::folded;
use crate::platform;
use crate::stamp::ByteList;
use crate::stamp::walk::prefix_of;
use crate::store::names;

/// Whether `path` is `dir` or lies below it.
pub fn is_within(path: &[u8], dir: &[u8]) -> bool {
    match path.strip_prefix(dir) {
        Some([] | [b'/', ..]) => true,
        _ => dir == b"." && !platform::is_absolute(path),
    }
}

/// The directories above `path`, outermost first: `a` and `a/b` for `a/b/c`.
pub fn ancestors(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    memchr::memchr_iter(b'/', path).map(|slash| &path[..slash])
}

/// The directory that holds `path`, unless that is the root.
pub fn parent(path: &[u8]) -> Option<&[u8]> {
    ancestors(path).next_back()
}

/// The outermost path in the sorted `list` that is `path` or a directory above it.
pub fn covering<'p>(list: &ByteList, path: &'p [u8]) -> Option<&'p [u8]> {
    ancestors(path).chain([path]).find(|candidate| list.find(candidate).is_some())
}

/// Whether the sorted `list` has `path` or a directory above it.
pub fn covers(list: &ByteList, path: &[u8]) -> bool {
    covering(list, path).is_some()
}

/// The indices of the paths in the sorted `list` that lie below `dir`.
pub fn below<'a>(list: &'a ByteList, dir: &[u8]) -> impl Iterator<Item = usize> + Clone + use<'a> {
    let prefix = prefix_of(dir);
    (list.lower_bound(&prefix)..list.len())
        .take_while(move |&index| list.get(index).starts_with(&prefix))
}

/// Sorts `paths`, and drops duplicates.
pub fn sorted<P: AsRef<[u8]>>(paths: impl IntoIterator<Item = P>) -> ByteList {
    let mut paths = Vec::from_iter(paths);
    paths.sort_unstable_by(|a, b| a.as_ref().cmp(b.as_ref()));
    paths.dedup_by(|a, b| a.as_ref() == b.as_ref());
    ByteList::of(&paths)
}

/// Sorts `paths`, and drops each one that lies below another.
pub fn outermost<P: AsRef<[u8]>>(paths: impl IntoIterator<Item = P>) -> ByteList {
    let paths = sorted(paths);
    if paths.len() < 2 {
        return paths;
    }
    paths.iter().filter(|path| ancestors(path).all(|dir| paths.find(dir).is_none())).collect()
}

/// The paths that only one of two sorted lists has, or that have another value in each. One that
/// lies below another is left out.
pub fn differing<'a, T: PartialEq>(
    old: impl IntoIterator<Item = (&'a [u8], T)>,
    new: impl IntoIterator<Item = (&'a [u8], T)>,
) -> Vec<PathBuf> {
    let mut old = old.into_iter().peekable();
    let mut new = new.into_iter().peekable();
    let mut differing = Vec::new();
    while let Some(path) = [old.peek(), new.peek()].into_iter().flatten().map(|(it, _)| *it).min() {
        let is_here = |(next, _): &(&[u8], T)| *next == path;
        differing.extend((old.next_if(is_here) != new.next_if(is_here)).then_some(path));
    }
    outermost(differing).iter().map(to_path_buf).collect()
}

/// Whether [`folded`] would certainly leave `path` as it is.
pub fn is_folded(path: &[u8]) -> bool {
    path.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase())
}

pub fn to_path_buf(path: &[u8]) -> PathBuf {
    platform::as_path(path).to_owned()
}

/// Why no task may own `path`, as far as its name tells. `None` if the name is acceptable.
pub fn why_never_an_output(path: &[u8], cache_dirs: &[Vec<u8>]) -> Option<&'static str> {
    let names = || path.split(|&byte| byte == b'/');
    Some(match () {
        _ if path == b"." => "it is the project's root",
        _ if path.is_empty() || is_outside_root(path) => "it lies outside the project's root",
        _ if path.contains(&0) || !platform::representable(path) => "no file can have that name",
        _ if names().any(|name| name.eq_ignore_ascii_case(b".git")) => "`.git` is git's own",
        _ if names().any(|name| names::suffix_of(name).is_some()) => "it is restamp's own",
        _ if cache_dirs.iter().any(|dir| is_within(dir, path)) => "it holds the cache",
        _ => return None,
    })
}
