//! An error in a source.

use std::fmt;
use std::path::PathBuf;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Diagnostic {
    file: PathBuf,
    line: usize,
    column: usize,
    message: String,
}

/// An error's offset in its source, in bytes, and its message.
pub type Problem = (u32, String);

impl Diagnostic {
    /// Places all the problems of one source in one pass over its `text`.
    pub fn all(file: PathBuf, text: &str, mut problems: Vec<Problem>) -> Vec<Diagnostic> {
        problems.sort();
        problems.dedup();
        let (mut letters, mut line, mut column) = (text.char_indices().peekable(), 1, 1);
        let place = |(offset, message): Problem| {
            while let Some((at, letter)) = letters.next_if(|(at, _)| *at < offset as usize) {
                (line, column) = match letter {
                    '\r' if text[at..].starts_with("\r\n") => (line, column),
                    '\r' | '\n' => (line + 1, 1),
                    _ => (line, column + 1),
                };
            }
            Diagnostic { file: file.clone(), line, column, message }
        };
        problems.into_iter().map(place).collect()
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Diagnostic { file, line, column, message } = self;
        write!(f, "{}:{line}:{column}: error: {message}", file.display())
    }
}
