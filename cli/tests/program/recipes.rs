//! The recipes of the manual, with the real tools.

use crate::common::Project;
use crate::support::{Program, project};

/// The block of code below this heading of the manual.
fn recipe(heading: &str) -> String {
    let manual = include_str!("../../../docs/program.md");
    let (_, section) = manual.split_once(&format!("### {heading}\n")).unwrap();
    let (_language, code) = section.split("```").nth(1).unwrap().split_once('\n').unwrap();
    code.to_owned()
}

/// Puts a script in front of the real tool, so that its calls are noted.
fn note_calls_of(project: &Project, name: &str) {
    let real = project.sh(&format!("command -v {name}")).said(0, "").stdout;
    project.tool(name, &format!("exec {} \"$@\"", real.trim()));
}

fn in_git(project: &Project) {
    project.remove(".git");
    let config = "git config user.name test && git config user.email test@example.invalid";
    project.sh(&format!("git init -q -b main && {config} && git config core.hooksPath .git/hooks"));
}

#[test]
fn make_compiles_in_parallel_and_a_branch_and_back_compiles_nothing() {
    let project = project(&[("n.h", "#define N 1\n"), (".gitignore", "*.[od]\napp\n")]);
    project.write("Makefile", recipe("In a Makefile"));
    project.write(
        "main.c",
        "#include <stdio.h>\nint f0(void);\nint main(void) { printf(\"%d\", f0()); }",
    );
    for n in 0..8 {
        let header = if n < 2 { "#include \"n.h\"" } else { "#define N 0" };
        project.write(format!("f{n}.c"), format!("{header}\nint f{n}(void) {{ return N; }}\n"));
    }
    note_calls_of(&project, "cc");
    in_git(&project);
    let make_after = |change: &str| {
        // The make of macOS compares whole seconds.
        if cfg!(target_os = "macos") {
            std::thread::sleep(std::time::Duration::from_secs(1));
        }
        let ended = project.sh(&format!("{change} && make -s -j8 && ./app")).said(0, "");
        assert_eq!(ended.stderr, "");
        (ended.calls.len(), ended.stdout)
    };
    assert_eq!(make_after("git add . && git commit -qm one"), (10, "1".into()));
    assert_eq!(make_after("touch *.c"), (0, "1".into()));
    let branch = "git switch -qc other && echo '#define N 2' >n.h && git commit -qam two";
    assert_eq!(make_after(branch), (3, "2".into()));
    assert_eq!(make_after("git switch -q main"), (0, "1".into()));
    // As in CI, the clone is elsewhere and has only the cache.
    let clone = "git clone -q . ../clone && mv .restamp ../clone && cd ../clone";
    assert_eq!(make_after(clone), (0, "1".into()));
}

#[test]
fn a_depfile_is_read_from_the_working_directory_and_a_new_compiler_counts() {
    let source = "#include <stddef.h>\n#include \"../my header.h\"\nint a = A;";
    let project = project(&[("src/a.c", source), ("my header.h", "#error\n")]);
    let real = project.sh("command -v cc").stdout;
    note_calls_of(&project, "cc");
    let compile = || {
        let ended = project.sh(&format!("cd src && {}", recipe("A compiler with a depfile")));
        assert!(!ended.stderr.contains("restamp"), "{}", ended.stderr);
        (ended.code, ended.calls.iter().filter(|call| *call != "--version").count())
    };
    assert_eq!(compile(), (1, 1));
    for (value, calls) in [(1, 1), (1, 0), (2, 1), (1, 0)] {
        project.write("my header.h", format!("#define A {value}\n"));
        assert_eq!(compile(), (0, calls));
    }
    project.tool("cc", &format!("exec {} -O2 \"$@\"", real.trim()));
    assert_eq!([compile(), compile()], [(0, 1), (0, 0)]);
    project.write("src/a.c", "int a;");
    project.remove("my header.h");
    assert_eq!([compile(), compile()], [(0, 1), (0, 0)]);
}

#[test]
fn a_git_hook_checks_only_the_files_of_a_commit() {
    let project = project(&[("good one.sh", "true\n"), ("-bad.sh", "if\n"), ("notes", "")]);
    in_git(&project);
    project.write(".git/hooks/pre-commit", recipe("In a git hook"));
    project.chmod(".git/hooks/pre-commit", 0o755);
    note_calls_of(&project, "bash");
    let checks = |line: &str| {
        let calls = project.sh(line).said(0, "").calls;
        Vec::from_iter(calls.into_iter().filter(|call| call.starts_with("-n ")))
    };
    assert_eq!(checks("git add good* notes && git commit -qm one"), ["-n good one.sh"]);
    project.sh("git add . && git commit -qm two").said(1, "on ./-bad.sh");
    project.sh("git reset -q && git rm -q good* && git commit -qm three").called(&[]);
    assert!(checks("git checkout -q HEAD~ -- 'good one.sh' && git commit -qm four").is_empty());
    assert_eq!(project.sh("git rev-list --count HEAD").stdout, "3\n");
}

#[test]
fn rustfmt_formats_in_batches_and_again_after_a_new_config() {
    let project = project(&[("rustfmt.toml", "")]);
    (0..120).for_each(|n| drop(project.write(format!("src/{n}.rs"), "fn  main( ){f( );}")));
    note_calls_of(&project, "rustfmt");
    let batches = || {
        let calls = project.sh(&recipe("A formatter in batches")).said(0, "").calls;
        let mut files = Vec::from_iter(calls.iter().map(|call| call.matches(".rs").count()));
        files.retain(|count| *count > 0);
        files.sort();
        files
    };
    assert_eq!([batches(), batches()], [vec![20, 50, 50], vec![]]);
    assert_eq!(project.read("src/7.rs"), "fn main() {\n    f();\n}\n");
    project.write("src/7.rs", "fn  main( ){f( );}");
    assert_eq!(batches(), [1]);
    project.write("rustfmt.toml", "hard_tabs = true");
    assert_eq!([batches(), batches()], [vec![20, 50, 50], vec![]]);
    assert_eq!(project.read("src/7.rs"), "fn main() {\n\tf();\n}\n");
    project.write("src/.rustfmt.toml", "tab_spaces = 2");
    assert_eq!([batches(), batches()], [vec![20, 50, 50], vec![]]);
    assert_eq!(project.read("src/7.rs"), "fn main() {\n  f();\n}\n");
}
