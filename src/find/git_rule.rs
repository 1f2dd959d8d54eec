//! Rewriting a line of a `.gitignore` so that the `ignore` crate reads it as git does.
//!
//! The two differ in several ways. Git gives braces no meaning and keeps a final tab. In a class it
//! has escapes and names such as `[:digit:]`, and a class never matches a slash. These matter
//! because a file that is wrongly ignored would be a missed change.

use std::str::Chars;

/// The rewritten line, or `None` if the rule can match nothing.
pub fn respell(line: &str) -> Option<String> {
    let mut glob = String::new();
    let mut rest = line.chars();
    let is_over = |rest: &Chars| rest.as_str().trim_start_matches(' ').is_empty();
    while !is_over(&rest) {
        let (character, is_escaped) = next_of(&mut rest)?;
        match character {
            _ if character.is_whitespace() && is_over(&rest) => glob.extend(['{', character, '}']),
            _ if is_escaped || matches!(character, '{' | '}') => glob.extend(['\\', character]),
            '[' => glob.push_str(&class(&mut rest)?),
            '*' if glob.ends_with("**") && !glob.ends_with("\\**") => {}
            _ => glob.push(character),
        }
    }
    // A rule with a slash applies only in its own directory. The slash that `class` adds to a
    // negated class must not have that effect.
    let is_tied = |rule: &str| rule.trim_end_matches(' ').trim_end_matches('/').contains('/');
    if is_tied(&glob) && !is_tied(line) && !line.starts_with('#') {
        glob.insert_str(usize::from(line.starts_with('!')), "**/");
    }
    Some(glob)
}

/// The next character, and whether a backslash came before it.
fn next_of(rest: &mut Chars) -> Option<(char, bool)> {
    match rest.next()? {
        '\\' => Some((rest.next()?, true)),
        character => Some((character, false)),
    }
}

/// Reads a class from just after its `[`, and rewrites it as a plain list of its members.
fn class(rest: &mut Chars) -> Option<String> {
    let is_negated = rest.as_str().starts_with(['!', '^']) && rest.next().is_some();
    let mut members = String::new();
    let mut range_start = None;
    let mut is_first = true;
    loop {
        let (character, is_escaped) = next_of(rest)?;
        let name = rest.as_str().strip_prefix(':').and_then(|after| after.split_once(']'));
        let name = name.and_then(|(name, after)| Some((name.strip_suffix(':')?, after)));
        match (character, is_escaped, range_start.take(), name) {
            (']', false, ..) if !is_first => break,
            ('-', false, Some(start), _) if !rest.as_str().starts_with(']') => {
                let (end, _) = next_of(rest)?;
                members.extend((start..=end).take_while(char::is_ascii));
                members.extend((!end.is_ascii()).then_some(end));
            }
            ('[', false, _, Some((name, after))) => {
                members.extend(('\x01'..='\x7f').filter(named(name)?));
                *rest = after.chars();
            }
            _ => {
                members.push(character);
                range_start = Some(character);
            }
        }
        is_first = false;
    }
    // `]` must come first and `-` last. A zero, which no name has, keeps `!` from coming first.
    let kept = |special: &'static str| if members.contains(special) { special } else { "" };
    let (negation, filler) = if is_negated { ("!", '/') } else { ("", '\0') };
    let plain = members.replace([']', '-', '/'], "");
    Some(format!("[{negation}{}{filler}{plain}{}]", kept("]"), kept("-")))
}

fn named(name: &str) -> Option<fn(&char) -> bool> {
    Some(match name {
        "alnum" => char::is_ascii_alphanumeric,
        "alpha" => char::is_ascii_alphabetic,
        "blank" => |character| matches!(character, ' ' | '\t'),
        "cntrl" => char::is_ascii_control,
        "digit" => char::is_ascii_digit,
        "graph" => char::is_ascii_graphic,
        "lower" => char::is_ascii_lowercase,
        "print" => |character| matches!(character, ' '..='~'),
        "punct" => char::is_ascii_punctuation,
        "space" => |character| matches!(character, ' ' | '\t' | '\n' | '\r'),
        "upper" => char::is_ascii_uppercase,
        "xdigit" => char::is_ascii_hexdigit,
        _ => return None,
    })
}
