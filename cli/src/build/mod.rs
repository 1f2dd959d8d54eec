//! `build`, `plan` and `prune`: a small task runner for `tasks.toml`.
//!
//! `tasks_file.rs` makes a graph of that file, this file plans and runs it, and `report.rs` says
//! what happens.

mod report;
mod tasks_file;

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use restamp::Watcher;
use restamp::graph::{Graph, Plan};
use restamp::task::{ExecutionLog, Summary, TaskCache};

use crate::console::{self, say};
use crate::project::{Project, RUN_MODULE, TASKS_FILE};
use crate::sharing::SharingArgs;
use crate::signals;
use tasks_file::TasksFile;

/// The exit code of any error but the failure of a task.
pub const ERROR: u8 = 2;

#[derive(Args)]
struct Goals {
    /// A task's name, or MODULE/TASK.
    #[arg(value_name = "TASK", required = true)]
    tasks: Vec<String>,
    /// Takes only this module's task. May be given again [default: every module that has one]
    #[arg(short, long)]
    module: Vec<String>,
}

/// Runs tasks of tasks.toml, after those that they depend on.
///
/// Exits with 1 if a task fails, and with 2 on any other error.
#[derive(Args)]
pub struct BuildArgs {
    #[command(flatten)]
    goals: Goals,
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
    #[command(flatten)]
    sharing: SharingArgs,
}

/// Shows what tasks of tasks.toml need, and runs nothing.
#[derive(Args)]
pub struct PlanArgs {
    #[command(flatten)]
    goals: Goals,
    /// A drawing marks what would be a hit and what would run.
    #[arg(long, value_enum, default_value = "stages")]
    format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Stages,
    Mermaid,
    Dot,
}

/// Forgets the tasks that tasks.toml no longer has, and deletes their outputs.
#[derive(Args)]
pub struct PruneArgs {}

/// The path of the nearest `tasks.toml`, and the cache beside it.
fn open() -> Result<(PathBuf, TaskCache)> {
    let project = Project::of_tasks_file()?;
    Ok((project.shorten(&project.root.join(TASKS_FILE)), project.tasks()))
}

impl BuildArgs {
    pub fn execute(&self) -> Result<ExitCode> {
        let (file, cache) = open()?;
        let cache = self.sharing.add_to(cache.verify(self.verify))?;
        if self.dry_run {
            self.with_plan(&file, &cache, |plan| Ok(plan.dry_run()?))?.iter().for_each(say);
            return Ok(ExitCode::SUCCESS);
        }
        let summary = Summary::new();
        let log = self.log.as_deref().map(report::start_log).transpose()?;
        let mut cache = cache.on_event(summary.observer()).on_event(report::event);
        if let Some(log) = &log {
            cache = cache.on_event(log.observer());
        }
        if self.watch {
            return self.watch(&file, &cache, &summary, log.as_ref());
        }
        let result = self.with_plan(&file, &cache, |plan| Ok(plan.run()))?;
        report::conclusion(&result, &summary);
        log.iter().try_for_each(ExecutionLog::check)?;
        Ok(ExitCode::from(u8::from(result.is_err())))
    }

    fn watch(
        &self,
        file: &Path,
        cache: &TaskCache,
        summary: &Summary,
        log: Option<&ExecutionLog>,
    ) -> Result<ExitCode> {
        let mut watcher = Watcher::new().path(file).cancel_on(&signals::CANCEL);
        let mut force = self.force;
        // `Plan::watch` returns when the watcher's own file changes, and the graph is made anew.
        while watcher.wait()? {
            let watched = self.with_plan(file, cache, |plan| {
                Ok(plan.force(std::mem::take(&mut force)).watch(&mut watcher, |result| {
                    report::conclusion(&result, summary);
                    summary.reset();
                    if let Some(Err(error)) = log.map(ExecutionLog::check) {
                        console::error(error);
                    }
                    say("watching for changes");
                })?)
            });
            if let Err(error) = watched {
                console::error(error);
                say(format_args!("waiting for {} to change", file.display()));
            }
        }
        Ok(ExitCode::SUCCESS)
    }

    fn with_plan<T>(
        &self,
        file: &Path,
        cache: &TaskCache,
        act: impl FnOnce(Plan) -> Result<T>,
    ) -> Result<T> {
        self.goals.with_plan(file, self.log.as_deref(), cache, |plan| {
            let plan = plan.jobs(self.jobs.map_or(0, usize::from)).keep_going(self.keep_going);
            act(plan.force(self.force).cancel_on(&signals::CANCEL))
        })
    }
}

impl PlanArgs {
    pub fn execute(&self) -> Result<ExitCode> {
        let (file, cache) = open()?;
        self.goals.with_plan(&file, None, &cache, |plan| {
            let drawing = || anyhow::Ok(plan.drawing().with_forecasts(&plan.dry_run()?));
            say(match self.format {
                Format::Stages => plan.to_string(),
                Format::Mermaid => drawing()?.to_mermaid(),
                Format::Dot => drawing()?.to_dot(),
            });
            Ok(ExitCode::SUCCESS)
        })
    }
}

impl PruneArgs {
    pub fn execute(&self) -> Result<ExitCode> {
        let (file, cache) = open()?;
        let (file, cache) = (TasksFile::read(&file)?, cache.on_event(report::event));
        let pruned = file.graph(None).prune_where(&cache, |id| !id.starts_with(RUN_MODULE));
        match &pruned.map_err(|error| file.locate(&error))?[..] {
            [] => say("there is nothing to prune"),
            ids => ids.iter().for_each(|id| say(format_args!("pruned {id}"))),
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Goals {
    /// A plan borrows its graph, so it is lent and not returned.
    fn with_plan<T>(
        &self,
        file: &Path,
        log: Option<&Path>,
        cache: &TaskCache,
        act: impl FnOnce(Plan) -> Result<T>,
    ) -> Result<T> {
        let file = TasksFile::read(file)?;
        let graph = file.graph(log);
        let ids = self.tasks.iter().map(|task| self.ids_of(task, &graph));
        let ids = ids.collect::<Result<Vec<_>>>()?.concat();
        act(graph.plan(cache, ids).map_err(|error| file.locate(&error))?)
    }

    fn ids_of(&self, task: &String, graph: &Graph) -> Result<Vec<String>> {
        let ids: Vec<_> = match &self.module[..] {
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
