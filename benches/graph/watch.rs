//! The time from a save to the start of the work, and the CPU that a watch takes in between.

use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};
use std::{fs, thread};

use restamp::graph::Graph;
use restamp::task::{Task, TaskCache};
use restamp::{CacheDir, Cancel, Files, Watcher};
use rustix::time::{ClockId, clock_gettime};

use crate::common::{Bench, Figure, Sample, let_files_age, run};

const IDLE: Duration = Duration::from_secs(3);

enum News {
    Started(Instant),
    Finished,
}

/// A watch that runs until it is cancelled.
type Watch<'a> = &'a (dyn Fn(&Sender<News>, &Cancel) + Sync);

pub fn measure(bench: &Bench, tree: &Path) {
    // The saves go to a copy.
    let root = &bench.scratch("tree");
    run(Command::new("cp").arg("-a").arg(tree).arg(root));
    let files = Files::new(root).find().unwrap();
    let files: Vec<_> = files.iter().filter(|file| !file.is_symlink()).collect();
    let folders = root.read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    let folders = folders.filter_map(|name| name.into_string().ok());
    let per_folder: Vec<_> = folders
        .map(|name| if root.join(&name).is_dir() { format!("{name}/**") } else { name })
        .collect();
    rustix::fs::sync();
    let_files_age();

    let cases: [(_, Watch); 3] = [
        ("file set", &|news, cancel| watch_files(root, news, cancel)),
        ("one task", &|news, cancel| {
            watch_plan(root, &bench.scratch("one"), &["**".into()], news, cancel)
        }),
        ("a task a folder", &|news, cancel| {
            watch_plan(root, &bench.scratch("many"), &per_folder, news, cancel)
        }),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for (case, watch) in cases {
        let (cancel, (sender, news)) = (&Cancel::new(), mpsc::channel());
        thread::scope(|scope| {
            scope.spawn(move || watch(&sender, cancel));
            first_start(&news);
            let [start] = bench.in_turn([&mut || save(random.choice(&files).unwrap(), &news)]);
            bench.limit(&format!("save to work, {case}"), start.time, Figure::Seconds(0.1));
            bench.limit(&format!("CPU in 3 idle s, {case}"), idle_cpu(), Figure::Seconds(0.001));
            cancel.cancel();
        });
    }
}

fn watch_files(root: &Path, news: &Sender<News>, cancel: &Cancel) {
    let mut watcher = Watcher::new().files(&Files::new(root)).cancel_on(cancel);
    while watcher.wait().unwrap() {
        news.send(News::Started(Instant::now())).unwrap();
        news.send(News::Finished).unwrap();
    }
}

/// One task for each glob. The time ends when a closure is entered.
fn watch_plan(root: &Path, cache: &Path, globs: &[String], news: &Sender<News>, cancel: &Cancel) {
    let mut graph = Graph::new();
    for (n, glob) in globs.iter().enumerate() {
        graph.add(Task::new(format!("m{n}/check")).input_glob(glob), |_| {
            news.send(News::Started(Instant::now())).map_err(io::Error::other)
        });
    }
    let cache = TaskCache::new(&CacheDir::new(root, cache).unwrap());
    let plan = graph.plan(&cache, graph.ids()).unwrap().cancel_on(cancel);
    let watched = plan.watch(&mut Watcher::new(), |run| {
        run.unwrap();
        news.send(News::Finished).unwrap();
    });
    watched.unwrap();
}

/// Waits for a run to end, and tells when its work began.
fn first_start(news: &Receiver<News>) -> Instant {
    let starts = news.iter().map_while(|news| match news {
        News::Started(start) => Some(start),
        News::Finished => None,
    });
    starts.min().expect("the run did some work")
}

fn save(file: &Path, news: &Receiver<News>) -> Sample {
    thread::sleep(Duration::from_millis(200));
    let mut file = fs::File::options().append(true).open(file).unwrap();
    let saved = Instant::now();
    file.write_all(b"\n").unwrap();
    drop(file);
    Sample { time: Figure::Seconds((first_start(news) - saved).as_secs_f64()), peak: None }
}

/// Of this whole process, while it sleeps.
fn idle_cpu() -> Figure {
    let cpu = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap();
    thread::sleep(Duration::from_millis(200));
    let before = cpu();
    thread::sleep(IDLE);
    Figure::Seconds((cpu() - before).as_secs_f64())
}
