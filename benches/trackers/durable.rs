//! What `CacheDir::durable` adds to a run that has a change.

use std::path::{Path, PathBuf};
use std::{fs, io};

use restamp::{CacheDir, Style, diff_inputs};

use crate::common::{Bench, time};

const FILES: usize = 1000;

pub fn with_a_change(bench: &Bench) {
    let root = bench.scratch("durable");
    fs::create_dir(&root).unwrap();
    for (case, edited) in [("durable, 1 of 1,000 files", 1), ("durable, all 1,000 files", FILES)] {
        let mut projects = ["durable", "plain", "floor"].map(|name| Project::new(&root.join(name)));
        let [durable, plain, floor] = &mut projects;
        let [ours, theirs, floor] = bench.in_turn([
            &mut || {
                durable.edit(edited);
                time(|| assert_eq!(durable.build(true), edited))
            },
            &mut || {
                plain.edit(edited);
                time(|| assert_eq!(plain.build(false), edited))
            },
            &mut || {
                floor.edit(edited);
                time(|| {
                    assert_eq!(floor.build(false), edited);
                    floor.flush();
                })
            },
        ]);
        bench.ratio(case, ours.time, "not durable", theirs.time, None);
        bench.ratio(case, ours.time, "flush floor", floor.time, None);
    }
}

struct Project {
    root: PathBuf,
    sources: Vec<PathBuf>,
    edits: usize,
}

impl Project {
    fn new(root: &Path) -> Project {
        fs::create_dir_all(root).unwrap();
        let sources = (0..FILES).map(|number| root.join(format!("{number}.c"))).collect();
        let mut project = Project { root: root.to_owned(), sources, edits: 0 };
        project.edit(FILES);
        project.build(false);
        project
    }

    /// The edits are flushed, so that a timed flush waits only for the run's own writes.
    fn edit(&mut self, count: usize) {
        self.edits += 1;
        let text = format!("int x = {};\n", self.edits).repeat(300);
        self.sources[..count].iter().for_each(|source| fs::write(source, &text).unwrap());
        self.flush();
    }

    fn build(&self, is_durable: bool) -> usize {
        let cache = CacheDir::new(&self.root, ".cache").unwrap().durable(is_durable);
        let built = diff_inputs(&cache.store("sources"), Style::Hash, &self.sources, |report| {
            for source in report.changed() {
                fs::write(source.with_extension("o"), fs::read(source)?)?;
            }
            io::Result::Ok(report.changed().len())
        });
        built.unwrap()
    }

    fn flush(&self) {
        #[cfg(target_os = "linux")]
        rustix::fs::syncfs(fs::File::open(&self.root).unwrap()).unwrap();
        #[cfg(all(unix, not(target_os = "linux")))]
        rustix::fs::sync();
    }
}
