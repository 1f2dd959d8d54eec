//! The one log that holds the states of a checkout's tasks.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{fs, io, thread};

use restamp::graph::Graph;
use restamp::task::{Status, Task};

use crate::common::{Project, later};
use crate::faults::on_step;
use crate::support::{cache, copy, idle, plan_all, ran};

const LOG: &str = ".cache/tasks.restamp-data/log";

/// Each run of any task returns a new number. All but `edited` read nothing.
struct Large {
    project: Project,
    runs: AtomicUsize,
}

impl Large {
    fn built() -> Large {
        let large = Large { project: Project::with(&[("input", "1")]), runs: AtomicUsize::new(0) };
        large.run();
        large
    }

    fn work(&self) -> io::Result<usize> {
        Ok(self.runs.fetch_add(1, SeqCst))
    }

    /// The tasks that ran, and the value of `t7`. Each call reads the log anew.
    fn run(&self) -> (String, usize) {
        let mut graph = Graph::new();
        let tasks = (0..300).map(|n| Task::new(format!("t{n}")));
        let handles = Vec::from_iter(tasks.map(|task| graph.add(task, |_| self.work()).handle()));
        graph.add(Task::new("edited").input_file("input"), |_| self.work());
        let run = later().apply(|| plan_all(&graph, &cache(&self.project)).run().unwrap());
        (ran(&run), *run.value(handles[7]).unwrap())
    }
}

fn log_length(project: &Project) -> u64 {
    project.path(LOG).metadata().unwrap().len()
}

#[test]
fn an_edit_appends_little_and_no_change_appends_nothing() {
    let large = Large::built();
    let before = large.project.disk_state(LOG);
    let length = log_length(&large.project);
    let (_, value) = large.run();
    assert_eq!(large.project.disk_state(LOG), before);

    large.project.write("input", "22");
    assert_eq!(large.run(), ("edited".into(), value));
    assert_eq!(large.run(), (String::new(), value));
    assert!((1..2000).contains(&(log_length(&large.project) - length)));
}

#[test]
fn a_state_that_another_handle_replaced_or_cleaned_is_not_used() {
    let large = Large::built();
    let kept = cache(&large.project);
    let alone = |task: Task| task.run(&kept, |_| large.work()).unwrap();
    let forced = alone(Task::new("t7").force(true));
    assert_eq!(large.run(), (String::new(), *forced.value()));

    kept.clean("*", "t7").unwrap();
    assert_eq!(large.run(), ("t7".into(), forced.value() + 1));
    assert_eq!(*alone(Task::new("t7")).value(), forced.value() + 1);
}

#[test]
fn a_log_that_is_cut_or_damaged_anywhere_gives_no_stale_hit_and_is_mended() {
    let project = Project::new();
    let mut graph = Graph::new();
    copy(&mut graph, "first", "in", "a");
    copy(&mut graph, "second", "a", "b").depends_on("first");
    let statuses = || {
        let run = later().apply(|| plan_all(&graph, &cache(&project)).run().unwrap());
        assert_eq!(project.read("b"), project.read("in"));
        Vec::from_iter(run.outcomes().map(|outcome| outcome.status()))
    };
    for text in ["1", "2"] {
        project.write("in", text);
        statuses();
    }
    let sound = fs::read(project.path(LOG)).unwrap();
    for at in (0..sound.len()).step_by(61) {
        let mut flipped = sound.clone();
        flipped[at] ^= 1;
        let zeroed = [&sound[..at], &vec![0; sound.len() - at]].concat();
        for (ruin, text) in [(&flipped[..], "1"), (&sound[..at], "2"), (&zeroed[..], "1")] {
            project.write(LOG, ruin);
            project.write("in", text);
            assert!(statuses().iter().all(|status| status.is_hit()), "at {at}");
            assert_eq!(statuses(), [Status::UpToDate; 2], "at {at}");
        }
    }
}

#[test]
fn writers_beside_compactions_lose_no_state_and_the_log_stays_small() {
    let project = Project::new();
    let task = |writer: usize, round: usize| Task::new(format!("t{writer}")).input("round", round);
    let status = |cache: &_, task: Task| task.run(cache, |_| io::Result::Ok(())).unwrap().status();
    thread::scope(|scope| {
        for writer in 0..4 {
            let cache = cache(&project);
            scope.spawn(move || {
                for round in 0..150 {
                    assert_eq!(status(&cache, task(writer, round)), Status::Ran);
                    assert_eq!(status(&cache, task(writer, round)), Status::UpToDate);
                }
            });
        }
    });
    assert!((0..4).all(|writer| status(&cache(&project), task(writer, 149)) == Status::UpToDate));
    assert!(log_length(&project) < 80_000, "{}", log_length(&project));
}

#[test]
fn a_failure_at_any_step_of_a_compaction_keeps_every_state() {
    for failing in ["create", "write", "rename"] {
        let project = Project::new();
        let mut graph = Graph::new();
        (0..300).for_each(|n| _ = graph.add(Task::new(format!("t{n}")), idle));
        let finished = std::sync::Arc::new(AtomicUsize::new(0));
        let counter = finished.clone();
        let counting = cache(&project).on_event(move |_| _ = counter.fetch_add(1, SeqCst));
        let hooks = on_step(move |step, path| {
            let is_log = path.file_stem().is_some_and(|stem| stem == "log");
            match step == failing && is_log && finished.load(SeqCst) == 600 {
                true => Err(io::ErrorKind::StorageFull.into()),
                false => Ok(()),
            }
        });
        hooks.apply(|| plan_all(&graph, &counting).run().unwrap());
        let uncompacted = log_length(&project);
        let run = plan_all(&graph, &cache(&project)).run().unwrap();
        assert!(run.outcomes().all(|outcome| outcome.status() == Status::UpToDate));
        assert!(log_length(&project) < uncompacted, "the {failing} of the first one did not fail");
    }
}

#[test]
fn a_task_sees_what_its_dependency_wrote_without_declaring_it() {
    let project = Project::with(&[("src/a", "1"), ("style", "1")]);
    let mut graph = Graph::new();
    let read = |task: &restamp::graph::Context| fs::read_to_string(task.path("src/a"));
    graph.add(Task::new("before").input_glob("src/*").input_file("src/a"), read);
    let format = |task: &restamp::graph::Context| fs::copy(task.path("style"), task.path("src/a"));
    graph.add(Task::new("format").input_file("style"), format).depends_on("before");
    let after = [Task::new("glob").input_glob("src/*"), Task::new("named").input_file("src/a")];
    let after = after.map(|task| graph.add(task, read).depends_on("format").handle());
    let run = || later().apply(|| plan_all(&graph, &cache(&project)).run().unwrap());
    run();
    run();
    project.write("style", "2");
    let run = run();
    assert_eq!(after.map(|task| &run.value(task).unwrap()[..]), ["2"; 2]);
}

/// A log of `count` tasks, each of which returns its number and the text of a file of its own.
fn many_tasks(count: usize) -> Project {
    let project = Project::new();
    let mut graph = Graph::new();
    for n in 0..count {
        project.write(format!("in/{n}"), "1");
        graph.add(numbered(n), move |task| {
            task.log("read");
            Ok::<_, io::Error>((n, task.fs().read_to_string(format!("in/{n}"))?))
        });
    }
    later().apply(|| plan_all(&graph, &cache(&project)).run().unwrap());
    project
}

fn numbered(n: usize) -> Task {
    Task::new(format!("t{n}")).input_file(format!("in/{n}"))
}

/// Runs one task of [`many_tasks`] as a new process would.
fn run_alone(project: &Project, n: usize) -> Status {
    let work = |task: &restamp::task::Context| {
        task.log("read");
        task.fs().read_to_string(format!("in/{n}")).map(|text| (n, text))
    };
    let outcome = later().apply(|| numbered(n).run(&cache(project), work)).unwrap();
    assert_eq!(outcome.value(), &(n, project.read(format!("in/{n}"))));
    assert_eq!(outcome.messages(), ["read"]);
    outcome.status()
}

#[test]
#[cfg(target_os = "linux")]
fn a_lone_task_reads_no_more_of_a_longer_log() {
    let bytes_read = || -> u64 {
        let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.split_whitespace().nth(1).unwrap().parse().unwrap()
    };
    let [few, many] = [500, 2000].map(|count| {
        let project = many_tasks(count);
        let before = bytes_read();
        [0, 7, count - 1]
            .into_iter()
            .for_each(|n| assert_eq!(run_alone(&project, n), Status::UpToDate));
        project.write("in/7", "22");
        project.write("in/9999", "new");
        assert_eq!([7, 9999].map(|n| run_alone(&project, n)), [Status::Ran; 2]);
        assert_eq!([7, 9999].map(|n| run_alone(&project, n)), [Status::UpToDate; 2]);
        bytes_read() - before
    });
    assert!(many < few + few / 2, "{few}, then {many}");
}

#[test]
fn a_lone_task_gets_no_wrong_answer_from_a_long_log_that_is_damaged_and_mends_it() {
    let project = many_tasks(400);
    let sound = fs::read(project.path(LOG)).unwrap();
    let places = |text: &'static [u8]| Vec::from_iter(memchr::memmem::find_iter(&sound, text));
    let in_heads = places(b"restamp\0").into_iter().flat_map(|at| (at + 44..at + 137).step_by(7));
    // A state's value starts with these tags, and 99 is the task's number.
    let in_value = places(&[20, 6, 99]).into_iter().map(|at| at + 2);
    assert_eq!(in_value.len(), 1);
    let anywhere = (0..sound.len()).step_by(sound.len() / 40);
    for at in in_heads.chain(in_value).chain(places(b"t99")).chain(places(b"in/99")).chain(anywhere)
    {
        let mut flipped = sound.clone();
        flipped[at] ^= 1;
        project.write(LOG, flipped);
        assert!(run_alone(&project, 99).is_hit(), "at {at}");
        assert_eq!(run_alone(&project, 99), Status::UpToDate, "at {at}");
    }
}
