//! The list of files that a child is given: sorted names, each ended by a zero byte.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use restamp::Files;

pub fn finder(tree: &Path) -> Files {
    Files::new(tree).exclude(".git/")
}

pub fn names_below(tree: &Path) -> Vec<PathBuf> {
    let files = finder(tree).find().unwrap();
    files.iter().map(|file| file.strip_prefix(tree).unwrap().to_owned()).collect()
}

pub fn write(file: &Path, names: &[PathBuf]) {
    let mut names: Vec<_> =
        names.iter().map(|name| [name.as_os_str().as_bytes(), b"\0"].concat()).collect();
    names.sort();
    std::fs::write(file, names.concat()).unwrap();
}

pub fn parse(list: &[u8]) -> impl Iterator<Item = &OsStr> {
    let mut start = 0;
    memchr::memchr_iter(0, list)
        .map(move |end| OsStr::from_bytes(&list[std::mem::replace(&mut start, end + 1)..end]))
}
