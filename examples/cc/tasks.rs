//! The graph: a task for each C file, and then a link.

use std::env;
use std::process::Command;

use anyhow::{Context as _, Result, ensure};
use restamp::Files;
use restamp::graph::{Context, Graph, Run};
use restamp::task::{Task, TaskCache};

use super::includes::look_for_headers;

const PROGRAM: &str = "out/program";

pub fn build(cache: &TaskCache) -> Result<Run> {
    let cc = &env::var("CC").unwrap_or("cc".into());
    let cflags = &words("CFLAGS");
    let libraries = &words("LDLIBS");
    // `-MMD` leaves out the system's headers, which would tie each result to this checkout. The
    // compiler's version stands for them in the key.
    let version = Command::new(cc).arg("--version").output();
    let version = version.with_context(|| format!("cannot run {cc}"))?.stdout;
    let task = |id: &str| Task::new(id).input("compiler", &version).input("CFLAGS", cflags);

    let mut graph = Graph::new();
    let mut objects = Vec::new();
    for source in Files::new(".").include("**/*.c").find()?.iter() {
        let source = source.strip_prefix(".").unwrap_or(source).to_string_lossy().into_owned();
        // All objects are in one directory, since pruning would leave empty ones behind.
        let object = format!("out/objects/{}.o", source.replace(['/', '\\'], "%"));
        let compile = task(&source).input_file(&source).output(&object);
        let compile = graph.add(compile.env("CPATH").env("C_INCLUDE_PATH"), move |task| {
            look_for_headers(task, source.as_ref(), cflags);
            // The depfile is no output, so a change to it alone does not reach the link.
            let depfile = tempfile::NamedTempFile::new()?.into_temp_path();
            let mut command = Command::new(cc);
            command.args(cflags).args(["-c", &format!("./{source}"), "-o", &object]);
            run(task, command.args(["-MMD", "-MF"]).arg(&depfile))?;
            task.fs().depfile(&depfile)?;
            anyhow::Ok(object.clone())
        });
        objects.push(compile.handle());
    }
    ensure!(!objects.is_empty(), "there is no C file below this directory");

    let link = task("link").input("LDLIBS", libraries).env("LIBRARY_PATH").output(PROGRAM);
    let to_link = objects.clone();
    let link = graph.add(link, move |task| {
        let objects = to_link.iter().map(|object| task.value(*object));
        let objects = objects.collect::<Result<Vec<_>, _>>()?;
        run(task, Command::new(cc).args(cflags).args(objects).args(libraries).args(["-o", PROGRAM]))
    });
    let link = objects.iter().fold(link, |link, object| link.depends_on(object)).handle();

    graph.prune(cache)?;
    Ok(graph.plan(cache, [link])?.run()?)
}

fn words(variable: &str) -> Vec<String> {
    env::var(variable).unwrap_or_default().split_whitespace().map(String::from).collect()
}

/// What the compiler prints goes through the task's log, so that a hit shows its warnings again.
fn run(task: &Context, compiler: &mut Command) -> Result<()> {
    // Debug information would otherwise hold the path of this checkout.
    compiler.arg(format!("-ffile-prefix-map={}=.", task.root().display()));
    let output = compiler.current_dir(task.root()).env("PWD", task.root()).output()?;
    String::from_utf8_lossy(&output.stderr).lines().for_each(|line| task.log(line));
    ensure!(output.status.success(), "the compiler ended with {}", output.status);
    Ok(())
}
