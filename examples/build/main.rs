//! A small task runner. It reads `tasks.toml` in the working directory, and keeps its cache in
//! `.restamp`. `docs/graph.md` describes the file.
//!
//! ```sh
//! cd examples/build/sample && cargo run --all-features --example build -- run test
//! ```

mod output;
#[cfg(feature = "remote")]
mod remote;
mod tasks_file;

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, ValueEnum};
use restamp::graph::{Graph, Plan};
use restamp::task::{DiskStore, ExecutionLog, Retention, Summary, TaskCache};
use restamp::{CacheDir, Watcher};

use output::say;
use tasks_file::TasksFile;

const TASKS_FILE: &str = "tasks.toml";
/// What the cache keeps to by itself.
const MAX_SIZE: u64 = 10 << 30;
const MAX_AGE: Duration = Duration::from_secs(30 * 86_400);

/// Runs the tasks in tasks.toml, and skips those that are already done.
///
/// Exits with 1 if a task fails, and with 2 on any other error.
#[derive(Parser)]
#[command(name = "build")]
enum Command {
    /// Runs a task, after those that it depends on.
    Run(RunArgs),
    /// Shows what a task needs, and runs nothing.
    Plan {
        #[command(flatten)]
        goal: Goal,
        /// A drawing marks what would be a hit and what would run.
        #[arg(long, value_enum, default_value = "stages")]
        format: Format,
    },
    /// Forgets tasks and deletes their outputs. In a pattern, % and * are wildcards.
    Clean {
        /// The modules to clean.
        #[arg(short, long, value_name = "PATTERN", default_value = "%")]
        module: String,
        /// The tasks to clean.
        #[arg(short, long, value_name = "PATTERN", default_value = "%")]
        task: String,
    },
    /// Forgets the tasks that tasks.toml no longer has, and deletes their outputs.
    Prune,
    /// Shrinks the cache, least recently used first. The trash keeps its last week.
    Gc {
        /// Bytes, or a size such as 500M or 2GiB. The units are powers of 1,024.
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        max_size: u64,
        /// Shrinks this shared directory, and not the checkout's own results.
        #[arg(long, value_name = "DIR")]
        shared_dir: Option<PathBuf>,
    },
}

#[derive(Args)]
struct Goal {
    /// A task's name, or MODULE/TASK.
    task: String,
    /// Takes only this module's task. May be given again [default: every module that has one]
    #[arg(short, long)]
    module: Vec<String>,
}

#[derive(Args)]
struct RunArgs {
    #[command(flatten)]
    goal: Goal,
    /// How many tasks may run at once [default: one for each core]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// After a failure, still runs the tasks that do not depend on it.
    #[arg(short, long)]
    keep_going: bool,
    /// Runs again whenever an input or tasks.toml changes.
    #[arg(short, long)]
    watch: bool,
    /// Runs every task, whatever is cached.
    #[arg(long)]
    force: bool,
    /// Runs each task that would hit, and fails it if the result differs from the cached one.
    #[arg(long, conflicts_with = "force")]
    verify: bool,
    /// Says what would run, and changes nothing.
    #[arg(long, conflicts_with = "watch")]
    dry_run: bool,
    /// Writes a line of JSON for each task to this file, unless it is a dry run.
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Shares results through this directory, such as one on a network drive or one that CI keeps.
    #[arg(long, value_name = "DIR")]
    shared_dir: Option<PathBuf>,
    #[cfg(feature = "remote")]
    #[command(flatten)]
    remote: remote::RemoteArgs,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Stages,
    Mermaid,
    Dot,
}

fn main() -> ExitCode {
    execute(Command::parse()).unwrap_or_else(|error| {
        output::error(&error);
        ExitCode::from(2)
    })
}

fn execute(command: Command) -> Result<ExitCode> {
    let retention = Retention::new().max_size(MAX_SIZE).max_age(MAX_AGE);
    let cache = TaskCache::new(&CacheDir::new(".", ".restamp")?).auto_collect(retention);
    match command {
        Command::Run(args) => return run(&args, cache),
        Command::Plan { goal, format } => with_plan(&goal, None, &cache, |plan| {
            let drawing = || anyhow::Ok(plan.drawing().with_forecasts(&plan.dry_run()?));
            say(match format {
                Format::Stages => plan.to_string(),
                Format::Mermaid => drawing()?.to_mermaid(),
                Format::Dot => drawing()?.to_dot(),
            });
            Ok(())
        })?,
        Command::Clean { module, task } => match &cache.clean(&module, &task)?[..] {
            [] => say("no cached task matches"),
            ids => ids.iter().for_each(|id| say(format_args!("cleaned {id}"))),
        },
        Command::Prune => {
            let file = TasksFile::read(TASKS_FILE)?;
            let pruned = file.graph(None).prune(&cache.on_event(output::event));
            match &pruned.map_err(|error| file.locate(&error))?[..] {
                [] => say("there is nothing to prune"),
                ids => ids.iter().for_each(|id| say(format_args!("pruned {id}"))),
            }
        }
        Command::Gc { max_size, shared_dir } => {
            let cache = shared_dir.into_iter().fold(cache, TaskCache::store_in);
            say(format_args!("removed {}", cache.collect(Retention::new().max_size(max_size))?));
            say(format_args!("kept {}", cache.statistics()?));
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn run(args: &RunArgs, cache: TaskCache) -> Result<ExitCode> {
    let cache = cache.verify(args.verify);
    let cache = match &args.shared_dir {
        Some(dir) => cache.remote(DiskStore::new(dir)),
        None => cache,
    };
    #[cfg(feature = "remote")]
    let cache = args.remote.add_to(cache)?;
    if args.dry_run {
        let forecasts = with_plan(&args.goal, args.log.as_deref(), &cache, |plan| {
            Ok(args.apply(plan).dry_run()?)
        })?;
        forecasts.iter().for_each(say);
        return Ok(ExitCode::SUCCESS);
    }
    let (summary, log) = (Summary::new(), args.log.as_deref().map(output::start_log).transpose()?);
    let mut cache = cache.on_event(summary.observer()).on_event(output::event);
    if let Some(log) = &log {
        cache = cache.on_event(log.observer());
    }
    if args.watch {
        return watch(args, &cache, &summary, log.as_ref());
    }
    let result =
        with_plan(&args.goal, args.log.as_deref(), &cache, |plan| Ok(args.apply(plan).run()))?;
    output::conclusion(&result, &summary);
    log.iter().try_for_each(ExecutionLog::check)?;
    Ok(ExitCode::from(u8::from(result.is_err())))
}

fn watch(
    args: &RunArgs,
    cache: &TaskCache,
    summary: &Summary,
    log: Option<&ExecutionLog>,
) -> Result<ExitCode> {
    let (mut watcher, mut force) = (Watcher::new().path(TASKS_FILE), args.force);
    // `Plan::watch` returns when the watcher's own file changes, and the graph is made anew.
    while watcher.wait()? {
        let watched = with_plan(&args.goal, args.log.as_deref(), cache, |plan| {
            let plan = args.apply(plan).force(std::mem::take(&mut force));
            Ok(plan.watch(&mut watcher, |result| {
                output::conclusion(&result, summary);
                summary.reset();
                if let Some(Err(error)) = log.map(ExecutionLog::check) {
                    output::error(&error.into());
                }
                say("watching for changes");
            })?)
        });
        if let Err(error) = watched {
            output::error(&error);
            say(format_args!("waiting for {TASKS_FILE} to change"));
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// A plan borrows its graph, so it is lent and not returned.
fn with_plan<T>(
    goal: &Goal,
    log: Option<&Path>,
    cache: &TaskCache,
    act: impl FnOnce(Plan) -> Result<T>,
) -> Result<T> {
    let file = TasksFile::read(TASKS_FILE)?;
    let graph = file.graph(log);
    act(graph.plan(cache, goal.ids(&graph)?).map_err(|error| file.locate(&error))?)
}

impl Goal {
    fn ids(&self, graph: &Graph) -> Result<Vec<String>> {
        let Goal { task, module } = self;
        let ids: Vec<_> = match &module[..] {
            [] if task.contains('/') => vec![task.clone()],
            [] => graph.named(task).map(String::from).collect(),
            modules => modules.iter().map(|module| format!("{module}/{task}")).collect(),
        };
        let known: HashSet<_> = graph.ids().collect();
        let unknown = ids.iter().find(|id| !known.contains(&id[..]));
        ensure!(
            !ids.is_empty() && unknown.is_none(),
            "there is no task `{}` in {TASKS_FILE}. It has: {}",
            unknown.unwrap_or(task),
            if graph.ids().next().is_none() {
                "none".into()
            } else {
                Vec::from_iter(graph.ids()).join(", ")
            }
        );
        Ok(ids)
    }
}

impl RunArgs {
    fn apply<'a>(&self, plan: Plan<'a>) -> Plan<'a> {
        plan.jobs(self.jobs.map_or(0, usize::from)).keep_going(self.keep_going).force(self.force)
    }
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
