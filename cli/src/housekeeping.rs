//! `clean`, `gc` and `stats`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use restamp::task::{Event, Retention};
use walkdir::WalkDir;

use crate::console::{self, say};
use crate::project::{self, CACHE, EACH_DIR, EACH_MODULE, Project};

/// Forgets results, and deletes the outputs that nobody has edited.
///
/// In a pattern, % and * are wildcards. The results of `run` are in the modules '@run*', and those
/// of `each` in the module @each.
#[derive(Args)]
pub struct CleanArgs {
    /// The modules to clean.
    #[arg(short, long, value_name = "PATTERN", default_value = "%")]
    module: String,
    /// The tasks to clean.
    #[arg(short, long, value_name = "PATTERN", default_value = "%")]
    task: String,
}

/// Shrinks the cache, least recently used first. The trash keeps its last week.
#[derive(Args)]
pub struct GcArgs {
    /// Bytes, or a size such as 500M or 2GiB, in powers of 1,024 [default: 10GiB, and 30 days]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,
    /// Shrinks this shared directory, and not the checkout's own results.
    #[arg(long, value_name = "DIR")]
    shared_dir: Option<PathBuf>,
}

impl CleanArgs {
    pub fn execute(&self, project: &Project) -> Result<ExitCode> {
        let mut cleaned = project.tasks().on_event(report).clean(&self.module, &self.task)?;
        let is_any = |pattern: &str| matches!(pattern, "%" | "*");
        let has_each = is_any(&self.task) && (is_any(&self.module) || self.module == EACH_MODULE);
        if has_each && bytes_of_each(project) > 0 {
            project.cache.sub(EACH_DIR).clear()?;
            cleaned.push(EACH_MODULE.into());
        }
        if cleaned.is_empty() {
            say("no cached task matches");
        }
        cleaned.iter().for_each(|id| say(format_args!("cleaned {id}")));
        Ok(ExitCode::SUCCESS)
    }
}

impl GcArgs {
    pub fn execute(&self, project: &Project) -> Result<ExitCode> {
        let mut cache = project.tasks().on_event(report);
        let mut max_size = self.max_size;
        if let Some(dir) = &self.shared_dir {
            cache = cache.store_in(project.locate(dir));
        } else if let Some(room) = &mut max_size {
            // The results of `each` are small for the work that they save, so they go last.
            match bytes_of_each(project) {
                bytes if bytes <= *room => *room -= bytes,
                _ => project.cache.sub(EACH_DIR).clear()?,
            }
        }
        let retention = max_size.map_or(project::retention(), |it| Retention::new().max_size(it));
        say(format_args!("removed {}", cache.collect(retention)?));
        say(format_args!("kept {}", cache.statistics()?));
        Ok(ExitCode::SUCCESS)
    }
}

pub fn stats(project: &Project) -> Result<ExitCode> {
    let stats = project.tasks().statistics()?;
    say(format_args!("cache: {}", project.root.join(CACHE).display()));
    say(format_args!("tasks: {}, bytes: {}", stats.tasks(), stats.state_bytes()));
    say(stats);
    say(format_args!("bytes for `each`: {}", bytes_of_each(project)));
    Ok(ExitCode::SUCCESS)
}

fn report(event: &Event) {
    match event {
        Event::Warning { text, .. } => console::warn(text),
        Event::Waiting { .. } => console::warn_once("waiting", "waiting for a running command"),
        _ => {}
    }
}

/// The cache's format begins the name of a `sub`'s directory with the name that it was given.
fn bytes_of_each(project: &Project) -> u64 {
    let walk = WalkDir::new(project.root.join(CACHE)).into_iter().filter_entry(|entry| {
        entry.depth() != 1 || entry.file_name().to_string_lossy().starts_with(EACH_DIR)
    });
    let entries = walk.filter_map(|entry| entry.ok()?.metadata().ok());
    entries.filter(|entry| entry.is_file()).map(|file| file.len()).sum()
}

fn parse_size(text: &str) -> Result<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_lowercase();
    let unit = unit.strip_suffix("ib").or(unit.strip_suffix('b')).unwrap_or(&unit);
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == unit);
    let number = number.trim().parse::<f64>().ok().filter(|number| *number >= 0.0);
    let (number, power) =
        number.zip(power).context("expected a size such as 4096, 500M or 2GiB")?;
    Ok((number * 1024f64.powi(power as i32)) as u64)
}
