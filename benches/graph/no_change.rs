//! Graphs of tasks that each copy one file. A case is a whole process: it describes the graph, as
//! ninja reads its file, and finds nothing to do.

use std::ffi::OsString;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use restamp::CacheDir;
use restamp::graph::Graph;
use restamp::task::{Status, Task, TaskCache};

use crate::common::{Bench, Sample, child, let_files_age, run};

#[derive(Clone, Copy)]
struct Shape {
    tasks: usize,
    /// How many tasks in a row each copy the output of the one before.
    chain: usize,
}

const FLAT: Shape = Shape { tasks: 10_000, chain: 1 };

pub fn beside_ninja(bench: &Bench) {
    for (shape, case) in [(FLAT, "10,000 tasks"), (Shape { chain: 10, ..FLAT }, "10,000 in chains")]
    {
        let [root, ninja_root] = ["ours", "ninja"].map(|name| shape.write_sources(bench, name));
        fs::write(ninja_root.join("build.ninja"), shape.ninja_file()).unwrap();
        let ninja = || {
            let mut ninja = Command::new("ninja");
            ninja.current_dir(&ninja_root);
            ninja
        };
        run(&mut ninja());
        shape.build_and_settle(&root);
        assert_eq!(ninja().output().unwrap().stdout, b"ninja: no work to do.\n");
        let [ours, ninja] =
            bench.in_turn([&mut || shape.call(&root, Status::UpToDate), &mut || run(&mut ninja())]);
        bench.ratio(&format!("no change, {case}"), ours.time, "ninja", ninja.time, Some(1.5));
    }
}

pub fn scale(bench: &Bench) {
    let [mut large, mut small] = [Shape { tasks: 100_000, ..FLAT }, FLAT].map(|shape| {
        let root = shape.write_sources(bench, "scale");
        shape.build_and_settle(&root);
        move || shape.call(&root, Status::UpToDate)
    });
    let [large, small] = bench.in_turn([&mut large, &mut small]);
    bench.ratio("no change, 100,000 tasks", large.time, "10,000 tasks", small.time, Some(12.0));
}

pub fn serve(args: &[OsString]) {
    let [tasks, chain] = [0, 1].map(|index| args[index].to_str().unwrap().parse().unwrap());
    let (shape, mut graph) = (Shape { tasks, chain }, Graph::new());
    let mut handles = Vec::with_capacity(tasks);
    for n in 0..tasks {
        let (from, to) = (shape.input(n), output(n));
        let task = Task::new(format!("m{}/copy{n}", n / 100)).input_file(&from).output(&to);
        let node = graph.add(task, move |task| fs::copy(task.path(&from), task.path(&to)));
        let node = if shape.has_source(n) { node } else { node.depends_on(handles[n - 1]) };
        handles.push(node.handle());
    }
    let cache = TaskCache::new(&CacheDir::new(env::current_dir().unwrap(), ".cache").unwrap());
    let run = graph.plan(&cache, handles).unwrap().run().unwrap();
    let status = run.outcomes().next().unwrap().status();
    assert_eq!(args[2], *status.to_string());
    assert_eq!(run.outcomes().filter(|outcome| outcome.status() == status).count(), tasks);
}

fn output(n: usize) -> String {
    format!("out/m{}/file{n}.o", n / 100)
}

impl Shape {
    fn has_source(self, n: usize) -> bool {
        n.is_multiple_of(self.chain)
    }

    fn input(self, n: usize) -> String {
        if self.has_source(n) { format!("src/m{}/file{n}.c", n / 100) } else { output(n - 1) }
    }

    fn write_sources(self, bench: &Bench, name: &str) -> PathBuf {
        let root = bench.scratch(&format!("{name}-{}-{}", self.tasks, self.chain));
        for n in (0..self.tasks).filter(|&n| self.has_source(n)) {
            let path = root.join(self.input(n));
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("int f{n}(void);\n")).unwrap();
        }
        root
    }

    fn ninja_file(self) -> String {
        let mut text = String::from("rule copy\n  command = cp $in $out\n");
        for n in 0..self.tasks {
            writeln!(text, "build {}: copy {}", output(n), self.input(n)).unwrap();
        }
        text
    }

    /// The second run settles the young outputs, and so writes states that are young in their turn.
    fn build_and_settle(self, root: &Path) {
        for status in [Status::Ran, Status::UpToDate] {
            self.call(root, status);
            rustix::fs::sync();
            let_files_age();
        }
    }

    /// Runs the graph in a process of its own, which fails if any task has another status.
    fn call(self, root: &Path, expected: Status) -> Sample {
        let args = [self.tasks.to_string(), self.chain.to_string(), expected.to_string()];
        run(child(args).current_dir(root))
    }
}
