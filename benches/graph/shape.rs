//! Graphs of tasks that each copy one file, for restamp and for ninja. A run is a whole process: it
//! describes the graph, as ninja reads its file, and then builds it.

use std::ffi::OsString;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, thread};

use restamp::CacheDir;
use restamp::graph::Graph;
use restamp::task::{Status, Task, TaskCache};

use crate::common::{Bench, Sample, child, cores, let_files_age, run};

/// In place of how many tasks must run, this asks a child for the bare copies.
const BARE: &str = "bare";
/// This asks it to find the first task up to date, outside a graph.
const ALONE: &str = "alone";

#[derive(Clone, Copy)]
pub struct Shape {
    pub tasks: usize,
    /// How many tasks in a row each copy the output of the one before.
    pub chain: usize,
    /// How many headers every task reads, through one glob.
    pub headers: usize,
}

pub fn serve(args: &[OsString]) {
    let number = |index: usize| args[index].to_str().unwrap().parse().unwrap();
    let shape = Shape { tasks: number(0), chain: number(1), headers: number(2) };
    match args[3].to_str().unwrap() {
        BARE => shape.copy_on_all_cores(),
        ALONE => {
            let task = shape.task(0, &shape.input(0), &output(0));
            let outcome = task.run(&cache_here(), |_| std::io::Result::Ok(0u64));
            assert_eq!(outcome.unwrap().status(), Status::UpToDate);
        }
        _ => shape.build_here(number(3)),
    }
}

fn cache_here() -> TaskCache {
    TaskCache::new(&CacheDir::new(env::current_dir().unwrap(), ".cache").unwrap())
}

fn output(n: usize) -> String {
    format!("out/m{}/file{n}.o", n / 100)
}

impl Shape {
    fn has_source(self, n: usize) -> bool {
        n.is_multiple_of(self.chain)
    }

    pub fn input(self, n: usize) -> String {
        if self.has_source(n) { format!("src/m{}/file{n}.c", n / 100) } else { output(n - 1) }
    }

    fn header_paths(self) -> impl Iterator<Item = String> {
        (0..self.headers).map(|n| format!("include/h{n}.h"))
    }

    pub fn write_sources(self, bench: &Bench, name: &str) -> PathBuf {
        let root = bench.scratch(&format!("{name}-{}-{}", self.tasks, self.chain));
        let sources = (0..self.tasks).filter(|&n| self.has_source(n)).map(|n| self.input(n));
        for (n, path) in sources.chain(self.header_paths()).enumerate() {
            let path = root.join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("int f{n}(void);\n")).unwrap();
        }
        root
    }

    /// A project that ninja has built.
    pub fn built_by_ninja(self, bench: &Bench) -> PathBuf {
        let root = self.write_sources(bench, "ninja");
        let headers = String::from_iter(self.header_paths().map(|path| format!(" {path}")));
        let headers = if headers.is_empty() { headers } else { format!(" |{headers}") };
        let mut text = String::from("rule copy\n  command = cp $in $out\n");
        for n in 0..self.tasks {
            writeln!(text, "build {}: copy {}{headers}", output(n), self.input(n)).unwrap();
        }
        fs::write(root.join("build.ninja"), text).unwrap();
        ninja(&root);
        let again = Command::new("ninja").current_dir(&root).output().unwrap();
        assert_eq!(again.stdout, b"ninja: no work to do.\n");
        root
    }

    /// Builds in a process of its own, which fails unless so many tasks run and the rest are up to
    /// date.
    pub fn build(self, root: &Path, ran: usize) -> Sample {
        self.call(root, &ran.to_string())
    }

    /// Makes the same outputs with no tracking, in a process of its own.
    pub fn copy_bare(self, root: &Path) -> Sample {
        self.call(root, BARE)
    }

    /// Finds one task up to date, in a process of its own and with no graph.
    pub fn check_alone(self, root: &Path) -> Sample {
        self.call(root, ALONE)
    }

    /// The system calls that a first build makes for each task, besides those of the bare copies.
    /// It is `None` without `strace`.
    pub fn calls_per_task(self, bench: &Bench) -> Option<f64> {
        Command::new("strace").arg("-V").output().ok()?;
        let count = |job: &str| {
            let root = self.write_sources(bench, &format!("traced-{job}"));
            let (child, report) = (self.child(job), root.with_extension("calls"));
            let_files_age();
            let mut strace = Command::new("strace");
            strace.args(["-f", "-c", "-U", "calls", "-o"]).arg(&report).arg(child.get_program());
            run(strace.args(child.get_args()).current_dir(root));
            let report = fs::read_to_string(report).unwrap();
            report.split_whitespace().nth_back(1).unwrap().parse::<f64>().unwrap()
        };
        Some((count(&self.tasks.to_string()) - count(BARE)) / self.tasks as f64)
    }

    fn call(self, root: &Path, job: &str) -> Sample {
        run(self.child(job).current_dir(root))
    }

    fn child(self, job: &str) -> Command {
        let numbers = [self.tasks, self.chain, self.headers].map(|number| number.to_string());
        child(numbers.into_iter().chain([job.to_owned()]))
    }

    fn task(self, n: usize, from: &str, to: &str) -> Task {
        let task = Task::new(format!("m{}/copy{n}", n / 100)).input_file(from).output(to);
        if self.headers > 0 { task.input_glob("include/*.h") } else { task }
    }

    fn build_here(self, ran: usize) {
        let mut graph = Graph::new();
        let mut handles = Vec::with_capacity(self.tasks);
        for n in 0..self.tasks {
            let from = self.input(n);
            let to = output(n);
            let task = self.task(n, &from, &to);
            let node = graph.add(task, move |task| fs::copy(task.path(&from), task.path(&to)));
            let node = if self.has_source(n) { node } else { node.depends_on(handles[n - 1]) };
            handles.push(node.handle());
        }
        let run = graph.plan(&cache_here(), handles).unwrap().run().unwrap();
        let count = |status| run.outcomes().filter(|outcome| outcome.status() == status).count();
        assert_eq!([count(Status::Ran), count(Status::UpToDate)], [ran, self.tasks - ran]);
    }

    /// Each thread takes whole directories of 100 files.
    fn copy_on_all_cores(self) {
        let copy_from = |first: usize| {
            for start in (first * 100..self.tasks).step_by(100 * cores()) {
                fs::create_dir_all(Path::new(&output(start)).parent().unwrap()).unwrap();
                for n in start..self.tasks.min(start + 100) {
                    fs::copy(self.input(n), output(n)).unwrap();
                }
            }
        };
        thread::scope(|scope| {
            (0..cores()).for_each(|first| _ = scope.spawn(move || copy_from(first)))
        });
    }
}

pub fn ninja(root: &Path) -> Sample {
    run(Command::new("ninja").current_dir(root))
}
