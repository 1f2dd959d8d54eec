//! The files that keep a cache directory out of backups and out of git.

use std::path::Path;

use super::OpenFile;

/// Each tag's name and content. The content must never change, since it is what tells restamp's
/// tags from a user's files of the same name.
pub const TAGS: [(&str, &str); 2] = [
    (
        "CACHEDIR.TAG",
        "Signature: 8a477f597d28d172789f06886806bc55\n\
         # restamp keeps a cache here. See https://bford.info/cachedir/\n",
    ),
    (".gitignore", "# restamp keeps a cache here.\n*\n"),
];

/// Whether the entry `name` of `dir` is a tag that restamp wrote.
pub fn is_ours(dir: &Path, name: &[u8]) -> bool {
    TAGS.iter().filter(|(tag, _)| tag.as_bytes() == name).any(|(tag, content)| {
        let Ok(Some(file)) = OpenFile::open(&dir.join(tag)) else { return false };
        file.length == content.len() as u64
            && file.read(0, file.length).is_ok_and(|found| found == content)
    })
}
