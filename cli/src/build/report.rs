//! What `build` prints and logs.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
use restamp::graph::{Run, RunError};
use restamp::task::{Event, ExecutionLog, Status, Summary};

use crate::console::{self, note, say};

pub fn event(event: &Event) {
    match event {
        Event::Started { id, reason, .. } => say(format_args!("{id} runs: {reason}")),
        Event::Message { id, text, .. } => say(format_args!("[{id}] {text}")),
        Event::Warning { id: Some(id), text, .. } => console::warn(format_args!("{id}: {text}")),
        Event::Warning { text, .. } => console::warn(text),
        Event::Waiting { .. } => note("waiting for another build of the same tasks"),
        Event::Finished(outcome) => {
            if !matches!(outcome.status(), Status::UpToDate | Status::Ran) {
                say(outcome);
            }
            if let (Status::Ran, Some(why)) = (outcome.status(), outcome.kept_local()) {
                say(format_args!("{} stays local: {why}", outcome.id()));
            }
        }
        _ => {}
    }
}

pub fn conclusion(result: &Result<Run, RunError>, summary: &Summary) {
    if let Err(error) = result {
        error.to_string().lines().for_each(console::error);
        let skipped = Vec::from_iter(error.skipped());
        if !skipped.is_empty() {
            note(format_args!("not started: {}", skipped.join(", ")));
        }
    }
    say(summary);
}

/// It replaces an earlier log, and no other file: `--log tasks.toml` is a slip.
pub fn start_log(path: &Path) -> anyhow::Result<ExecutionLog> {
    const START: &[u8] = b"{\"task\":";
    let mut start = Vec::new();
    if path.is_file() {
        (File::open(path).and_then(|file| file.take(START.len() as u64).read_to_end(&mut start)))
            .with_context(|| format!("cannot read {}", path.display()))?;
    }
    ensure!(START.starts_with(&start), "cannot log to {}: it is not a log", path.display());
    Ok(ExecutionLog::create(path)?)
}
