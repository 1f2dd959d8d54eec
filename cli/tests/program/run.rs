//! `run` on every system.

use crate::common::Project;
use crate::support::{Program, RESTAMP, edit_unseen, project};

const COPY: &str = "run -i src/** -o out/ -- copy-file src/a out/a";
const CALL: [&str; 1] = ["src/a out/a"];

fn copied() -> Project {
    let project = project(&[("src/a", "one")]);
    copy(&project, COPY).called(&CALL);
    project
}

/// `cmd` takes a `/` in a path for an option.
fn copy(project: &Project, line: &str) -> crate::support::Ended {
    let (flags, command) = line.split_once(" -- ").unwrap();
    project.restamp(&format!("{flags} -- {}", command.replace('/', std::path::MAIN_SEPARATOR_STR)))
}

#[test]
fn a_hit_repeats_each_stream_and_restores_the_output() {
    let project = copied();
    let hit = copy(&project, COPY).called(&[]);
    assert_eq!([hit.stdout, hit.stderr], ["out\n", "err\n"]);
    project.remove("out");
    assert_eq!(copy(&project, COPY).called(&[]).stdout, "out\n");
    assert_eq!(project.read("out/a"), "one");
}

#[test]
fn content_decides_and_earlier_results_stay() {
    let project = copied();
    project.write("src/a", "one");
    copy(&project, COPY).called(&[]);
    project.write("src/a", "two");
    copy(&project, COPY).called(&CALL);
    project.write("src/new", "");
    copy(&project, COPY).called(&CALL);
    project.remove("src/new");
    project.write("src/a", "one");
    copy(&project, COPY).called(&[]);
    assert_eq!(project.read("out/a"), "one");
}

#[test]
fn an_edit_that_keeps_size_and_time_is_seen() {
    let project = copied();
    edit_unseen(&project, "src/a", "two");
    copy(&project, COPY).called(&CALL);
}

#[test]
fn a_failure_keeps_its_exit_code_and_is_not_remembered() {
    let project = copied();
    project.write("src/a", "bad");
    for _ in 0..2 {
        let failed = copy(&project, COPY);
        assert_eq!((failed.code, &failed.stderr[..], failed.calls.len()), (3, "err\n", 1));
    }
    project.write("src/a", "one");
    copy(&project, COPY).called(&[]);
    assert_eq!(project.read("out/a"), "one");
}

#[test]
fn the_words_the_program_the_variables_and_the_probes_are_in_the_key() {
    let project = project(&[("a", "1"), ("b", "1")]);
    let run = |file: &str, flag: Option<&str>, other: &str| {
        let mut command = project.command(RESTAMP);
        command.args(["run", "-i", "a", "-e", "FLAG", "--probe"]);
        command.arg(if cfg!(windows) { "echo %PROBED%" } else { "echo $PROBED >&2" });
        command.args(["--", "check", file]).envs(flag.map(|flag| ("FLAG", flag)));
        project.finish(command.env("PROBED", other))
    };
    run("a", None, "1").called(&["a"]);
    run("a", None, "1").called(&[]);
    run("b", None, "1").called(&["b"]);
    run("a", Some("x"), "1").called(&["a"]);
    run("a", None, "2").called(&["a"]);
    run("a", None, "1").called(&[]);
    project.tool("check", "echo a new one under the old name");
    assert_eq!(run("a", None, "1").called(&["a"]).stdout, "a new one under the old name\n");
}

#[test]
fn nothing_is_remembered_of_a_command_during_which_a_probe_changed() {
    for name in ["run", "each"] {
        let project = project(&[("a", "1"), ("version", "1")]);
        project.tool("upgrade", "echo 2 >version");
        let run = || {
            let probe = if cfg!(windows) { "type version" } else { "cat version" };
            let words = [name, "-i", "a", "--probe", probe, "--", "upgrade"];
            project.finish(project.command(RESTAMP).args(words)).calls.len()
        };
        assert_eq!([run(), run(), run()], [1, 1, 0]);
        project.write("version", "1");
        assert_eq!(run(), 1, "{name}");
    }
}

#[cfg(unix)]
#[test]
fn a_script_with_windows_line_ends_is_not_called_missing() {
    let project = project(&[("a", ""), ("draft", "#!/bin/sh\r\ntrue\r\n")]);
    let line = "cp draft script && chmod +x script && restamp run -i a -- ./script";
    project.sh(line).said(127, "its interpreter does not exist");
}

#[test]
fn a_changed_flag_is_the_same_task_and_owns_the_earlier_outputs() {
    let project = copied();
    copy(&project, "run -i src/** -o ./out/ -- copy-file src/a out/b").called(&["src/a out/b"]);
    assert!(!project.exists("out/a"));
    project.write("out/mine", "notes");
    copy(&project, COPY).said(0, "trash");
}

#[test]
fn paths_are_relative_to_the_working_directory_and_the_cache_is_at_the_root() {
    let project = project(&[("[x]/a", "1"), ("y/a", "1"), ("lib/b", "1"), ("lib/c.log", "1")]);
    for flag in ["-i a", "--gitignore"] {
        let line = format!("run {flag} -i * -i ../lib/** -i !**/*.log -i !../lib/d -- check a");
        let run = |dir: &str| project.restamp_in(&project.path(dir), &line);
        project.write("lib/b", flag);
        run("[x]").called(&["a"]);
        run("y").called(&["a"]);
        ["lib/c.log", "lib/d", "y/a"].iter().for_each(|name| drop(project.write(name, flag)));
        run("[x]").called(&[]);
        project.write("[x]/a", flag);
        run("[x]").called(&["a"]);
    }
    assert!(project.exists(".restamp") && !project.exists("y/.restamp"));
}

#[test]
fn a_fresh_clone_with_the_cache_hits_and_gits_own_files_do_not_count() {
    let line = "run -i ** -i !out -o out/ -- copy-file src/a out/a";
    let [first, clone] =
        ["1", "2"].map(|index| project(&[("src/a", "one"), (".git/index", index)]));
    copy(&first, line).called(&CALL);
    clone.rename(first.path(".restamp"), ".restamp");
    drop(first);
    copy(&clone, line).called(&[]);
    assert_eq!(clone.read("out/a"), "one");
}

#[test]
fn a_shared_directory_serves_another_checkout() {
    let [first, second] = [(); 2].map(|()| project(&[("src/a", "one")]));
    let line =
        COPY.replace(" -- ", &format!(" --shared-dir {} -- ", first.outside("drive").display()));
    copy(&first, &line).called(&CALL);
    assert_eq!(copy(&second, &line).called(&[]).stdout, "out\n");
    assert_eq!(second.read("out/a"), "one");
}

#[test]
fn inputs_obey_gitignore_only_when_asked_and_a_removed_rule_counts() {
    let project = project(&[("src/a", "1"), ("src/b.tmp", "1"), (".gitignore", "*.tmp")]);
    let (obeying, plain) = ("run --gitignore -i src -- check", "run -i src -- check src/a");
    assert!([obeying, plain].iter().all(|line| project.restamp(line).calls.len() == 1));
    project.write("src/b.tmp", "2");
    project.restamp(obeying).called(&[]);
    project.restamp(plain).called(&["src/a"]);
    project.write(".gitignore", "");
    project.restamp(obeying).called(&[""]);
}

#[test]
fn force_dry_run_and_explain() {
    let project = project(&[("src/a", "one")]);
    let with = |flag: &str| copy(&project, &COPY.replace(" -- ", &format!(" {flag} -- ")));
    let before = project.disk_state(".");
    let forecast = with("--dry-run").called(&[]).stdout;
    assert_eq!(forecast, "@run/out would run: there is no earlier run\n");
    assert_eq!(project.disk_state("."), before);
    copy(&project, COPY).called(&CALL);
    with("--explain").said(0, "restamp: @run/out is up to date\n");
    with("--force").called(&CALL);
    project.write("src/a", "two");
    with("--explain").said(0, "restamp: @run/out runs: the file src/a changed\n");
}

#[test]
fn verify_finds_an_input_that_was_not_named() {
    let project = project(&[("a", "one"), ("b", "")]);
    let copy = "run -i b -o out --verify -- copy-file a out";
    let check = "run -i b --verify -- check a";
    for _ in 0..2 {
        project.restamp(copy).called(&["a out"]);
        project.restamp(check).called(&["a"]);
    }
    project.write("a", "odd");
    project.restamp(copy).said(125, "differs from a new run in the output out");
    project.restamp(check).said(125, "differs from a new run");
}

#[test]
fn a_mistake_exits_with_125_and_says_what_to_do() {
    let project = project(&[("a", "mine")]);
    let mistakes = [
        ("run -- check", "-i GLOB or --depfile"),
        ("run -i !a -- check", "-i GLOB or --depfile"),
        ("run -i a", "<COMMAND>"),
        ("run -i a --nonsense -- check", "--nonsense"),
        ("run -i  -- check", "a glob is empty"),
        ("run -i a[ -- check", "a["),
        ("run -i a -e KEY=hunter2 -- check", "`KEY=` is not a variable's name"),
        ("run -i a --probe no-such-tool -- check", "the probe `no-such-tool` ended"),
        ("run -i a -o a -- fix a", "restamp each --fix"),
        ("run --gitignore -i * -o a -- fix a", "restamp each --fix"),
        ("run -i a -o ../out -- check", "outside the project's root"),
        ("run -i a --remote-read-only -- check", "--remote <URL>"),
        ("each -i a --batch 0 -- check", "--batch"),
        ("each --depends a[ -- check", "a["),
        ("nonsense", "nonsense"),
    ];
    for (line, advice) in mistakes {
        let ended = project.restamp(line).said(125, advice);
        assert!(ended.calls.is_empty() && !ended.stderr.contains("hunter2"), "{line}");
    }
    assert_eq!(project.read("a"), "mine");
    project.restamp("run -i a -o out -- check").said(125, "out");
    project.restamp("run --depfile a.d -- check").said(125, "a.d");
    for name in ["run", "each"] {
        project.restamp(&format!("{name} -i a -- no-such-tool")).said(127, "`no-such-tool`");
    }
}

#[test]
fn a_doubtful_run_succeeds_with_a_warning() {
    let project = project(&[("a", "1")]);
    project.restamp("run -i a -- fix a").said(0, "use `restamp each --fix`");
    project.restamp("run -i *.c -- check").said(0, "`*.c` matches no file");
    project.restamp("run --gitignore -i a -i *.h -- check").said(0, "`*.h` matches no file");
    project.restamp("run --gitignore -i * -- fix 0").said(0, "the input 0 appeared");
}

#[test]
fn help_starts_with_two_examples() {
    let project = Project::new();
    for line in ["--help", "-h", "run --help", "each -h"] {
        let help = project.restamp(line).called(&[]).stdout;
        assert!(help.lines().skip(1).take(2).all(|line| line.starts_with("  restamp ")), "{help}");
    }
    assert!(project.restamp("completions zsh").called(&[]).stdout.contains("--depends"));
    assert!(project.restamp("--version").called(&[]).stdout.starts_with("restamp 0."));
    assert!(!project.exists(".restamp"));
}
