//! One small build in each way that restamp offers. It makes `out/NAME` from each `src/NAME`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use restamp::graph::Graph;
use restamp::task::{Context, Task, TaskCache};
use restamp::{Analysis, CacheDir, ChangeReport, FileFunction, Files, Findings, PerFile, Style};

use crate::common::Project;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Build {
    Tracked,
    TrackedPerFile,
    Analysis,
    FunctionByHash,
    Task,
    IncrementalTask,
    Plan,
    FunctionByExistence,
    DiffInputs,
    DiffOutputs,
    PerFile,
    Cached,
    InputChanged,
    OutputChanged,
    Transaction,
}

/// The builds whose outputs restamp knows and hashes.
pub const HASHED: [Build; 7] = [
    Build::Tracked,
    Build::TrackedPerFile,
    Build::Analysis,
    Build::FunctionByHash,
    Build::Task,
    Build::IncrementalTask,
    Build::Plan,
];

/// The builds that only a durable cache protects.
pub const UNSEEN: [Build; 8] = [
    Build::FunctionByExistence,
    Build::DiffInputs,
    Build::DiffOutputs,
    Build::PerFile,
    Build::Cached,
    Build::InputChanged,
    Build::OutputChanged,
    Build::Transaction,
];

pub fn all() -> impl Iterator<Item = Build> {
    HASHED.into_iter().chain(UNSEEN)
}

/// Gives the project `count` sources. Those of each `edition` differ, and have the same size.
pub fn write_sources(project: &Project, count: usize, edition: u8) {
    project.mkdir("out");
    for number in 0..count {
        project
            .write(format!("src/{number}"), format!("{number}, edition {edition}\n").repeat(500));
    }
}

/// The outputs that a clean build would make otherwise.
pub fn wrong_outputs(project: &Project) -> Vec<PathBuf> {
    let is_wrong = |source: &PathBuf| {
        fs::read(output_of(source)).ok() != Some(fs::read(source).unwrap().to_ascii_uppercase())
    };
    sources_in(project.root()).unwrap().into_iter().filter(is_wrong).map(output_of).collect()
}

fn sources_in(root: &Path) -> io::Result<Vec<PathBuf>> {
    Ok(Files::new(root.join("src")).find()?.iter().map(Path::to_owned).collect())
}

fn output_of(source: impl AsRef<Path>) -> PathBuf {
    let source = source.as_ref();
    source.ancestors().nth(2).unwrap().join("out").join(source.file_name().unwrap())
}

/// Calls a function after each output is written.
struct Work<'a>(&'a (dyn Fn() + Sync));

impl Work<'_> {
    /// Sets the size and then writes in place, as a linker does, so a lost write leaves no trace in
    /// the stat.
    fn make(&self, source: &Path) -> io::Result<()> {
        let text = fs::read(source)?.to_ascii_uppercase();
        let output = output_of(source);
        fs::create_dir_all(output.parent().unwrap())?;
        let mut file = File::options().write(true).create(true).truncate(false).open(output)?;
        file.set_len(text.len() as u64)?;
        file.write_all(&text)?;
        self.0();
        Ok(())
    }

    fn make_all(&self, sources: impl IntoIterator<Item: AsRef<Path>>) -> io::Result<()> {
        sources.into_iter().try_for_each(|source| self.make(source.as_ref()))
    }

    fn make_changed(&self, cache: &CacheDir, sources: &[PathBuf]) -> io::Result<()> {
        let work = |report: &ChangeReport| self.make_all(report.changed());
        restamp::diff_inputs(&cache.store("sources"), Style::Hash, sources, work)
    }
}

impl Build {
    /// Builds, and gives the number of outputs that the work wrote.
    #[track_caller]
    pub fn run(self, project: &Project, is_durable: bool) -> usize {
        let count = AtomicUsize::new(0);
        let done = self.try_run(project, is_durable, || _ = count.fetch_add(1, Relaxed));
        done.unwrap_or_else(|error| panic!("{self:?}: {error}"));
        count.load(Relaxed)
    }

    pub fn try_run(
        self,
        project: &Project,
        is_durable: bool,
        after_output: impl Fn() + Sync,
    ) -> io::Result<()> {
        let work = Work(&after_output);
        let cache = project.cache().durable(is_durable);
        let store = &cache.store("build");
        let sources = &sources_in(project.root())?;
        let texts = || sources.iter().map(fs::read_to_string).collect::<io::Result<Vec<_>>>();
        let if_changed = |changed, _| work.make_all(sources.iter().filter(|_| changed));
        let per_file = PerFile::new(store).checkpoint_every(std::time::Duration::from_secs(3600));
        let task = Task::new("build").input_glob("src/*").output_dir("out");
        match self {
            Build::Tracked => restamp::tracked(store, (), |fs| {
                for source in &fs.find(&Files::new(project.path("src")))? {
                    fs.write(output_of(source), fs.read(source)?.to_ascii_uppercase())?;
                    work.0();
                }
                Ok(())
            }),
            Build::TrackedPerFile => {
                let results = per_file.run_tracked(sources, |source, fs| {
                    fs.output(output_of(source))?;
                    work.make(source)
                });
                results?.into_values().map(drop)
            }
            Build::Analysis => cache.transaction(|cache| analyse(cache, sources, &work)),
            Build::FunctionByHash | Build::FunctionByExistence => {
                let style = if self == Build::FunctionByHash { Style::Hash } else { Style::Exists };
                let function = FileFunction::new(store).inputs(Style::Hash).outputs(style);
                let made = function.run(sources, |inputs, outputs| {
                    work.make_all(sources.iter().filter(|source| {
                        inputs.changed().contains(source)
                            || outputs.modified().contains(output_of(source))
                    }))?;
                    Ok(sources.iter().map(output_of).collect())
                });
                made.map(drop)
            }
            Build::Task => task.run(&TaskCache::new(&cache), |_| work.make_all(sources)).map(drop),
            Build::IncrementalTask => {
                let work = |task: &Context| work.make_changed(task.cache_dir(), sources);
                task.incremental(true).run(&TaskCache::new(&cache), work).map(drop)
            }
            Build::Plan => run_plan(&cache, sources, &work),
            Build::DiffInputs => work.make_changed(&cache, sources),
            Build::DiffOutputs => restamp::diff_outputs(store, Style::Hash, sources, |report| {
                work.make_all(report.changed())
            }),
            Build::PerFile => per_file.run(sources, |it| work.make(it))?.into_values().map(drop),
            Build::Cached => restamp::cached(store, texts()?, |_| work.make_all(sources)),
            Build::InputChanged => restamp::input_changed(store, texts()?, if_changed),
            Build::OutputChanged => restamp::output_changed(store, texts, if_changed),
            Build::Transaction => cache.transaction(|cache| work.make_changed(cache, sources)),
        }
    }

    #[cfg(target_os = "linux")]
    pub fn is_of_tasks(self) -> bool {
        matches!(self, Build::Task | Build::IncrementalTask | Build::Plan)
    }
}

/// Runs a task for each source.
fn run_plan(cache: &CacheDir, sources: &[PathBuf], work: &Work) -> io::Result<()> {
    let mut graph = Graph::new();
    let mut goals = Vec::new();
    for (number, source) in sources.iter().enumerate() {
        let task = Task::new(number.to_string()).input_file(source).output(output_of(source));
        goals.push(graph.add(task, move |_| work.make(source)).handle());
    }
    graph.plan(&TaskCache::new(cache), goals)?.run()?;
    Ok(())
}

fn analyse(cache: &CacheDir, sources: &[PathBuf], work: &Work) -> io::Result<()> {
    let next = restamp::last_output(&cache.store("analysis"), |last: Option<Analysis>| {
        restamp::diff_inputs(&cache.store("sources"), Style::Hash, sources, |report| {
            let mut redo = last.unwrap_or_default().redo(report)?;
            for (source, _) in redo.all() {
                work.make(&source)?;
                let mut findings = Findings::new();
                findings.product(output_of(&source));
                redo.record(&source, findings)?;
            }
            Ok(redo.finish()?.0)
        })
    });
    next.map(drop)
}
