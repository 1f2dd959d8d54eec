//! Reading a glob's braces and escapes, to tell which plain paths it names.

use crate::platform;

/// A glob with more alternatives than this is compiled whole, and so matches only files.
const MAX_ALTERNATIVES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    /// A character that stands for itself, be it escaped or not.
    Plain(char),
    Open,
    Comma,
    Close,
    /// A wildcard, or something malformed, which the compiler of globs will report.
    Other,
}

/// Each token of `glob`, with its offset.
fn tokens(glob: &str) -> impl Iterator<Item = (usize, Token)> {
    let mut rest = glob.chars();
    std::iter::from_fn(move || {
        let offset = glob.len() - rest.as_str().len();
        let token = match rest.next()? {
            '\\' => rest.next().map_or(Token::Other, Token::Plain),
            '{' => Token::Open,
            ',' => Token::Comma,
            '}' => Token::Close,
            '*' | '?' => Token::Other,
            '[' => {
                // A class's first member may be `]`. A class of one special character is an escape.
                let first = rest.next();
                if matches!(first, Some('!' | '^')) {
                    rest.next();
                }
                let is_single = rest.as_str().starts_with(']');
                rest.find(|&member| member == ']');
                let escaped = first.filter(|first| is_single && "*?[]{}".contains(*first));
                escaped.map_or(Token::Other, Token::Plain)
            }
            plain => Token::Plain(plain),
        };
        Some((offset, token))
    })
}

/// On Windows, `glob` with `/` for each `\` that separates names, as in `src\*.c`.
///
/// A `\` stays an escape in the pairs `\[id\]` and `\{id\}`, and where it stands between the start
/// of a name and a bracket or `!`. No name there can hold `*`, `?` or `\`, so they need none.
pub fn with_slashes(glob: &str) -> String {
    if !cfg!(windows) {
        return glob.to_owned();
    }
    let glob = platform::without_verbatim(glob.as_ref());
    let glob = glob.to_string_lossy();
    let mut pieces = glob.split('\\');
    let mut slashed = String::from(pieces.next().unwrap_or_default());
    while let Some(piece) = pieces.next() {
        let starts_name = slashed.is_empty() || slashed.ends_with('/');
        let is_closed_by = |closer| {
            !piece.contains(closer) && pieces.clone().any(|later| later.starts_with(closer))
        };
        let is_escape = match piece.chars().next() {
            Some(']' | '}') => true,
            Some('[') => starts_name || is_closed_by(']'),
            Some('{') => starts_name || is_closed_by('}'),
            Some('!') => starts_name,
            _ => false,
        };
        slashed.push(if is_escape { '\\' } else { '/' });
        slashed.push_str(piece);
    }
    slashed
}

/// The one path that `glob` matches, if it has no wildcard and no braces.
pub fn literal(glob: &str) -> Option<String> {
    let character = |(_, token)| match token {
        Token::Plain(plain) => Some(plain),
        Token::Comma => Some(','),
        _ => None,
    };
    tokens(glob).map(character).collect()
}

/// The globs without braces that `glob` stands for: `a.c` and `a.h` for `a.{c,h}`.
pub fn alternatives(glob: &str) -> Vec<String> {
    let mut done = Vec::new();
    let mut waiting = vec![glob.to_owned()];
    while let Some(next) = waiting.pop() {
        match first_group(&next).as_deref() {
            Some(marks @ [open, .., close]) => waiting.extend(marks.windows(2).map(|pair| {
                [&next[..*open], &next[pair[0] + 1..pair[1]], &next[close + 1..]].concat()
            })),
            _ => done.push(next),
        }
        if done.len() + waiting.len() > MAX_ALTERNATIVES {
            return vec![glob.to_owned()];
        }
    }
    done
}

/// The offsets of the first `{`, of its commas and of its `}`.
fn first_group(glob: &str) -> Option<Vec<usize>> {
    let mut marks = Vec::new();
    let mut depth = 0;
    for (offset, token) in tokens(glob).skip_while(|(_, token)| *token != Token::Open) {
        depth += usize::from(token == Token::Open);
        if depth == 1 && matches!(token, Token::Open | Token::Comma | Token::Close) {
            marks.push(offset);
        }
        depth -= usize::from(token == Token::Close);
        if depth == 0 {
            return Some(marks);
        }
    }
    None
}
