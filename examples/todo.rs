//! Lists the TODO comments below a directory, and reads only the files that changed.
//!
//! ```sh
//! cargo run --release --example todo -- src --cache target/todo
//! ```

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use indicatif::{ProgressBar, ProgressFinish};
use restamp::{CacheDir, Files, PerFile};
use serde::{Deserialize, Serialize};

/// A word counts when one of these comes before it on its line.
const COMMENT_OPENERS: [&str; 6] = ["//", "/*", "#", "--", ";", "%"];
/// A file is binary if there is a zero byte among its first so many.
const SNIFFED_BYTES: u64 = 8 << 10;
const LONGEST_TEXT: usize = 200;

/// Lists TODO comments as FILE:LINE: TEXT. Exits with 2 on an error.
#[derive(Parser)]
struct Args {
    /// The directory to look in. Binary files and what git would ignore are left out.
    dir: PathBuf,
    /// Looks at these files alone, as a pre-commit hook would, and keeps what is known of the rest.
    files: Vec<PathBuf>,
    /// The word to look for. May be given again.
    #[arg(long, default_value = "TODO", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    word: Vec<String>,
    /// Where to keep the findings [default: DIR/.cache/todo]
    #[arg(long, value_name = "DIR")]
    cache: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
struct Todo {
    line: u64,
    text: String,
}

fn main() -> ExitCode {
    match run(Args::parse()) {
        Ok(0) => return ExitCode::SUCCESS,
        Ok(_failed) => {}
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        Err(error) => eprintln!("todo: {error}"),
    }
    ExitCode::from(2)
}

/// Gives the number of files that could not be searched.
fn run(args: Args) -> io::Result<usize> {
    let cache_dir = args.cache.as_ref().map_or(Ok(".cache/todo".into()), std::path::absolute)?;
    let cache = CacheDir::new(&args.dir, cache_dir)?;
    let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    let search = |file: &Path| todos_in(file, &args.word);
    let tracker = PerFile::new(&cache.store("findings"))
        .key((env!("CARGO_PKG_VERSION"), &args.word))
        .subset(!args.files.is_empty())
        .on_progress(move |progress| {
            bar.set_length(progress.files_total());
            bar.set_position(progress.files_done());
        });
    let results = match &args.files[..] {
        [] => tracker.run(&Files::new(&args.dir).gitignore(true).find()?, search)?,
        files => tracker.run(files, search)?,
    };
    drop(tracker);

    let mut out = BufWriter::new(io::stdout().lock());
    for (file, result) in results.iter() {
        for Todo { line, text } in result.into_iter().flatten() {
            writeln!(out, "{}:{line}: {text}", file.display())?;
        }
    }
    out.flush()?;
    for (file, error) in results.failures() {
        eprintln!("todo: cannot read {}: {error}", file.display());
    }
    let (read, remembered, removed) =
        (results.ran(), results.remembered(), results.report().removed().len());
    eprintln!("{read} read, {remembered} remembered, {removed} removed");
    Ok(results.failed())
}

fn todos_in(file: &Path, words: &[String]) -> io::Result<Vec<Todo>> {
    let text = text_of(file)?;
    let lines = text.lines().flat_map(|line| line.split('\r')).zip(1..);
    Ok(lines.filter_map(|(text, line)| Some(Todo { line, text: todo_on(text, words)? })).collect())
}

/// UTF-16 if the file is marked so, and else UTF-8. A binary file has no text.
fn text_of(file: &Path) -> io::Result<String> {
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a plain file"));
    }
    let (mut file, mut bytes) = (File::open(file)?, Vec::new());
    (&mut file).take(SNIFFED_BYTES).read_to_end(&mut bytes)?;
    let utf16_unit: Option<fn([u8; 2]) -> u16> = match bytes[..] {
        [0xff, 0xfe, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] => Some(u16::from_be_bytes),
        _ if bytes.contains(&0) => return Ok(String::new()),
        _ => None,
    };
    file.read_to_end(&mut bytes)?;
    Ok(match utf16_unit {
        Some(unit) => {
            String::from_utf16_lossy(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
        }
        None => String::from_utf8_lossy(&bytes).into_owned(),
    })
}

/// The rest of the line, from the first of `words` that stands alone in a comment.
fn todo_on(line: &str, words: &[String]) -> Option<String> {
    let is_in_name = |letter: char| letter.is_alphanumeric() || letter == '_';
    let counts = |&(start, word): &(usize, &str)| {
        let (before, after) = (&line[..start], &line[start + word.len()..]);
        !before.ends_with(is_in_name)
            && !after.starts_with(is_in_name)
            && (COMMENT_OPENERS.iter().any(|opener| before.contains(opener))
                || before.trim_start().starts_with('*'))
    };
    let (start, _) = words.iter().filter_map(|word| line.match_indices(word).find(counts)).min()?;
    let text = line[start..].trim_end_matches("*/").trim_end_matches("-->").trim_end();
    Some(text.chars().take(LONGEST_TEXT).collect())
}
