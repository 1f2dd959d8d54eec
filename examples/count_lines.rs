//! A `FileFunction` that writes the line count of each `*.md`, and redoes only what changed.
//!
//! ```sh
//! cargo run --example count_lines -- docs target/counts
//! ```

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::Parser;
use restamp::{CacheDir, FileFunction, Files, Style};

/// Writes the line count of each SOURCES/**/NAME.md to OUT/**/NAME.lines. Exits with 2 on an error.
#[derive(Parser)]
struct Args {
    /// The directory that holds the Markdown files.
    sources: PathBuf,
    /// The directory for the counts, and for the cache.
    out: PathBuf,
    /// Deletes the counts that earlier runs wrote, and nothing else.
    #[arg(long)]
    clean: bool,
}

fn main() -> ExitCode {
    let Err(error) = run(&Args::parse()) else { return ExitCode::SUCCESS };
    eprintln!("count_lines: {error:#}");
    ExitCode::from(2)
}

fn run(args: &Args) -> Result<()> {
    let top = std::path::absolute(&args.sources)?;
    let sources = Files::new(&top).include("**/*.md").find()?;
    fs::create_dir_all(&args.out).with_context(|| format!("cannot make {}", args.out.display()))?;
    // With OUT as the root, a copy of it is a cache of its own files, and not of the original's.
    let cache = CacheDir::new(&args.out, ".cache")?;
    let count_all = FileFunction::new(&cache.store("counts"))
        .inputs(Style::Hash)
        .outputs(Style::Hash)
        .remove_stale_outputs(true);
    if args.clean {
        println!("deleted {}", count_all.clean()?.len());
        return Ok(());
    }

    let count_of = |name: &Path| args.out.join(name).with_extension("lines");
    let mut counted = 0;
    let counts = count_all.run(&sources, |inputs, outputs| -> Result<_> {
        // A run that failed returned no outputs, but may have written some.
        for name in inputs.removed().iter().filter_map(|source| source.strip_prefix(&top).ok()) {
            if count_of(name).exists() {
                fs::remove_file(count_of(name))?;
            }
        }
        let mut counts = Vec::new();
        for source in inputs.checked() {
            let name = source.strip_prefix(&top)?;
            let count = count_of(name);
            // An output may also be new, lost or edited while its input is as it was.
            let is_intact = outputs.unmodified().contains(&count) && count.exists();
            if inputs.changed().contains(source) || !is_intact {
                let lines = write_count(source, &count)
                    .with_context(|| format!("cannot count {}", source.display()))?;
                println!("{}: {lines}", name.display());
                counted += 1;
            }
            // Return all the outputs. Those that are left out are stale, and are deleted.
            counts.push(count);
        }
        Ok(counts)
    })?;
    println!("counted {counted} of {}", counts.len());
    Ok(())
}

fn write_count(source: &Path, count: &Path) -> Result<usize> {
    let bytes = fs::read(source)?;
    if bytes.contains(&0) || bytes.starts_with(b"\xff\xfe") || bytes.starts_with(b"\xfe\xff") {
        bail!("it is UTF-16 or binary; save it as UTF-8");
    }
    // As in Markdown, a line ends in LF, CRLF or CR.
    let text = String::from_utf8_lossy(&bytes).replace("\r\n", "\n").replace('\r', "\n");
    let lines = text.trim_start_matches('\u{feff}').lines().count();
    fs::create_dir_all(count.parent().unwrap_or(count))
        .and_then(|()| fs::write(count, format!("{lines}\n")))
        .with_context(|| format!("cannot write {}", count.display()))?;
    Ok(lines)
}
