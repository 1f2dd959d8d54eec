//! `pipeline ROOT` lists the words of the notes there, and makes a report of that list.

use std::collections::BTreeSet;
use std::{env, fs};

use anyhow::{Context, Result};
use restamp::CacheDir;
use restamp::task::{Task, TaskCache};

fn main() -> Result<()> {
    let root = env::args_os().nth(1).context("usage: pipeline ROOT")?;
    let cache = TaskCache::new(&CacheDir::new(root, ".cache/tasks")?.version_by_executable()?);

    let words = Task::new("words").input_glob("notes/*.txt").output("out/words.txt");
    let words = words.run(&cache, |task| -> Result<_> {
        let mut words = BTreeSet::new();
        for note in task.input_names() {
            let text = fs::read_to_string(task.path(note))
                .with_context(|| format!("cannot read {}", note.display()))?;
            words.extend(text.split_whitespace().map(|word| format!("{word}\n")));
        }
        let count = words.len();
        fs::write(task.path("out/words.txt"), String::from_iter(words))?;
        Ok(count)
    })?;

    let report = Task::new("report").uses(&words).output("out/report.txt");
    let report = report.run(&cache, |task| -> Result<_> {
        let list = fs::read_to_string(task.path("out/words.txt"))?;
        Ok(fs::write(task.path("out/report.txt"), format!("{} words:\n{list}", words.value()))?)
    })?;

    println!("{}, {}", words.status(), report.status());
    Ok(())
}
