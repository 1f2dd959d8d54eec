//! A project with a task cache, and a task that writes whatever tree its input file describes.
//!
//! A *plan* is words: `a=text` is a file, `a*=text` an executable, `a>b` a link, `a/` a directory.

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, io};

use restamp::Hooks;
use restamp::task::{Context, Event, Outcome, Reason, Status, Task, TaskCache};

use crate::common::{Project, mode_of, set_mode, symlink, with_slashes};

pub struct Build {
    project: Project,
    pub tasks: TaskCache,
    warnings: Arc<Mutex<Vec<String>>>,
}

impl Deref for Build {
    type Target = Project;

    fn deref(&self) -> &Project {
        &self.project
    }
}

impl Build {
    pub fn new() -> Build {
        Build::of(Project::new())
    }

    pub fn of(project: Project) -> Build {
        let warnings = Arc::new(Mutex::new(Vec::new()));
        let heard = warnings.clone();
        let tasks = TaskCache::new(&project.cache()).on_event(move |event| {
            if let Event::Warning { text, .. } = event {
                heard.lock().unwrap().push((*text).to_owned());
            }
        });
        Build { project, tasks, warnings }
    }

    pub fn with(self, change: impl FnOnce(TaskCache) -> TaskCache) -> Build {
        Build { tasks: change(self.tasks), ..self }
    }

    /// The warnings since the last call, one a line.
    pub fn warnings(&self) -> String {
        std::mem::take(&mut *self.warnings.lock().unwrap()).join("\n")
    }

    #[track_caller]
    pub fn expect_warning(&self, part: &str) {
        let warnings = self.warnings();
        assert!(warnings.contains(part), "no `{part}` in: {warnings}");
    }

    /// Runs a task whose work does nothing.
    pub fn idle(&self, task: &Task) -> Outcome {
        task.run(&self.tasks, |_| io::Result::Ok(())).unwrap()
    }

    /// Runs a task that carries out `plan`.
    pub fn try_make(&self, task: &Task, plan: &str) -> io::Result<Outcome<String>> {
        if fs::read_to_string(self.path("plan")).ok().as_deref() != Some(plan) {
            self.write("plan", plan);
        }
        task.run(&self.tasks, carry_out)
    }

    #[track_caller]
    pub fn make(&self, task: &Task, plan: &str) -> Outcome<String> {
        let outcome = self.try_make(task, plan).unwrap();
        assert_eq!(outcome.value(), plan);
        outcome
    }

    /// Asserts the status of a run of `plan`, and that `out` then holds just that.
    #[track_caller]
    pub fn expect(&self, task: &Task, plan: &str, status: Status) -> Reason {
        let outcome = self.make(task, plan);
        assert_eq!(outcome.status(), status, "{outcome}\n{}", self.warnings());
        assert_eq!(self.tree("out"), plan);
        outcome.reason().clone()
    }

    /// What is below `dir`, as a sorted plan. Only empty directories appear.
    pub fn tree(&self, dir: impl AsRef<Path>) -> String {
        let top = self.path(dir);
        if !top.exists() {
            return String::new();
        }
        let word = |path: PathBuf| {
            let (name, metadata) =
                (with_slashes(path.strip_prefix(&top).ok()?.display()), path.symlink_metadata());
            let metadata = metadata.unwrap();
            if metadata.is_symlink() {
                return Some(format!(
                    "{name}>{}",
                    with_slashes(path.read_link().unwrap().display())
                ));
            }
            if metadata.is_dir() {
                let is_empty = path.read_dir().unwrap().next().is_none();
                return (is_empty && path != top).then(|| format!("{name}/"));
            }
            let star = if mode_of(&metadata) & 0o100 == 0 { "" } else { "*" };
            Some(format!("{name}{star}={}", self.read(&path)))
        };
        self.disk_state(&top).into_keys().filter_map(word).collect::<Vec<_>>().join(" ")
    }

    /// The files in the trash, by their paths in the project, as a sorted plan.
    pub fn trash(&self) -> String {
        let folders = self.path(".cache/trash.restamp-trash").read_dir().into_iter().flatten();
        let mut trees: Vec<_> = folders.map(|folder| self.tree(folder.unwrap().path())).collect();
        trees.sort();
        trees.join(" ")
    }

    /// The files below a directory of the cache.
    pub fn cached(&self, dir: &str) -> Vec<PathBuf> {
        let dir = self.path(".cache").join(dir);
        let all = if dir.exists() { self.disk_state(dir) } else { Default::default() };
        all.into_keys().filter(|path| path.is_file()).collect()
    }

    /// Gives the store the layout of a shared one, with a file for each entry and blob.
    pub fn unpacked(self) -> Build {
        self.with(|tasks| tasks.store_in(".cache"))
    }

    /// How many entries and blobs are stored, in packs or as files.
    pub fn stored(&self) -> (usize, usize) {
        let statistics = self.tasks.statistics().unwrap();
        (statistics.entries(), statistics.blobs())
    }

    pub fn packs(&self) -> Vec<PathBuf> {
        let mut files = self.cached("content.restamp-data/packs");
        files.retain(|path| path.extension().is_some_and(|it| it == "pack"));
        files
    }

    pub fn blobs(&self) -> Vec<PathBuf> {
        assert!(self.packs().is_empty(), "not every blob is a file");
        self.cached("content.restamp-data/blobs")
    }

    pub fn entries(&self) -> Vec<PathBuf> {
        assert!(self.packs().is_empty(), "not every entry is a file");
        self.cached("content.restamp-data/entries")
    }

    /// The state log, and the records in the tasks' private caches.
    pub fn states(&self) -> Vec<PathBuf> {
        let mut files = self.cached("tasks.restamp-data");
        files.retain(|path| {
            path.ends_with("log") || path.extension().is_some_and(|it| it == "restamp-record")
        });
        files
    }
}

/// Brings `count` tasks up to date that each write one small file, and counts those that ran.
pub fn run_small_tasks(tasks: &TaskCache, count: usize) -> usize {
    let has_run = |name: &String| {
        let outcome = Task::new(name).output(name).run(tasks, |task| task.fs().write(name, name));
        outcome.unwrap().status() == Status::Ran
    };
    (0..count).map(|n| format!("out/{n}")).filter(has_run).count()
}

/// Owns the directory `out`.
pub fn in_dir() -> Task {
    Task::new("app/make").input_file("plan").output_dir("out")
}

/// Names each of its outputs in the area `out`.
pub fn in_area() -> Task {
    Task::new("app/make").input_file("plan").output_area("out")
}

/// Writes the plan in the file `plan` below `out`, and returns it. The word `!` fails.
pub fn carry_out(task: &Context) -> io::Result<String> {
    let plan = fs::read_to_string(task.path("plan"))?;
    let place = |name: &str| task.output(Path::new("out").join(name));
    for word in plan.split_whitespace() {
        if let Some((name, content)) = word.split_once('=') {
            let path = place(name.trim_end_matches('*'))?;
            fs::write(&path, content)?;
            let mode = if name.ends_with('*') { 0o755 } else { 0o644 };
            set_mode(path, mode)?;
        } else if let Some((name, target)) = word.split_once('>') {
            symlink(target, place(name)?)?;
        } else if word == "!" {
            return crate::common::fail();
        } else {
            fs::create_dir(place(word)?)?;
        }
    }
    Ok(plan)
}

/// Work that writes `made` to a file.
pub fn write_to(name: &'static str) -> impl Fn(&Context) -> io::Result<()> {
    move |task| fs::write(task.output(name)?, "made")
}

/// Work that returns the text of a file.
pub fn read_from(name: &'static str) -> impl Fn(&Context) -> io::Result<String> {
    move |task| fs::read_to_string(task.path(name))
}

/// Runs `work` with the clock that many days ahead.
pub fn on_day<T>(day: u64, work: impl FnOnce() -> T) -> T {
    Hooks { clock_ahead: Duration::from_secs(day * 86_400), ..Hooks::default() }.apply(work)
}

pub fn paths(names: &[&str]) -> Vec<PathBuf> {
    names.iter().map(PathBuf::from).collect()
}

/// Work for a call that must be a hit, or be refused.
pub fn never<T>(_: &Context) -> io::Result<T> {
    panic!("the work ran")
}

/// Whether any file in the cache holds `text`.
pub fn cache_holds(build: &Build, text: &str) -> bool {
    let holds = |file| memchr::memmem::find(&fs::read(file).unwrap(), text.as_bytes()).is_some();
    build.cached("").iter().any(holds)
}

/// Finds all its inputs but `main` as it runs.
pub fn expander() -> Task {
    Task::new("app/expand").input_file("main").output("out/main")
}

/// Joins the files that `main` names. Each is sought in `first`, and then in `second`.
pub fn expand(task: &Context) -> io::Result<String> {
    let mut text = String::new();
    let mut waiting = vec![fs::read_to_string(task.path("main"))?];
    while let Some(name) = waiting.pop() {
        let read = |dir| task.fs().read_to_string(format!("{dir}/{name}"));
        let part = read("first").or_else(|_| read("second"))?;
        waiting.extend(part.strip_prefix('>').map(String::from));
        text += &part;
    }
    task.fs().write("out/main", &text).map(|()| text)
}

impl Build {
    /// Adds the files that [`expand`] reads. It then gives `1`.
    pub fn with_parts(self) -> Build {
        for (name, text) in [("main", "a"), ("second/a", "1"), ("second/b", "2")] {
            self.write(name, text);
        }
        self
    }

    /// Asserts the status and the text of a run of [`expand`], and that a dry run foretold it.
    #[track_caller]
    pub fn expect_expanded(&self, status: Status, text: &str) -> Outcome<String> {
        let forecast = expander().dry_run(&self.tasks).unwrap();
        let outcome = expander().run(&self.tasks, expand).unwrap();
        assert_eq!((outcome.status(), &outcome.value()[..]), (status, text), "{}", self.warnings());
        assert_eq!(self.read("out/main"), text);
        if status != Status::Downloaded {
            assert_eq!((forecast.status(), forecast.reason()), (status, outcome.reason()));
        }
        outcome
    }
}
