//! Reads that no declaration shows, in a graph.

use std::{fs, io};

use restamp::graph::{Context, Graph};
use restamp::task::{Reason, Status, Task, TaskCache};
use restamp::{Files, Hooks};

use crate::common::Project;

type Read = fn(&Context) -> io::Result<()>;

fn graph_of(reader: Task, read: Read, depends: bool) -> Graph<'static> {
    let mut graph = Graph::new();
    graph.add(Task::new("app/generate").output("gen/a.h"), |task| task.fs().write("gen/a.h", "1"));
    graph.add(Task::new("app/between"), |_| io::Result::Ok(())).depends_on("app/generate");
    let reader = graph.add(reader, read);
    if depends {
        reader.depends_on("app/between");
    }
    graph
}

#[test]
fn reading_an_output_without_depending_on_its_task_fails_the_reader() {
    let plain = || Task::new("app/read");
    let cases: [(Task, Read); 7] = [
        (plain(), |task| task.fs().read("gen/a.h").map(drop)),
        (plain(), |task| task.fs().read("alias/a.h").map(drop)),
        (plain(), |task| Ok(_ = task.fs().exists("gen/a.h"))),
        (plain(), |task| Ok(_ = task.fs().find(&Files::new(".").include("**/a.h"))?)),
        (plain(), |task| Ok(_ = task.fs().read("gen"))),
        (plain(), |task| task.fs().read("symlink").map(drop)),
        (plain().input_file("symlink"), |task| fs::read(task.path("symlink")).map(drop)),
    ];
    for (index, (reader, read)) in cases.into_iter().enumerate() {
        let project = Project::new();
        project.link("alias", "gen");
        project.link("symlink", "alias/a.h");
        let cache = TaskCache::new(&project.cache());
        let run = |depends| {
            let graph = graph_of(reader.clone(), read, depends);
            let plan = graph.plan(&cache, ["app/read"]).map_err(|error| error.to_string())?;
            plan.run().map(drop).map_err(|error| error.to_string())
        };
        // The output does not exist the first time, and does the second.
        for _ in 0..2 {
            let error = run(false).expect_err(&index.to_string());
            let named =
                ["`app/read`", "`app/generate`", "gen/a.h"].map(|name| error.contains(name));
            assert_eq!(named, [true; 3], "{index}: {error}");
            run(true).unwrap();
        }
    }
}

#[test]
fn a_hit_is_refused_too_once_another_task_writes_what_it_read() {
    let project = Project::with(&[("gen/a.h", "1")]);
    let cache = TaskCache::new(&project.cache());
    Task::new("app/read").run(&cache, |task| task.fs().read("gen/a.h").map(drop)).unwrap();
    let graph = graph_of(Task::new("app/read"), |_| panic!("the work ran"), false);
    let error = graph.plan(&cache, ["app/read"]).unwrap().run().unwrap_err().to_string();
    assert!(error.contains("the task `app/generate` writes it"), "{error}");
}

#[test]
fn a_file_that_a_dependency_has_just_written_is_cached_at_once() {
    for coarse_times in [false, true] {
        let project = Project::new();
        let cache = TaskCache::new(&project.cache());
        let declare: Read = |task| {
            task.fs().input("gen/a.h");
            Ok(())
        };
        let graph = graph_of(Task::new("app/read"), declare, true);
        let plan = graph.plan(&cache, ["app/read"]).unwrap();
        let status = || plan.run().unwrap().outcome("app/read").unwrap().status();
        let statuses = Hooks { coarse_times, ..Hooks::default() }.apply(|| [status(), status()]);
        assert_eq!(statuses, [Status::Ran, Status::UpToDate]);

        project.remove("gen");
        let forecasts = plan.dry_run().unwrap();
        assert_eq!(forecasts[2].reason(), &Reason::DependencyPending("app/generate".into()));
    }
}

#[test]
fn an_incremental_task_may_drop_a_dependency_whose_output_it_no_longer_reads() {
    let project = Project::new();
    let cache = TaskCache::new(&project.cache());
    let run = |read: Read, depends| {
        let graph = graph_of(Task::new("app/read").incremental(true), read, depends);
        graph.plan(&cache, ["app/read"]).unwrap().run().map(drop).map_err(|it| it.to_string())
    };
    let reads: Read = |task| task.fs().read("gen/a.h").map(drop);
    run(reads, true).unwrap();
    run(|_| Ok(()), false).unwrap();

    run(reads, true).unwrap();
    let reader = Task::new("app/read").incremental(true).input("fails", true);
    let graph = graph_of(reader, |_| Err(io::Error::other("its own error")), false);
    let error = graph.plan(&cache, ["app/read"]).unwrap().run().unwrap_err().to_string();
    assert!(error.contains("its own error"), "{error}");
}
