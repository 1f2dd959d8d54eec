//! Prints the files below a directory that changed since the last run, each with its cause.
//!
//! ```sh
//! cargo run --release --example changes -- src --glob '**/*.rs' --cache target/changes
//! ```

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};
use restamp::{CacheDir, ChangeReport, Files, Progress, Style, diff_inputs};

/// Prints the files that changed since the last run. Exits with 2 on an error.
#[derive(Parser)]
struct Args {
    /// The directory to look in. Any `.git` is left out.
    dir: PathBuf,
    /// What counts as a change.
    #[arg(long, value_enum, default_value = "hash")]
    style: StyleName,
    /// Takes only the files that match, as in '**/*.rs'. May be given again.
    #[arg(long)]
    glob: Vec<String>,
    /// Leaves out what git would ignore.
    #[arg(long)]
    gitignore: bool,
    /// Where to keep the stamps [default: DIR/.cache/changes]
    #[arg(long, value_name = "DIR")]
    cache: Option<PathBuf>,
    /// Exits with 1 if anything changed. This cannot guard a command, since the change is
    /// remembered even if that command then fails.
    #[arg(long)]
    exit_code: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum StyleName {
    Exists,
    LastModified,
    Hash,
    Full,
    Sha1,
}

fn main() -> ExitCode {
    let args = Args::parse();
    match run(&args) {
        Ok(has_changes) => ExitCode::from(u8::from(has_changes && args.exit_code)),
        // As after `| head`. The closure failed, so the next run reports the same files.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::from(2),
        Err(error) => {
            eprintln!("changes: {error}");
            ExitCode::from(2)
        }
    }
}

fn run(args: &Args) -> io::Result<bool> {
    let style = match args.style {
        StyleName::Exists => Style::Exists,
        StyleName::LastModified => Style::LastModified,
        StyleName::Hash => Style::Hash,
        StyleName::Full => Style::Full,
        StyleName::Sha1 => Style::Sha1,
    };
    // `CacheDir` would take a relative path as under the root, and not the working directory.
    let cache_dir = args.cache.as_ref().map_or(Ok(".cache/changes".into()), std::path::absolute)?;
    let cache = CacheDir::new(&args.dir, cache_dir)?.on_progress(progress_bar());

    let finder = Files::new(&args.dir).exclude("**/.git").gitignore(args.gitignore);
    let finder = args.glob.iter().fold(finder, Files::include);
    let files = finder.remember(&cache.store("listings")).find()?;

    diff_inputs(&cache.store("files"), style, &files, |report| {
        print(report)?;
        Ok(report.has_changes())
    })
}

fn print(report: &ChangeReport) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    for file in report.modified() {
        if let Some(cause) = report.cause(file) {
            writeln!(out, "{}: {cause}", file.display())?;
        }
    }
    out.flush()?;
    eprintln!("{} checked, {} modified", report.checked().len(), report.modified().len());
    Ok(())
}

/// Draws only when standard error is a terminal.
fn progress_bar() -> impl Fn(Progress) + Send + Sync {
    let style = ProgressStyle::with_template("hashing {msg} {wide_bar} {bytes}/{total_bytes}");
    let bar = ProgressBar::no_length().with_style(style.expect("the template is valid"));
    move |progress| {
        bar.set_length(progress.bytes_total());
        bar.set_position(progress.bytes_done());
        bar.set_message(format!("{}/{} files", progress.files_done(), progress.files_total()));
        if progress.files_done() == progress.files_total() {
            bar.finish_and_clear();
        }
    }
}
