//! The names of restamp's files. A name alone tells them from a user's.

/// A store's record, unless a transaction has moved it into a group.
pub const RECORD: &str = ".restamp-record";
/// The records that transactions on a directory have committed.
pub const GROUP: &str = ".restamp-group";
pub const MARKS: &str = ".restamp-marks";
pub const JOURNAL: &str = ".restamp-journal";
pub const LOCK: &str = ".restamp-lock";
pub const TEMP: &str = ".restamp-temp";
/// The directory of a [`CacheDir::sub`](crate::store::CacheDir::sub).
pub const SUB: &str = ".restamp-dir";
/// A directory that is restamp's with everything in it.
pub const DATA: &str = ".restamp-data";
/// A directory of files that were moved out of the way, and may be a user's.
pub const TRASH: &str = ".restamp-trash";

// A store that stands alone has suffixes of its own, so that no `CacheDir` clears half of it.
pub const STANDALONE_MARKS: &str = ".restamp-file-marks";
pub const STANDALONE_JOURNAL: &str = ".restamp-file-journal";
pub const STANDALONE_LOCK: &str = ".restamp-file-lock";
pub const STANDALONE_TEMP: &str = ".restamp-file-temp";

const INSIDE: [&str; 9] = [RECORD, GROUP, MARKS, JOURNAL, LOCK, TEMP, SUB, DATA, TRASH];
const ALONE: [&str; 4] = [STANDALONE_MARKS, STANDALONE_JOURNAL, STANDALONE_LOCK, STANDALONE_TEMP];

/// Which of the suffixes above a file name has.
pub fn suffix_of(name: &[u8]) -> Option<&'static str> {
    let extension = &name[name.iter().rposition(|&byte| byte == b'.')?..];
    if !extension.starts_with(b".restamp-") {
        return None;
    }
    INSIDE.into_iter().chain(ALONE).find(|suffix| suffix.as_bytes() == extension)
}

/// The stem of a store's files: the start of `name` in safe characters, then 128 bits of its hash.
/// Two names never share a stem, even where the file system ignores case. No stem is too long, is
/// reserved on Windows or leads out of the directory.
pub fn stem(name: &str) -> String {
    let mut stem = String::with_capacity(96);
    let readable = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' };
    stem.extend(name.chars().take(32).map(readable));
    stem.push_str(if stem.is_empty() { "_-" } else { "-" });
    stem.push_str(&blake3::hash(name.as_bytes()).to_hex()[..32]);
    stem
}
