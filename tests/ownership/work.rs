//! A tool that carries out a plan, in each of the ways in which restamp can own its outputs.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{env, fs};

use restamp::graph::Graph;
use restamp::task::{Retention, Task, TaskCache};
use restamp::{CacheDir, PerFile, TrackedFs, tracked};
use serde::{Deserialize, Serialize};

use crate::common::{fail, kill_this_process, set_mode, unprivileged};
use crate::faults::{as_child, on_step};
use crate::history::{Call, Job, Plan};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Tool {
    Tracked,
    /// `run_tracked`, with a source for each job.
    PerFile,
    /// A task that owns all of `out`.
    Directory,
    /// A task that declares each output of its plan.
    Declared,
    Area,
    IncrementalArea,
}

/// A point in the work at which a test can step in.
#[derive(Clone, Copy, PartialEq)]
pub enum Moment {
    Start,
    HalfWritten,
    End,
}

type Witness<'a> = &'a (dyn Fn(Moment) + Sync);

impl Tool {
    pub fn is_task(self) -> bool {
        !matches!(self, Tool::Tracked | Tool::PerFile)
    }

    pub fn call(self, root: &Path, call: &Call, witness: Witness) -> io::Result<()> {
        let cache = CacheDir::new(root, ".cache")?;
        let tasks = TaskCache::new(&cache);
        let work = Work { tool: self, root, cache: &cache, witness };
        match call {
            Call::Build(plan) => work.build(plan)?,
            Call::Collect => drop(tasks.collect(Retention::new().max_size(0))?),
            _ if !self.is_task() => work.build(&Plan::default())?,
            Call::Prune => drop(Graph::new().prune(&tasks)?),
            Call::Clean => drop(tasks.clean("%", "%")?),
        }
        Ok(())
    }
}

/// What a clean build leaves in the file of `job`.
pub fn clean_content(job: Job, version: u8, part: &str) -> String {
    format!("{job:?} {version} {}", if job == Job::Nest { part } else { "" })
}

struct Work<'a> {
    tool: Tool,
    root: &'a Path,
    cache: &'a CacheDir,
    witness: Witness<'a>,
}

impl Work<'_> {
    fn build(&self, plan: &Plan) -> io::Result<()> {
        let task = Task::new("app/make").input("plan", plan);
        let task = match self.tool {
            Tool::Tracked => {
                return tracked(&self.cache.store("all"), plan, |fs| self.carry_out(plan, fs));
            }
            Tool::PerFile => return self.build_each(plan),
            Tool::Directory => task.output_dir("out"),
            Tool::Declared => plan.jobs.iter().fold(task, |task, job| match job {
                Job::Unpack => task.output_dir(job.output()),
                _ => task.output(job.output()),
            }),
            Tool::Area => task.output_area("out"),
            Tool::IncrementalArea => task.output_area("out").incremental(true),
        };
        task.run(&TaskCache::new(self.cache), |task| self.carry_out(plan, task.fs())).map(drop)
    }

    /// Gives each job a source that holds its part of the plan.
    fn build_each(&self, plan: &Plan) -> io::Result<()> {
        let parts = plan.jobs.iter().map(|&job| (vec![job], false));
        let mut sources = Vec::new();
        for (jobs, fails) in parts.chain(plan.fails.then(|| (Vec::new(), true))) {
            let source = self.root.join(format!("{jobs:?}.json"));
            fs::write(&source, serde_json::to_vec(&Plan { jobs, fails, version: plan.version })?)?;
            sources.push(source);
        }
        let results = PerFile::new(&self.cache.store("each"))
            .jobs(1)
            .run_tracked(&sources, |source, fs| {
                self.carry_out(&serde_json::from_slice(&fs.read(source)?)?, fs)
            })?;
        results.into_values().map(drop)
    }

    fn carry_out(&self, plan: &Plan, fs: &TrackedFs) -> io::Result<()> {
        (self.witness)(Moment::Start);
        plan.jobs.iter().try_for_each(|&job| self.do_job(job, plan.version, fs))?;
        (self.witness)(Moment::End);
        if plan.fails { fail() } else { Ok(()) }
    }

    fn do_job(&self, job: Job, version: u8, fs: &TrackedFs) -> io::Result<()> {
        let (file, content) = (self.root.join(job.file()), clean_content(job, version, ""));
        match job {
            Job::Write | Job::WriteBelow => fs.write(file, content),
            // An incremental task asks to keep its earlier file, so it must not add to that.
            Job::Append if self.tool != Tool::IncrementalArea => {
                let mut archive =
                    fs::File::options().create(true).append(true).open(fs.output(file)?)?;
                archive.write_all(content.as_bytes())
            }
            Job::Spawn | Job::Append => {
                fs::write(fs.output(&file)?, "half")?;
                (self.witness)(Moment::HalfWritten);
                fs::write(file, content)
            }
            Job::Unpack => {
                let sealed = fs.output(self.root.join(job.output()))?.join("sealed");
                fs::create_dir_all(&sealed)?;
                fs::write(file, content)?;
                set_mode(sealed, 0o555)
            }
            Job::Nest => {
                let read = |inner: &TrackedFs| inner.read_to_string(self.root.join("part"));
                let part = tracked(&self.cache.store("inner"), (), read)?;
                fs.write(file, clean_content(job, version, &part))
            }
        }
    }
}

#[test]
#[ignore = "a child of other tests"]
fn die_at_a_step() {
    let (tool, call, last): (Tool, Call, usize) = serde_json::from_str(&as_child().1).unwrap();
    let taken = Arc::new(AtomicUsize::new(0));
    let step = move || {
        if taken.fetch_add(1, Relaxed) == last {
            kill_this_process();
        }
    };
    let in_work = step.clone();
    let hooks = on_step(move |_, _| {
        step();
        Ok(())
    });
    let root = env::current_dir().unwrap();
    unprivileged(Vec::new, || drop(hooks.apply(|| tool.call(&root, &call, &|_| in_work()))));
}
