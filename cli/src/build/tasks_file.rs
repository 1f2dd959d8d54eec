//! From `tasks.toml` to a graph.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use restamp::graph::{Context, Graph};
use restamp::task::{CacheLevel, Task};
use serde::Deserialize;
use toml::Spanned;

use crate::process::{self, Pipes};
use crate::project::{self, RUN_MODULE};
use crate::signals;

/// A string that knows where it stands, for the sake of error messages.
type Text = Spanned<String>;

pub struct TasksFile {
    path: PathBuf,
    text: String,
    modules: BTreeMap<Text, Module>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a module's table")]
struct Module {
    #[serde(default)]
    deps: Vec<Text>,
    #[serde(default)]
    tasks: BTreeMap<Text, Recipe>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a task's table")]
struct Recipe {
    /// A task with none only gathers its dependencies.
    command: Option<String>,
    #[serde(default)]
    inputs: Vec<Text>,
    #[serde(default)]
    outputs: Vec<Text>,
    /// Where the command lists the files that it read.
    depfile: Option<Text>,
    #[serde(default)]
    env: Vec<Text>,
    #[serde(default)]
    deps: Vec<Text>,
    #[serde(default)]
    transitive: bool,
    #[serde(default)]
    cache: Level,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    #[default]
    Shared,
    Local,
    Off,
}

impl TasksFile {
    pub fn read(path: &Path) -> Result<TasksFile> {
        let name = path.display();
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {name}"))?;
        let text = String::from_utf8(bytes).map_err(|error| {
            let line = line_at(error.as_bytes(), error.utf8_error().valid_up_to());
            anyhow!("{name}, line {line}: the text is not UTF-8")
        })?;
        // So that a command has the same key in a checkout with either line ending.
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        let mut file = TasksFile { path: path.to_owned(), text, modules: BTreeMap::new() };
        file.modules = toml::from_str(&file.text).map_err(|error| {
            file.mistake(error.span().unwrap_or_default().start, error.message())
        })?;
        for (id, name, recipe) in file.recipes() {
            let only_gathers = recipe.outputs.is_empty()
                && recipe.depfile.is_none()
                && (recipe.transitive || !recipe.deps.is_empty());
            if name.get_ref().contains('/') {
                bail!(file.mistake(name.span().start, "a task's name cannot have a `/`"));
            } else if id.starts_with(RUN_MODULE) {
                bail!(file.mistake(name.span().start, "the module `@run` is restamp's own"));
            } else if recipe.command.is_none() && !only_gathers {
                bail!(file.mistake(name.span().start, &format!("`{name}` needs a `command`")));
            }
        }
        Ok(file)
    }

    /// `log` is a file that the runner writes during the tasks, and that none may take for an
    /// input.
    pub fn graph(&self, log: Option<&Path>) -> Graph<'_> {
        let log = log.and_then(|log| self.glob_of(log));
        let mut graph = Graph::new();
        for (name, module) in &self.modules {
            graph.module(name.get_ref(), module.deps.iter().map(Text::get_ref));
        }
        for (id, _, recipe) in self.recipes() {
            let task = log.iter().fold(recipe.task(id), Task::exclude_glob);
            let mut node = graph.add(task, |task| recipe.work(task));
            for dependency in &recipe.deps {
                node = node.depends_on(dependency.get_ref());
            }
            node.transitive(recipe.transitive);
        }
        graph
    }

    fn recipes(&self) -> impl Iterator<Item = (String, &Text, &Recipe)> {
        self.modules.iter().flat_map(|(module, Module { tasks, .. })| {
            tasks.iter().map(move |(name, recipe)| (format!("{module}/{name}"), name, recipe))
        })
    }

    /// Gives one of the library's refusals the line of the first task or module that it names, or
    /// of the very string in it that is at fault.
    pub fn locate(&self, error: &restamp::Error) -> anyhow::Error {
        let message = error.to_string();
        let position = |name: &str| {
            let forms = [format!("`{name}`"), format!(" {name} -> ")];
            forms.iter().filter_map(|form| message.find(form)).min()
        };
        let tasks = self.recipes().map(|(id, name, recipe)| {
            let lists = [&recipe.inputs, &recipe.outputs, &recipe.deps, &recipe.env];
            (
                position(&id),
                name,
                Vec::from_iter(lists.into_iter().flatten().chain(&recipe.depfile)),
            )
        });
        let modules = (self.modules.iter())
            .map(|(name, module)| (position(name.get_ref()), name, Vec::from_iter(&module.deps)));
        let named = tasks.chain(modules).filter(|(position, ..)| position.is_some());
        let Some((_, name, strings)) = named.min_by_key(|(position, ..)| *position) else {
            return anyhow!("{}: {message}", self.path.display());
        };
        let is_at_fault = |string: &&Text| {
            position(string.get_ref()).is_some() || error.path() == Some(string.get_ref().as_ref())
        };
        self.mistake(strings.into_iter().find(is_at_fault).unwrap_or(name).span().start, &message)
    }

    fn mistake(&self, offset: usize, cause: &str) -> anyhow::Error {
        anyhow!("{}, line {}: {cause}", self.path.display(), line_at(self.text.as_bytes(), offset))
    }

    /// The glob for just this file, if it is under the directory of the tasks.
    fn glob_of(&self, file: &Path) -> Option<String> {
        let root = self.path.with_file_name(".").canonicalize().ok()?;
        Some(project::glob_of(file.canonicalize().ok()?.strip_prefix(root).ok()?))
    }
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

impl Recipe {
    fn task(&self, id: String) -> Task {
        let mut task = Task::new(id).input("command", &self.command).level(match self.cache {
            Level::Shared => CacheLevel::Shared,
            Level::Local => CacheLevel::Local,
            Level::Off => CacheLevel::Off,
        });
        // With no result of its own, it passes on every change of its dependencies.
        task = task.reproducible(self.command.is_some());
        for glob in self.inputs.iter().map(Text::get_ref) {
            task = match glob.strip_prefix('!') {
                Some(excluded) => task.exclude_glob(excluded),
                None => task.input_glob(glob),
            };
        }
        for path in self.outputs.iter().map(Text::get_ref) {
            task = if path.ends_with('/') { task.output_dir(path) } else { task.output(path) };
        }
        if let Some(depfile) = self.depfile.as_ref().map(Text::get_ref) {
            // As an output it is cleared before the command, so an old one never passes for new.
            task = task.input("depfile", depfile).output(depfile);
        }
        self.env.iter().fold(task, |task, name| task.env(name.get_ref()))
    }

    fn work(&self, task: &Context) -> Result<()> {
        let ran = self.command.as_ref().map_or(Ok(()), |command| shell(command, task));
        // It is read after a failure too, so that a watch hears the header that mends the build.
        let listed = self.depfile.as_ref().map_or(Ok(()), |it| task.fs().depfile(it.get_ref()));
        ran.and(listed.map_err(Into::into))
    }
}

/// What the command prints goes through the task's log, so that a hit shows it again.
fn shell(line: &str, task: &Context) -> Result<()> {
    let log = |line: &[u8]| {
        task.log(String::from_utf8_lossy(line.strip_suffix(b"\r").unwrap_or(line)));
    };
    let mut command = process::shell(line);
    command.current_dir(task.root());
    let mut unfinished = Vec::new();
    let status = process::run(command, Pipes::Merged, |_, bytes| {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            unfinished.extend_from_slice(piece);
            if unfinished.pop_if(|last| *last == b'\n').is_some() {
                log(&std::mem::take(&mut unfinished));
            }
        }
        true
    });
    if !unfinished.is_empty() {
        log(&unfinished);
    }
    let status = status.context("cannot start the shell")?;
    ensure!(status.success(), "its command ended with {status}");
    ensure!(signals::received().is_none(), "it was interrupted");
    Ok(())
}
