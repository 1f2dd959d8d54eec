//! What the linter finds and mends. Nothing here knows of files or of caching.

use std::fmt;

use serde::{Deserialize, Serialize};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    max_line_length: usize,
    trailing_blanks: bool,
}

impl Default for Rules {
    fn default() -> Rules {
        Rules { max_line_length: 100, trailing_blanks: false }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Finding {
    pub line: usize,
    pub problem: Problem,
}

#[derive(Serialize, Deserialize)]
pub enum Problem {
    TooLong(usize),
    TrailingBlanks,
    NoLineEnd,
}

impl Rules {
    pub fn check(&self, text: &[u8]) -> Vec<Finding> {
        let mut findings = Vec::new();
        if is_binary(text) {
            return findings;
        }
        let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
        for ((content, end), line) in lines(text).zip(1..) {
            let length = String::from_utf8_lossy(content).chars().count();
            let problems = [
                (length > self.max_line_length).then_some(Problem::TooLong(length)),
                (self.trimmed(content) != content).then_some(Problem::TrailingBlanks),
                end.is_empty().then_some(Problem::NoLineEnd),
            ];
            findings
                .extend(problems.into_iter().flatten().map(|problem| Finding { line, problem }));
        }
        findings
    }

    /// A missing line end is taken from the line before, so that a file keeps its convention.
    pub fn fix(&self, text: &[u8]) -> Vec<u8> {
        if is_binary(text) {
            return text.to_vec();
        }
        let mut fixed = Vec::with_capacity(text.len() + 2);
        let mut usual_end = &b"\n"[..];
        for (content, end) in lines(text) {
            usual_end = if end.is_empty() { usual_end } else { end };
            fixed.extend([self.trimmed(content), usual_end].into_iter().flatten());
        }
        fixed
    }

    fn trimmed<'a>(&self, content: &'a [u8]) -> &'a [u8] {
        if self.trailing_blanks { content } else { content.trim_ascii_end() }
    }
}

/// UTF-16 counts as binary too, so it is left alone.
fn is_binary(text: &[u8]) -> bool {
    text.contains(&0) || text.starts_with(b"\xff\xfe") || text.starts_with(b"\xfe\xff")
}

/// Each line's content and its end, which is `\n`, `\r\n`, `\r` or nothing.
fn lines(mut text: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || {
        let length = text.iter().position(|byte| b"\r\n".contains(byte)).unwrap_or(text.len());
        let (content, rest) = text.split_at(length);
        let end;
        (end, text) = rest.split_at(if rest.starts_with(b"\r\n") { 2 } else { rest.len().min(1) });
        (!content.is_empty() || !end.is_empty()).then_some((content, end))
    })
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Problem::TooLong(length) => write!(f, "the line has {length} characters"),
            Problem::TrailingBlanks => f.write_str("the line ends in blanks"),
            Problem::NoLineEnd => f.write_str("the last line has no end"),
        }
    }
}
