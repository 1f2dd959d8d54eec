//! Seeing what a depfile leaves out: a new header that shadows another, and a precompiled one.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use restamp::task::Context;

use super::toolchain::Toolchain;

/// Looks for each header of `source` where the compiler will, since a depfile does not say where
/// the compiler found nothing. `exists` counts by its answer alone, so an edit to a header behind a
/// false `#if` compiles nothing. It does not follow an `#include` whose name comes from a macro.
///
/// Tells whether any of those files has a directive that makes the assembler read a file.
pub fn look_for_headers(
    task: &Context,
    source: &Path,
    cflags: &[String],
    tools: &Toolchain,
) -> bool {
    // The depfile lists a file if its content matters, so this read is not tracked.
    let read = |file: &Path| std::fs::read(task.path(file)).unwrap_or_default();
    // `-include` acts as a line of a file in the working directory.
    let forced = cflags.windows(2).filter(|pair| pair[0] == "-include");
    let forced = String::from_iter(forced.map(|pair| format!("#include \"{}\"\n", pair[1])));
    let mut waiting =
        vec![(source.to_owned(), read(source), true), ("-".into(), forced.into(), true)];
    let (mut seen, mut embeds) = (HashSet::new(), false);
    while let Some((file, text, is_outermost)) = waiting.pop() {
        let text = String::from_utf8_lossy(&text);
        embeds |= text.contains(".incbin") || text.contains(".include");
        let lines = text.split(['\n', '\r', '\u{feff}']);
        for (index, (name, is_quoted)) in lines.filter_map(included).enumerate() {
            let beside = file.parent().filter(|_| is_quoted).into_iter();
            let dirs = tools.include_dirs.iter().filter(|(_, for_quotes)| is_quoted || !for_quotes);
            for place in beside.chain(dirs.map(|(dir, _)| &**dir)).map(|dir| dir.join(name)) {
                // gcc takes a precompiled header only before any code, so mostly as the first.
                let compiled = PathBuf::from(format!("{}.gch", place.display()));
                let may_count = is_outermost && (index == 0 || task.path(&compiled).exists());
                if may_count && task.fs().exists(&compiled) {
                    task.fs().input(compiled);
                }
                if task.fs().exists(&place) {
                    if seen.insert(task.path(&place).canonicalize().ok()) {
                        waiting.push((place.clone(), read(&place), false));
                    }
                    break;
                }
            }
        }
    }
    embeds
}

/// The name in an `#include` line, and whether it is in quotes.
fn included(line: &str) -> Option<(&str, bool)> {
    let rest = line.trim().strip_prefix('#')?.trim().strip_prefix("include")?.trim();
    let (name, _) = rest.strip_prefix(['"', '<'])?.split_once(['"', '>'])?;
    Some((name, rest.starts_with('"')))
}
