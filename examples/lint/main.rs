//! A linter of whitespace that keeps its own loop, and caches each file's findings in a
//! `FileCache`. The caching is all in `run`.
//!
//! ```sh
//! cargo run --release --example lint -- src
//! ```

mod config;
mod rules;

use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Context, Result};
use clap::Parser;
use rayon::prelude::*;
use restamp::{CacheDir, FileCache, Files, TrackedFs};

use config::Configs;
use rules::{Finding, Rules};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Reports long lines, blanks at the end of a line, and a last line that has no end.
///
/// Exits with 1 if there is a finding, and with 2 on an error.
#[derive(Parser)]
#[command(after_long_help = config::HELP)]
struct Args {
    /// Files, and directories in which to lint what git would not ignore.
    #[arg(default_value = ".")]
    paths: Vec<PathBuf>,
    /// Mends what can be mended, and reports the rest.
    #[arg(long)]
    fix: bool,
    /// Lints standard input, as if it were this file.
    #[arg(long, value_name = "FILE", conflicts_with_all = ["paths", "fix"])]
    stdin_filename: Option<PathBuf>,
    /// Neither reads nor writes .cache/lint.
    #[arg(long)]
    no_cache: bool,
}

fn main() -> ExitCode {
    run(&Args::parse()).unwrap_or_else(|error| {
        let is_closed_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
        if !error.downcast_ref().is_some_and(is_closed_pipe) {
            eprintln!("lint: {error:#}");
        }
        ExitCode::from(2)
    })
}

fn run(args: &Args) -> Result<ExitCode> {
    let store = CacheDir::new(".", ".cache/lint")?.version(VERSION).store("findings");
    let cache = if args.no_cache { FileCache::disabled() } else { FileCache::open(&store) };

    let files = args.stdin_filename.clone().map_or_else(|| find(&args.paths), |it| Ok(vec![it]))?;
    let configs = Configs::above(&files)?;
    let stdin = args.stdin_filename.as_ref().map(|_| read_stdin()).transpose()?;
    let linted = AtomicUsize::new(0);
    let results = files.par_iter().map(|file| {
        let rules = configs.rules_for(file);
        let lookup = match &stdin {
            Some(text) => cache.get_with_contents(file, text, (rules, args.fix)),
            None => cache.get(file, (rules, args.fix)),
        };
        lookup.or_run(|fs| {
            linted.fetch_add(1, Relaxed);
            match &stdin {
                Some(text) => Ok(rules.check(text)),
                None => lint(file, rules, args.fix, fs),
            }
        })
    });
    let code = report(&files, results.collect())?;
    eprintln!("linted {} of {}", linted.into_inner(), files.len());
    Ok(code)
}

fn lint(file: &Path, rules: &Rules, fixes: bool, fs: &TrackedFs) -> io::Result<Vec<Finding>> {
    let mut text = fs.read(file)?;
    if fixes {
        text = rules.fix(&text);
        fs.write(file, &text)?;
    }
    Ok(rules.check(&text))
}

fn find(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        match path.is_dir() {
            true => files.extend(Files::new(path).gitignore(true).find()?),
            false => files.push(path.clone()),
        }
    }
    files.sort();
    files.dedup();
    Ok(files)
}

fn read_stdin() -> Result<Vec<u8>> {
    let mut text = Vec::new();
    io::stdin().read_to_end(&mut text).context("cannot read standard input")?;
    Ok(text)
}

fn report(files: &[PathBuf], results: Vec<io::Result<Vec<Finding>>>) -> io::Result<ExitCode> {
    let mut out = BufWriter::new(io::stdout().lock());
    let mut code = 0;
    for (file, result) in files.iter().zip(results) {
        let findings = result.unwrap_or_else(|error| {
            eprintln!("lint: {error}");
            code = 2;
            Vec::new()
        });
        for Finding { line, problem } in findings {
            writeln!(
                out,
                "{}:{line}: {problem}",
                file.strip_prefix(".").unwrap_or(file).display()
            )?;
            code = code.max(1);
        }
    }
    out.flush()?;
    Ok(ExitCode::from(code))
}
