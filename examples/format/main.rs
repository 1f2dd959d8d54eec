//! A formatter on sbt's nested trackers. For a new one, follow `lint`, which uses a `FileCache`.
//! Its `format` and `check` share one cache, and the lesson is `tracking.rs`.
//!
//! ```sh
//! cargo run --example format -- check path/to/project
//! ```

mod config;
mod replace;
mod tracking;
mod whitespace;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{fs, io};

use clap::{Parser, ValueEnum};
use restamp::{CacheDir, Files};

use config::Config;
use whitespace::Rules;

/// Tidies the whitespace of the files that git would not ignore, as DIR/format.toml says.
///
/// Exits with 1 if a file is left unformatted, and with 2 on an error.
#[derive(Parser)]
#[command(after_long_help = config::HELP)]
struct Args {
    command: Command,
    /// The project's directory.
    #[arg(default_value = ".")]
    dir: PathBuf,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Command {
    /// Rewrites the files that are not formatted.
    Format,
    /// Names them, and changes none.
    Check,
}

fn main() -> ExitCode {
    run(&Args::parse()).unwrap_or_else(|error| {
        eprintln!("format: {error:#}");
        ExitCode::from(2)
    })
}

fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let config = Config::read(&args.dir.join("format.toml"))?;
    let cache = CacheDir::new(&args.dir, ".cache/format")?.version(env!("CARGO_PKG_VERSION"));
    let finder = config.include.iter().fold(Files::new(&args.dir).gitignore(true), Files::include);
    let files = config.exclude.iter().fold(finder, Files::exclude).find()?;

    let (mut examined, mut has_errors) = (0, false);
    let unformatted = tracking::visit_due_files(&cache, &args.dir, &config, &files, |file| {
        examined += 1;
        visit(file, args.command, &config.rules).unwrap_or_else(|error| {
            eprintln!("format: cannot format {}: {error}", file.display());
            has_errors = true;
            false
        })
    })?;
    println!("examined {examined} of {}, {unformatted} unformatted", files.len());
    Ok(ExitCode::from(if has_errors { 2 } else { u8::from(unformatted > 0) }))
}

/// Whether nothing remains to be done for `file`.
fn visit(file: &Path, command: Command, rules: &Rules) -> io::Result<bool> {
    let say = |what: &str, is_done| {
        println!("{}: {what}", file.display());
        Ok(is_done)
    };
    // A rename would replace the link. A target within the project is visited by its own name.
    if file.is_symlink() {
        return say("left alone, since it is a link", true);
    }
    let before = fs::read(file)?;
    match whitespace::format(&before, rules) {
        Err(not_text) => say(&format!("left alone, since it is {not_text}"), true),
        Ok(after) if after == before => Ok(true),
        Ok(_) if command == Command::Check => say("not formatted", false),
        Ok(after) if replace::if_unchanged(file, &before, &after)? => say("formatted", true),
        Ok(_) => say("saved again meanwhile, so left for the next run", false),
    }
}
