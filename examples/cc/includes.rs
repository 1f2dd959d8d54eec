//! Seeing a new header that shadows another.

use std::collections::HashSet;
use std::path::Path;

use restamp::task::Context;

/// Looks for each header of `source` where the compiler will, since a depfile does not say where
/// the compiler found nothing. `exists` counts by its answer alone, so an edit to a header behind a
/// false `#if` compiles nothing.
///
/// It knows only `-IDIR`, and does not follow an `#include` whose name comes from a macro.
pub fn look_for_headers(task: &Context, source: &Path, cflags: &[String]) {
    let dirs = cflags.iter().filter_map(|flag| flag.strip_prefix("-I"));
    let dirs = Vec::from_iter(dirs.map(Path::new));
    let mut seen = HashSet::new();
    let mut waiting = vec![source.to_owned()];
    while let Some(file) = waiting.pop() {
        // The depfile lists this file if its content matters, so this read is not tracked.
        let text = std::fs::read(task.path(&file)).unwrap_or_default();
        let text = String::from_utf8_lossy(&text);
        for (name, is_quoted) in text.split(['\n', '\r', '\u{feff}']).filter_map(included) {
            let beside = file.parent().filter(|_| is_quoted);
            let places = beside.into_iter().chain(dirs.iter().copied());
            let found = places.map(|dir| dir.join(name)).find(|place| task.fs().exists(place));
            waiting.extend(found.filter(|found| seen.insert(task.path(found).canonicalize().ok())));
        }
    }
}

/// The name in an `#include` line, and whether it is in quotes.
fn included(line: &str) -> Option<(&str, bool)> {
    let rest = line.trim().strip_prefix('#')?.trim().strip_prefix("include")?.trim();
    let (name, _) = rest.strip_prefix(['"', '<'])?.split_once(['"', '>'])?;
    Some((name, rest.starts_with('"')))
}
