//! One cached task, which joins some files into one. Going back to earlier parts is a hit.
//!
//! ```sh
//! cargo run --example bundle -- . --parts 'docs/*.md' --out target/manual.md --cache target/bundle
//! ```

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use clap::Parser;
use restamp::CacheDir;
use restamp::task::{Context, Event, ExecutionLog, Summary, Task, TaskCache};

/// Joins the parts under ROOT into one file, and says why it had to. Exits with 2 on an error.
#[derive(Parser)]
struct Args {
    /// The project's root. The parts, the output and the cache are relative to it.
    root: PathBuf,
    /// The files to join, in the order of their paths.
    #[arg(long, default_value = "parts/**")]
    parts: String,
    /// What follows each part.
    #[arg(long, default_value = "")]
    separator: String,
    /// The file to write.
    #[arg(long, default_value = "bundle.txt")]
    out: PathBuf,
    /// The directory of the cache.
    #[arg(long, default_value = ".cache")]
    cache: PathBuf,
    /// Writes an execution log to this file.
    #[arg(long)]
    log: Option<PathBuf>,
    /// Says what would happen, and changes nothing.
    #[arg(long, conflicts_with = "log")]
    dry_run: bool,
}

fn main() -> ExitCode {
    let Err(error) = run(&Args::parse()) else { return ExitCode::SUCCESS };
    eprintln!("bundle: {error:#}");
    ExitCode::from(2)
}

fn run(args: &Args) -> Result<()> {
    args.root.read_dir().with_context(|| format!("cannot open {}", args.root.display()))?;
    let summary = Summary::new();
    let mut cache = TaskCache::new(&CacheDir::new(&args.root, &args.cache)?)
        .on_event(summary.observer())
        .on_event(print_messages);
    let log = args.log.as_ref().map(ExecutionLog::create).transpose()?;
    if let Some(log) = &log {
        cache = cache.on_event(log.observer());
    }

    // All that `join` reads is declared here. The version stands for its code.
    let task = Task::new("bundle/join")
        .version(1)
        .input("separator", &args.separator)
        .input_glob(&args.parts)
        .output(&args.out);
    if args.dry_run {
        println!("{}", task.dry_run(&cache)?);
        return Ok(());
    }
    let outcome = task.run(&cache, |task| join(task, args))?;
    println!("{outcome}\n{} bytes\n{summary}", outcome.value());
    Ok(log.map_or(Ok(()), |log| log.check())?)
}

fn join(task: &Context, args: &Args) -> Result<u64> {
    let mut out = File::create(task.path(&args.out))
        .with_context(|| format!("cannot create {}", args.out.display()))?;
    for part in task.input_names() {
        let bytes = File::open(task.path(part))
            .and_then(|mut file| io::copy(&mut file, &mut out))
            .with_context(|| format!("cannot add {}", part.display()))?;
        if bytes == 0 {
            // Unlike a `println!`, this comes back on a hit.
            task.log(format_args!("{} is empty", part.display()));
        }
        out.write_all(args.separator.as_bytes())?;
    }
    Ok(out.metadata()?.len())
}

fn print_messages(event: &Event) {
    if let Event::Message { text, .. } | Event::Warning { text, .. } = event {
        eprintln!("warning: {text}");
    }
}
