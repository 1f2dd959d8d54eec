//! `Files`: globs, kinds and errors.

use std::io;

use restamp::{CacheStore, ErrorKind, Files, Hooks};

use crate::common::Project;
use crate::paths_of_step;

const TREE: [&str; 8] = [
    ".hidden.ts",
    "a.md",
    "src.ts",
    "src/[id].tsx",
    "src/a.ts",
    "src/deep/b.ts",
    "src/vendor/c.ts",
    "vendor",
];

fn tree() -> Project {
    Project::with(&TREE.map(|name| (name, "")))
}

fn finder(project: &Project, includes: &[&str], excludes: &[&str]) -> Files {
    excludes
        .iter()
        .fold(includes.iter().fold(Files::new(project.root()), Files::include), Files::exclude)
}

#[test]
fn with_no_glob_it_finds_every_file_sorted_as_bytes() {
    let project = tree();
    project.mkdir("empty");
    let found = Files::new(project.root()).find().unwrap();
    assert_eq!((found.len(), found.iter().len()), (8, 8));
    assert_eq!(project.names(&found), TREE);
    assert_eq!(project.names(found), TREE);
    assert!(Files::new(project.path("empty")).find().unwrap().is_empty());
}

#[test]
fn includes_find_what_they_match() {
    let project = tree();
    for (includes, expected) in [
        (&["*.ts"][..], ".hidden.ts src.ts"),
        (&["src/**/*.ts"], "src/a.ts src/deep/b.ts src/vendor/c.ts"),
        (&["./src//*.{ts,tsx}"], "src/[id].tsx src/a.ts"),
        (&["**/[bc].ts"], "src/deep/b.ts src/vendor/c.ts"),
        (&["*/*/?.ts"], "src/deep/b.ts src/vendor/c.ts"),
        (&["{a.md,src/deep/*}"], "a.md src/deep/b.ts"),
        (&["src/\\[id\\].tsx"], "src/[id].tsx"),
        (&["src/deep", "a.md", "*.md"], "a.md src/deep/b.ts"),
        (&["**/vendor"], "vendor"),
        (&["**/vendor/"], "src/vendor/c.ts"),
        (&["."], &TREE.join(" ")),
        (&["*.TS", "absent/**"], ""),
    ] {
        let found = finder(&project, includes, &[]).find().unwrap();
        assert_eq!(project.names(found).join(" "), expected, "{includes:?}");
    }
}

#[test]
fn excludes_win_and_cover_whole_directories() {
    let project = tree();
    for (exclude, left_out) in [
        ("**/vendor", &["src/vendor/c.ts", "vendor"][..]),
        ("**/vendor/", &["src/vendor/c.ts"]),
        ("**/vendor/**", &["src/vendor/c.ts"]),
        ("*.ts", &[".hidden.ts", "src.ts"]),
        ("src", &TREE[3..7]),
        ("deep", &[]),
    ] {
        let expected: Vec<_> = TREE.into_iter().filter(|name| !left_out.contains(name)).collect();
        for includes in [&[][..], &["**"]] {
            let found = finder(&project, includes, &[exclude]).find().unwrap();
            assert_eq!(project.names(found), expected, "{exclude}");
        }
    }
}

#[test]
fn a_directory_that_can_hold_no_match_is_not_listed() {
    let project = tree();
    let listed = |includes, excludes| {
        let find = || finder(&project, includes, excludes).find().unwrap();
        project.names(paths_of_step("list", Hooks::default(), find))
    };
    assert_eq!(listed(&["*.md"], &[]), [""]);
    assert_eq!(listed(&["src/deep/**"], &[]), ["", "src", "src/deep"]);
    assert_eq!(listed(&[], &["src/**"]), [""]);
}

#[test]
fn it_finds_symlinks_to_files_and_no_other_oddity() {
    let project = Project::with(&[("dir/file", "")]);
    for (link, target) in [("to-file", "dir/file"), ("to-dir", "dir"), ("lost", "x"), ("o", "o")] {
        project.link(link, target);
    }
    let _socket = std::os::unix::net::UnixListener::bind(project.path("socket")).unwrap();
    assert_eq!(project.names(Files::new(project.root()).find().unwrap()), ["dir/file", "to-file"]);
    assert_eq!(project.names(Files::new(project.path("to-dir/")).find().unwrap()), ["to-dir/file"]);
}

#[test]
fn restamps_own_files_are_left_out_and_a_users_beside_them_are_not() {
    let project = Project::new();
    project.cache().sub("sub").store("s").write(&1).unwrap();
    CacheStore::new(project.path("lone")).unwrap().write(&1).unwrap();
    project.write(".cache/mine", "");
    assert_eq!(project.names(Files::new(project.root()).find().unwrap()), [".cache/mine"]);
}

#[test]
fn a_bad_glob_is_an_error_that_names_it() {
    let project = tree();
    for glob in ["src/[a", "{a,b", "[z-a]", "", "/src/*", "../*", "!*.md", "a\\"] {
        for finder in [finder(&project, &[glob], &[]), finder(&project, &[], &[glob])] {
            let error = finder.find().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Glob);
            assert!(error.to_string().contains(&format!("`{glob}`")), "{error}");
        }
    }
}

#[test]
fn a_start_or_a_directory_that_cannot_be_listed_is_an_error_that_names_it() {
    let project = tree();
    project.chmod("src/deep", 0o300);
    for (start, named, kind) in [
        ("absent", "absent", io::ErrorKind::NotFound),
        ("a.md", "a.md", io::ErrorKind::NotADirectory),
        ("src", "src/deep", io::ErrorKind::PermissionDenied),
    ] {
        let error = project.unprivileged(|| Files::new(project.path(start)).find()).unwrap_err();
        assert_eq!(error.path(), Some(&*project.path(named)));
        assert_eq!(io::Error::from(error).kind(), kind);
    }
    project.chmod("src/deep", 0o700);
}
