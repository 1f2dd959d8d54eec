//! Logged messages as they are stored: with a mark in place of the project's root.
//!
//! Say a linter logs `/home/ann/app/a.c:1: unused`, and Bob's checkout gets that result. He must be
//! shown his own `a.c`.

use crate::store::Root;

/// An invisible separator and a dot. A release that does not know the mark shows a relative path.
const ROOT_MARK: &str = "\u{2063}.";

pub fn to_stored(message: &str, root: &Root) -> String {
    let mut spellings = [&root.given, &root.resolved];
    // One spelling may begin with the other.
    spellings.sort_by_key(|path| std::cmp::Reverse(path.as_os_str().len()));
    let spellings = spellings.into_iter().filter(|path| path.parent().is_some());
    spellings.fold(message.to_owned(), |message, path| mark(&message, &path.to_string_lossy()))
}

pub fn from_stored(message: &str, root: &Root) -> String {
    message.replace(ROOT_MARK, trimmed(&root.given.to_string_lossy()))
}

fn trimmed(path: &str) -> &str {
    path.trim_end_matches(std::path::is_separator)
}

/// With the root `/app`, this leaves `/apple` and `src/app` alone, and marks `-I/app/include`.
fn mark(message: &str, root: &str) -> String {
    let is_in_name = |c: char| c.is_alphanumeric() || "._-".contains(c);
    let (mut marked, mut copied) = (String::new(), 0);
    for (at, root) in message.match_indices(trimmed(root)) {
        let (before, after) = (&message[..at], &message[at + root.len()..]);
        let rest = before.trim_end_matches(is_in_name);
        let word = &before[rest.len()..];
        // A compiler may have switched the terminal's colour just before the path.
        let is_colour = rest.trim_end_matches(|c| "0123456789;".contains(c)).ends_with("\x1b[");
        let starts_path = word.is_empty() || word.starts_with('-') || is_colour;
        if starts_path && !after.trim_start_matches('.').starts_with(is_in_name) {
            marked.extend([&message[copied..at], ROOT_MARK]);
            copied = at + root.len();
        }
    }
    marked + &message[copied..]
}
