//! The program `restamp`. It uses only the library's public API, and leaves to the library the
//! question of what is fresh.
//!
//! | command | file | made of |
//! | --- | --- | --- |
//! | `run` | `run.rs` | a `Task` |
//! | `each` | `each/` | a `FileCache` |
//! | `build`, `plan`, `prune` | `build/` | a `Graph` |
//! | `clean`, `gc`, `stats` | `housekeeping.rs` | |
//!
//! `run` and `each` share `command.rs`, `inputs.rs`, `recording.rs` and `watch.rs`. The library's
//! example `build` is made of `build/` and `housekeeping.rs`, with the files that they use.

mod build;
mod command;
mod console;
mod each;
mod housekeeping;
mod inputs;
mod process;
mod project;
mod recording;
mod run;
mod sharing;
mod signals;
mod warnings;
mod watch;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use command::CannotStart;
use project::Project;

/// The exit code of restamp's own errors, as with `env`. Few commands use it themselves.
const ERROR: u8 = 125;

const EXAMPLES: &str = "\
Examples:
  restamp run -i 'src/**' -i 'package*.json' -o dist/ -- npm run build
  restamp each -i '**/*.{c,h}' --depends '**/.clang-format' --fix --batch 200 -- clang-format -i";

/// Skips a command that has already run on these inputs, or runs it only on the files that changed.
///
/// The cache is .restamp/ in the nearest directory that holds .restamp or .git, or else here.
#[derive(Parser)]
#[command(name = "restamp", version, before_help = EXAMPLES, max_term_width = 100)]
enum Command {
    Run(run::RunArgs),
    Each(each::EachArgs),
    Build(build::BuildArgs),
    Plan(build::PlanArgs),
    Prune(build::PruneArgs),
    Clean(housekeeping::CleanArgs),
    Gc(housekeeping::GcArgs),
    /// Shows what the cache holds.
    Stats,
    /// Prints the script with which a shell completes restamp's commands.
    Completions {
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let name = std::env::args_os().nth(1).unwrap_or_default();
    let is_of_tasks_file = name == "build" || name == "plan" || name == "prune";
    let error_code = if is_of_tasks_file { build::ERROR } else { ERROR };
    let command = match Command::try_parse() {
        Ok(command) => command,
        Err(message) => {
            // Nobody is left to tell if the message cannot be printed.
            let _ = message.print();
            return ExitCode::from(if message.use_stderr() { error_code } else { 0 });
        }
    };
    if !is_of_tasks_file {
        console::sign_messages();
    }
    warnings::print_those_of_the_library();
    let result = command.execute();
    console::clear_progress();
    signals::exit_if_received();
    result.and_then(|code| console::check().map(|()| code)).unwrap_or_else(|error| {
        let code = error.downcast_ref().map_or(error_code, CannotStart::exit_code);
        console::error(error);
        ExitCode::from(code)
    })
}

impl Command {
    fn execute(self) -> Result<ExitCode> {
        match self {
            Command::Run(args) => args.execute(&Project::find()?),
            Command::Each(args) => args.execute(&Project::find()?),
            Command::Build(args) => args.execute(),
            Command::Plan(args) => args.execute(),
            Command::Prune(args) => args.execute(),
            Command::Clean(args) => args.execute(&Project::find()?),
            Command::Gc(args) => args.execute(&Project::find()?),
            Command::Stats => housekeeping::stats(&Project::find()?),
            Command::Completions { shell } => {
                // `generate` would panic on a closed pipe.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Command::command(), "restamp", &mut script);
                console::say(String::from_utf8_lossy(&script));
                Ok(ExitCode::SUCCESS)
            }
        }
    }
}
