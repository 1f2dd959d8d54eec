//! `Files::gitignore`, with git itself as the judge.

use std::process::Command;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use restamp::Files;

use crate::common::Project;

fn git(project: &Project, dir: &str, args: &str) -> String {
    let mut git = Command::new("git");
    git.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    git.env("GIT_CONFIG_NOSYSTEM", "1").args([
        "-c",
        "user.name=t",
        "-c",
        "user.email=t@example.com",
    ]);
    // `git init` turns this on where the file system ignores case, and `gitignore` does not read it.
    git.args(["-c", "core.ignoreCase=false"]);
    let output = git.current_dir(project.path(dir)).args(args.split(' ')).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn repository(names: &[&str]) -> Project {
    let project = Project::new();
    names.iter().for_each(|name| drop(project.write(name, "")));
    git(&project, ".", "init --quiet");
    project
}

fn found(project: &Project, dir: &str) -> Vec<String> {
    project.names(Files::new(project.path(dir)).gitignore(true).find().unwrap())
}

#[track_caller]
fn assert_as_git(project: &Project, dir: &str, context: &str) {
    let listed = git(project, dir, "ls-files -z --others --exclude-standard");
    let mut expected: Vec<_> = listed.split_terminator('\0').map(|n| format!("{dir}{n}")).collect();
    expected.sort();
    assert_eq!(found(project, dir), expected, "{context:?}");
}

#[test]
fn each_form_of_rule_means_what_it_does_to_git() {
    let names = "a.c|a.o|b.o|B.O|1.o|a/b|a/x/b|a/x/a.o|axb|d/a|d/axb|d/d/keep.o|#c|!n|s |s|t\t|t|\
                 {a,b}.o|[x|]|-|*|é|e\u{a0}|e|\\";
    let project = repository(&Vec::from_iter(names.split('|')));
    let rules = "*.o|/*.o|a|a/|/a|d/a|a/**|a/**/b|**/x|**/d/|a/*|*/|**|a/***/b|a**b|?.o|*.o\n!keep.o|\
                 d\n!d/a|d/*\n!d/a|*\n!*/\n!*.o|/*\n!/d/|#c|\\#c|\\!n|s  |s\\ |s\\  |t\t|e\u{a0}|\
                 {a,b}.o|*.{c,o}|{|[ab].o|[!a].o|[^a-b].o|a[!y]b|*\n!*/\n!a[!y]b|[[:digit:]].o|\
                 [[:upper:][:digit:]].*|[[:nothing:]]*|[x|[]]|[\\]]|[a-]|[z-a]*|[\\!]n|\\*|\\\\|a.c\\|é|\
                 \u{feff}a.c\r\nb.o\r\n|a.c\r| a.c|!|/|./a.c|a//b";
    for rules in rules.split('|') {
        project.write(".gitignore", rules);
        assert_as_git(&project, "", rules);
    }
}

#[test]
fn random_rules_at_two_levels_mean_what_they_do_to_git() {
    let project = repository(&["a/a/a", "a/a/b", "a/b", "a/ab/b", "ab", "b/a", "b/b/ab", "ba/a"]);
    let name = "(a|b|ab|\\*|\\*\\*|\\?|a\\*|\\*b|\\[ab\\]|\\[!a\\]|a\\[!a\\])";
    let rules = proptest::string::string_regex(&format!("(!?/?{name}(/{name}){{0,2}}/?\n){{0,3}}"));
    let rules = rules.unwrap().boxed();
    let config = Config {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    proptest!(config, |(top in rules.clone(), inner in rules)| {
        project.write(".gitignore", &top);
        project.write("a/.gitignore", &inner);
        assert_as_git(&project, "", &format!("{top}and in a\n{inner}"));
    });
}

#[test]
fn rules_above_the_start_and_in_info_exclude_count() {
    let project = repository(&["a/b/1.o", "a/b/2.o", "a/b/3.c", "a/b/4.c", "a/b/c/3.c", "a/b/5"]);
    project.write(".git/info/exclude", "5\n4.c\n");
    project.write(".gitignore", "*.o\n/a/b/3.c\n!4.c\n");
    project.write("a/.gitignore", "!b/2.o\n");
    assert_eq!(found(&project, "a/b"), ["a/b/2.o", "a/b/4.c", "a/b/c/3.c"]);
    assert_as_git(&project, "a/b/", "");
}

#[test]
fn a_linked_work_tree_shares_info_exclude() {
    let project = repository(&[]);
    git(&project, ".", "commit --quiet --allow-empty -m first");
    git(&project, ".", "worktree add --quiet linked");
    project.write(".git/info/exclude", "*.o\n");
    project.write("linked/a.o", "");
    project.write("linked/a.c", "");
    assert_as_git(&project, "linked/", "");
}

#[test]
fn a_repository_within_another_has_only_its_own_rules() {
    let project = repository(&["a.o", "inner/a.o", "inner/a.c"]);
    git(&project, "inner", "init --quiet");
    project.write(".gitignore", "*.o\n");
    project.write("inner/.git/info/exclude", "/a.c\n");
    assert_as_git(&project, "inner/", "");
    assert_eq!(found(&project, ""), [".gitignore", "inner/a.o"]);
}

#[test]
fn a_gitignore_that_is_a_symlink_is_not_followed() {
    let project = repository(&["a.o"]);
    project.write("rules", "*.o\n");
    project.link(".gitignore", "rules");
    assert_eq!(found(&project, ""), [".gitignore", "a.o", "rules"]);
}

#[test]
fn outside_a_repository_only_rules_from_the_start_down_count_and_only_if_asked() {
    let project = Project::with(&[(".gitignore", "*.c"), ("d/.gitignore", "*.o"), ("d/a.c", "")]);
    project.write("d/a.o", "");
    assert_eq!(found(&project, "d"), ["d/.gitignore", "d/a.c"]);
    assert_eq!(Files::new(project.path("d")).find().unwrap().len(), 3);
}

#[test]
fn git_does_not_see_a_cache() {
    let project = repository(&["a"]);
    project.cache().sub("sub").store("s").write(&1).unwrap();
    assert_eq!(git(&project, ".", "status --porcelain"), "?? a\n");
}

#[test]
fn the_users_own_excludes_count_if_asked_and_a_repositorys_rules_override_them() {
    let project = repository(&["a.swp", "keep.swp", "top", "d/top", "inner/b.swp", "inner/c"]);
    git(&project, "inner", "init --quiet");
    project.write(".gitignore", "!keep.swp");
    project.write(project.outside("home/.config/git/ignore"), "*.swp\n/top");
    // The home directory is a setting of the whole process, so the search runs in another.
    let mut search = crate::common::own_test("gitignore::search_as_a_user_with_excludes");
    search.env_clear();
    search.env("HOME", project.outside("home")).env("GIT_CONFIG_SYSTEM", project.outside("none"));
    let output = search.current_dir(project.root()).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(said.contains("1 passed"), "{said}");
}

#[test]
#[ignore = "another test runs it"]
fn search_as_a_user_with_excludes() {
    let found = |files: Files| format!("{:?}", files.find().unwrap());
    let expected = r#"{".gitignore", "d/top", "inner/c", "keep.swp"}"#;
    assert_eq!(found(Files::new(".").git_global_excludes(true)), expected);
    assert_eq!(found(Files::new("d").git_global_excludes(true)), r#"{"d/top"}"#);
    assert!(found(Files::new(".").gitignore(true)).contains("a.swp"));
}

#[test]
fn each_way_to_configure_git_hides_what_it_hides_from_git() {
    const A: &str = "[core]\nexcludesFile = ~/a";
    const B: &str = "[core]\nexcludesFile = ~/b";
    // Each case has files in the home directory, a variable, and the names that stay visible.
    type Case = (&'static [(&'static str, &'static str)], &'static str, &'static str);
    let cases: [Case; 15] = [
        (&[(".gitconfig", "[include]\npath = more"), ("more", A)], "", "b c"),
        (&[(".gitconfig", "[includeIf \"gitdir:project/\"]\npath = more"), ("more", A)], "", "b c"),
        (&[(".gitconfig", "[includeIf \"gitdir:other/\"]\npath = more"), ("more", A)], "", "a b c"),
        (&[(".gitconfig", "[core]\nexcludesfile = \"~/x y\" ; why"), ("x y", "c")], "", "a b"),
        (&[(".gitconfig", "[core]\nexcludesFile = ~/a\nexcludesFile = ~/b")], "", "a c"),
        (&[(".gitconfig", "[other]\nexcludesFile = ~/a")], "", "a b c"),
        (&[(".gitconfig", "[core]\nexcludesFile = ../home/b")], "", "a c"),
        (&[(".gitconfig", "[core]\nexcludesFile ="), (".config/git/ignore", "a")], "", "a b c"),
        (&[(".gitconfig", "[core]\nignoreCase"), (".config/git/ignore", "A")], "", "b c"),
        (&[(".gitconfig", A), ("../project/.git/config", B)], "", "a c"),
        (&[(".gitconfig", A), (".config/git/config", B)], "", "b c"),
        (&[(".gitconfig", A), ("other", B)], "GIT_CONFIG_GLOBAL", "a c"),
        (&[(".gitconfig", A), ("other", B)], "GIT_CONFIG", "b c"),
        (&[("other/git/ignore", "b"), (".config/git/ignore", "a")], "XDG_CONFIG_HOME", "a c"),
        (&[("system", A)], "", "b c"),
    ];
    for (files, variable, visible) in cases {
        let project = repository(&["d/a", "d/b", "d/c"]);
        let home = project.outside("home");
        for (name, text) in [("a", "a"), ("b", "b")].iter().chain(files) {
            project.write(home.join(name), text);
        }
        let words = |command: &mut Command| {
            command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
            command.env("HOME", &home).env("GIT_CONFIG_SYSTEM", home.join("system"));
            command.envs((!variable.is_empty()).then(|| (variable, home.join("other"))));
            let output = command.current_dir(project.path("d")).output().unwrap();
            let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            Vec::from_iter(text.lines().filter(|line| line.len() == 1)).join(" ")
        };
        let by_git = words(Command::new("git").args(["ls-files", "-o", "--exclude-standard"]));
        let mut search = crate::common::own_test("gitignore::print_a_search");
        let ours = words(&mut search);
        assert_eq!([by_git, ours], [visible; 2], "{files:?}");
    }
}

#[test]
#[ignore = "another test runs it"]
fn print_a_search() {
    for file in &Files::new(".").git_global_excludes(true).find().unwrap() {
        eprintln!("{}", file.file_name().unwrap().display());
    }
}

#[test]
fn rules_that_vanish_during_the_walk_count_as_absent() {
    let project = Project::with(&[("d/a", "")]);
    std::thread::scope(|scope| {
        let walks = scope.spawn(|| (0..2000).all(|_| found(&project, "d").contains(&"d/a".into())));
        while !walks.is_finished() {
            project.remove(project.write("d/.gitignore", "b"));
        }
        assert!(walks.join().unwrap());
    });
}
