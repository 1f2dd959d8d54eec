//! A small task runner: the commands `build`, `plan` and `prune` of the program `restamp`, whose
//! files it shares. Read `cli/src/build/` to see how it uses a graph.
//!
//! ```sh
//! cd examples/build/sample && cargo run --all-features --example build -- run test
//! ```

#![allow(dead_code, reason = "only the program's `run` and `each` use some of the shared code")]

#[path = "../../cli/src/build/mod.rs"]
mod build;
#[path = "../../cli/src/console.rs"]
mod console;
#[path = "../../cli/src/housekeeping.rs"]
mod housekeeping;
#[path = "../../cli/src/process.rs"]
mod process;
#[path = "../../cli/src/project.rs"]
mod project;
#[path = "../../cli/src/sharing.rs"]
mod sharing;
#[path = "../../cli/src/signals.rs"]
mod signals;

use std::process::ExitCode;

use clap::Parser;

use project::Project;

/// Runs the tasks in tasks.toml, and skips those that are already done.
///
/// Exits with 1 if a task fails, and with 2 on any other error.
#[derive(Parser)]
#[command(name = "build")]
enum Command {
    /// Runs tasks, after those that they depend on.
    Run(build::BuildArgs),
    Plan(build::PlanArgs),
    Clean(housekeeping::CleanArgs),
    Prune(build::PruneArgs),
    Gc(housekeeping::GcArgs),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run(args) => args.execute(),
        Command::Plan(args) => args.execute(),
        Command::Clean(args) => Project::of_tasks_file().and_then(|project| args.execute(&project)),
        Command::Prune(args) => args.execute(),
        Command::Gc(args) => Project::of_tasks_file().and_then(|project| args.execute(&project)),
    };
    signals::exit_if_received();
    result.unwrap_or_else(|error| {
        console::error(error);
        ExitCode::from(build::ERROR)
    })
}
