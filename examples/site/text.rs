//! Reading a text with its includes. Nothing here lists what it read: `TrackedFs` sees that.

use std::io;
use std::path::{Path, PathBuf};

use restamp::TrackedFs;

const MAX_DEPTH: usize = 64;

pub fn read_with_includes(file: &Path, fs: &TrackedFs) -> io::Result<String> {
    expand(&mut vec![file.to_owned()], fs)
}

/// The text of the last file in `chain`, where each file includes the next.
fn expand(chain: &mut Vec<PathBuf>, fs: &TrackedFs) -> io::Result<String> {
    let file = chain[chain.len() - 1].clone();
    let mut expanded = String::new();
    for (line, number) in decode(&file, &fs.read(&file)?)?.lines().zip(1..) {
        match line.trim().strip_prefix("{{include") {
            None => expanded.extend([line, "\n"]),
            Some(rest) => {
                let text = include(&file, rest, chain, fs);
                expanded += &text.map_err(|cause| error_at(&file, number, cause))?;
            }
        }
    }
    Ok(expanded)
}

/// `rest` is what follows `{{include` on a line of `file`.
fn include(
    file: &Path,
    rest: &str,
    chain: &mut Vec<PathBuf>,
    fs: &TrackedFs,
) -> io::Result<String> {
    let name = rest.strip_suffix("}}").filter(|name| name.starts_with(char::is_whitespace));
    let Some(name) = name.map(str::trim).filter(|name| !name.is_empty()) else {
        return Err(io::Error::other("expected {{include FILE}}, alone on its line"));
    };
    let included = file.parent().unwrap_or(file).join(name);
    let is_included = |open: &PathBuf| same_file::is_same_file(open, &included).unwrap_or(false);
    if included.is_file() && chain.iter().any(is_included) {
        return Err(io::Error::other(format!("including {name} makes a cycle")));
    }
    if chain.len() > MAX_DEPTH {
        return Err(io::Error::other(format!("includes nest more than {MAX_DEPTH} deep")));
    }
    chain.push(included);
    let text = expand(chain, fs);
    chain.pop();
    text
}

/// UTF-8, or UTF-16 with a byte order mark. Every line ending becomes `\n`.
fn decode(file: &Path, bytes: &[u8]) -> io::Result<String> {
    let from_utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let text = String::from_utf16(&Vec::from_iter(units.iter().copied().map(unit)));
        text.ok().filter(|_| odd.is_empty()).ok_or(1)
    };
    let line_of = |offset: usize| bytes[..offset].split(|&byte| byte == b'\n').count();
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(String::from).map_err(|error| line_of(error.valid_up_to())),
    };
    let text = text.map_err(|line| error_at(file, line, "this is not UTF-8; save it as that"))?;
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.lines().position(|line| line.contains('\0')) {
        Some(index) => Err(error_at(file, index + 1, "a zero byte: is this binary, or UTF-16?")),
        None => Ok(text),
    }
}

fn error_at(file: &Path, line: usize, cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("{}:{line}: {cause}", file.display()))
}
