use super::{TASKS, built, expect_run, summary};
use crate::common::Project;
use crate::{expect_error, run};

#[test]
fn a_mistake_gets_its_line_and_cause_with_any_line_ending() {
    // Each is added to the sound file, from line 14 on. Where the library does not quote the
    // string at fault, the line is the task's.
    let mistakes = [
        ("[web", 14, "unclosed table"),
        ("[web]\ndeps = 'lib'", 15, "expected a sequence"),
        ("[web]\n\ndeps = ['lob']", 16, "`lob`, and there is no such module"),
        ("[web]\ndeps = ['web']", 15, "web -> web"),
        ("[lib.tasks.join]", 14, "duplicate key"),
        ("[web.task.go]", 14, "unknown field `task`"),
        ("[web.tasks.go]\noutputs = ['a']", 14, "`go` needs a `command`"),
        ("[web.tasks.'a/b']\ncommand = ''", 14, "cannot have a `/`"),
        ("@input = []", 16, "unknown field `input`"),
        ("@cache = 'remote'", 16, "unknown variant `remote`"),
        ("@deps = [\n'lib/join',\n'nope']", 18, "`nope`, and there is no such task"),
        ("@deps = ['go']", 14, "web/go -> web/go"),
        ("@inputs = ['a/[']", 16, "unclosed character class"),
        ("@inputs = ['out/lib']", 16, "`web/go` does not depend on that task"),
        ("@outputs = ['out/lib/x']", 16, "the task `lib/join` writes out/lib"),
        ("@outputs = ['../x']", 14, "outside the project's root"),
        ("@inputs = ['a']\noutputs = ['a']", 16, "own inputs"),
        ("@depfile = ['a.d']", 16, "expected a string"),
        ("@depfile = 'out/lib'", 16, "the task `lib/join` writes out/lib"),
        ("[web.tasks.go]\ndeps = ['lib/join']\ndepfile = 'a.d'", 14, "`go` needs a `command`"),
        ("@env = ['A=1']", 14, "not a variable's name"),
    ];
    for (added, line, cause) in mistakes {
        let text = TASKS.to_owned() + &added.replace('@', "[web.tasks.go]\ncommand = 'true'\n");
        for text in [format!("\u{feff}{}", text.replace('\n', "\r\n")), text] {
            let project = Project::with(&[("tasks.toml", &text)]);
            let outcome = run(&project, "build run join");
            let start = format!("error: tasks.toml, line {line}: ");
            let error = outcome.stderr;
            assert!(error.starts_with(&start) && error.contains(cause), "{added}\n{error}");
            assert!(outcome.code == 2 && !project.exists("out"));
        }
    }
}

#[test]
fn a_file_that_is_missing_empty_or_not_utf_8_is_an_error() {
    let project = Project::new();
    expect_error(&project, "build run join", "cannot read tasks.toml");
    project.write("tasks.toml", "");
    expect_error(&project, "build run join", "It has: none");
    project.write("tasks.toml", b"\n# caf\xe9");
    expect_error(&project, "build run join", "line 2: the text is not UTF-8");
}

#[test]
fn a_byte_order_mark_and_crlf_change_no_key_and_another_command_does() {
    let (project, tasks) = (
        built(),
        TASKS.replace("\"cat out/lib app/* > out/app\"", "'''\ncat app/* \\\n> out/app\n'''"),
    );
    project.write("tasks.toml", &tasks);
    expect_run(&project, "build run join", &["app/join runs: the input `command` changed"], (1, 1));
    project.write("tasks.toml", format!("\u{feff}{}", tasks.replace('\n', "\r\n")));
    expect_run(&project, "build run join", &[], (2, 0));
}

#[test]
fn a_command_has_the_callers_environment_and_only_declared_variables_are_in_the_key() {
    let tasks =
        "[a.tasks.go]\nenv = ['ONE']\noutputs = ['out/']\ncommand = 'echo $ONE$TWO > out/x'";
    let project = Project::with(&[("tasks.toml", tasks)]);
    let output_with = |[one, two]: [&str; 2]| {
        let mut build = project.example("build");
        build.args(["run", "go"]).env("ONE", one).env("TWO", two);
        assert!(build.output().unwrap().status.success());
        project.read("out/x")
    };
    assert_eq!([["1", "1"], ["1", "2"], ["2", "2"]].map(output_with), ["11\n", "11\n", "22\n"]);
}

#[test]
fn only_a_task_whose_cache_is_off_runs_every_time() {
    let tasks = ["shared", "local", "off"]
        .map(|level| format!("[{level}.tasks.go]\ncommand = 'true'\ncache = '{level}'\n"));
    let project = Project::with(&[("tasks.toml", &tasks.concat())]);
    assert_eq!(run(&project, "build run go").lines.pop(), Some(summary(0, 3, 0)));
    expect_run(&project, "build run go", &["off/go runs: its cache is off"], (2, 1));
}

#[test]
fn a_task_with_no_command_passes_changes_on_and_a_glob_can_exclude() {
    let more = "[web.tasks.all]\ndeps = ['app/join']\n[web.tasks.show]\ndeps = ['all']\n\
                inputs = ['web/**', '!**/*.tmp']\ncommand = 'cat out/app'";
    let project = built();
    project.write("tasks.toml", [TASKS, more].concat());
    assert_eq!(run(&project, "build run show").lines[2], "[web/show] 12");
    project.write("web/a.tmp", "");
    expect_run(&project, "build run show", &["[web/show] 12"], (4, 0));
    project.write("app/b", "3");
    assert_eq!(run(&project, "build run show").lines[3], "[web/show] 13");
}
