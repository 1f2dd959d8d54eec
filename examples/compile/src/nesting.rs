//! Refusing a source whose brackets nest so deeply that the parser would overflow its stack.

const MAX_DEPTH: usize = 2000;

/// Gives the offset of the first bracket that is too deep, with a message.
pub fn check(text: &str) -> Result<(), (u32, String)> {
    let mut depth = 0usize;
    let mut rest = text.as_bytes();
    while let [first, after @ ..] = rest {
        match first {
            b'(' | b'[' | b'{' if depth == MAX_DEPTH => {
                let message = format!("brackets are nested more than {MAX_DEPTH} deep");
                return Err(((text.len() - rest.len()) as u32, message));
            }
            b'(' | b'[' | b'{' => depth += 1,
            b')' | b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        // Brackets in a string or a comment do not count. A regular expression or a template can be
        // mistaken for code, which at worst makes the count a little off.
        rest = match rest {
            [b'"' | b'\'', ..] => after_string(after, *first),
            [b'/', b'/', comment @ ..] => after_end(comment, b"\n"),
            [b'/', b'*', comment @ ..] => after_end(comment, b"*/"),
            [b'\\', _, escaped @ ..] => escaped,
            _ => after,
        };
    }
    Ok(())
}

fn after_string(mut rest: &[u8], quote: u8) -> &[u8] {
    loop {
        rest = match rest {
            [] => return rest,
            [end, after @ ..] if *end == quote || *end == b'\n' => return after,
            [b'\\', _, after @ ..] | [_, after @ ..] => after,
        };
    }
}

fn after_end<'a>(rest: &'a [u8], end: &[u8]) -> &'a [u8] {
    let found = rest.windows(end.len()).position(|window| window == end);
    found.map_or(&[], |at| &rest[at + end.len()..])
}
