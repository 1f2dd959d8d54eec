//! The formatter itself. It touches only ASCII blanks, so any encoding that extends ASCII survives.

use std::num::NonZeroU8;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    trim_trailing_blanks: bool,
    final_newline: bool,
    indent: Indent,
    tab_width: NonZeroU8,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Indent {
    Keep,
    Spaces,
    Tabs,
}

impl Default for Rules {
    fn default() -> Rules {
        let tab_width = const { NonZeroU8::new(4).unwrap() };
        Rules { trim_trailing_blanks: true, final_newline: true, indent: Indent::Keep, tab_width }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum NotText {
    #[error("UTF-16")]
    Utf16,
    #[error("binary")]
    Binary,
}

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub fn format(bytes: &[u8], rules: &Rules) -> Result<Vec<u8>, NotText> {
    if bytes.starts_with(b"\xff\xfe") || bytes.starts_with(b"\xfe\xff") {
        return Err(NotText::Utf16);
    }
    // The control characters that no text has. A PDF may have none, but it counts its bytes.
    if bytes.iter().any(|byte| matches!(byte, 0..=6 | 16..=25)) || bytes.starts_with(b"%PDF-") {
        return Err(NotText::Binary);
    }
    let text = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes);
    let mut out = bytes[..bytes.len() - text.len()].to_vec();
    let (mut rest, mut last_ending) = (text, &b"\n"[..]);
    while !rest.is_empty() {
        let length = rest.iter().position(|byte| b"\r\n".contains(byte)).unwrap_or(rest.len());
        let (line, after) = rest.split_at(length);
        let ending;
        (ending, rest) =
            after.split_at(if after.starts_with(b"\r\n") { 2 } else { after.len().min(1) });
        let line = format_line(line, rules);
        out.extend_from_slice(&line);
        if !ending.is_empty() {
            last_ending = ending;
        }
        if !ending.is_empty() || (rules.final_newline && !line.is_empty()) {
            out.extend_from_slice(last_ending);
        }
    }
    Ok(out)
}

fn format_line(mut line: &[u8], rules: &Rules) -> Vec<u8> {
    while rules.trim_trailing_blanks
        && let [rest @ .., b' ' | b'\t'] = line
    {
        line = rest;
    }
    let (indent, words) = line.split_at(line.iter().take_while(|b| b" \t".contains(b)).count());
    let tab = usize::from(rules.tab_width.get());
    let advance = |column, byte: &u8| column + if *byte == b'\t' { tab - column % tab } else { 1 };
    let width = indent.iter().fold(0, advance);
    let (tabs, spaces) = match rules.indent {
        Indent::Keep => return line.to_vec(),
        Indent::Spaces => (0, width),
        Indent::Tabs => (width / tab, width % tab),
    };
    [&b"\t".repeat(tabs), &b" ".repeat(spaces), words].concat()
}
