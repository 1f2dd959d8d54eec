//! `Files`: globs, kinds and errors.

use std::io;
use std::path::Path;
use std::sync::Arc;

use restamp::{CacheStore, ErrorKind, Files, Hooks};

use crate::common::{Project, fail, later, make_socket};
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
        (&["{src/deep,src/vendor,*.md}"], "a.md src/deep/b.ts src/vendor/c.ts"),
        (&["src/{de{ep,er}/,a.ts/}"], "src/deep/b.ts"),
        (&["{./a.md,}", "{,src/}a.ts"], "a.md src/a.ts"),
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
    make_socket(project.path("socket")).unwrap();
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
    for glob in ["src/[a", "{a,b", "[z-a]", "", "/src/*", "../*", "{a,../b}", "!*.md", "a\\"] {
        // On Windows that is the directory `a`.
        if cfg!(windows) && glob == "a\\" {
            continue;
        }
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

#[test]
fn an_escaped_name_of_a_directory_covers_what_is_below_it() {
    let project = Project::with(&[("app/[id]/page", ""), ("app/i/page", ""), ("{a,b}/page", "")]);
    for (glob, expected) in [
        (r"app/\[id\]", "app/[id]/page"),
        ("app/[[]id[]]", "app/[id]/page"),
        (r"\{a,b\}", "{a,b}/page"),
        ("[{]a,b[}]", "{a,b}/page"),
        ("app/[id]/*", "app/i/page"),
    ] {
        assert_eq!(project.names(finder(&project, &[glob], &[]).find().unwrap()), [expected]);
    }
}

/// What `files` finds, which must be the same with listings that are new and that are remembered.
fn found_each_way(project: &Project, files: &Files) -> String {
    let found = files.find().unwrap();
    for _ in 0..2 {
        let remembering = files.clone().remember(&project.store("listings"));
        assert_eq!(later().apply(|| remembering.find()).unwrap(), found);
    }
    project.names(found).join(" ")
}

#[test]
fn followed_symlinks_give_sorted_paths_and_a_cycle_is_entered_once() {
    let project = Project::with(&[("src/t.c", ""), ("dark/a", ""), ("light/b", "")]);
    let symlinks = [("src/t", "../dark"), ("src/me", "."), ("dark/back", "../src"), ("src/o", "o")];
    symlinks.iter().for_each(|(symlink, target)| project.link(symlink, target));
    let files = Files::new(project.path("src")).follow_symlinks(true);
    assert_eq!(found_each_way(&project, &files), "src/t.c src/t/a");
    assert_eq!(found_each_way(&project, &files.clone().exclude("t/")), "src/t.c");

    project.link("dark/up", "..");
    assert_eq!(found_each_way(&project, &files), "src/t.c src/t/a src/t/up/light/b");
    project.link("src/t", "../light");
    assert_eq!(found_each_way(&project, &files), "src/t.c src/t/b");
}

#[test]
fn nested_repositories_are_left_out_if_asked_and_the_start_never_is() {
    let names = [".git/HEAD", "a", "clone/.git/HEAD", "clone/b", "module/.git", "module/deep/c"];
    let project = Project::with(&names.map(|name| (name, "")));
    let files = Files::new(project.root()).skip_nested_repositories(true);
    assert_eq!(found_each_way(&project, &files), ".git/HEAD a");
    project.remove("module/.git");
    assert_eq!(found_each_way(&project, &files.gitignore(true)), "a module/deep/c");
}

#[test]
fn a_forbidden_directory_is_skipped_if_asked_but_not_a_forbidden_start_or_a_failing_disk() {
    let project = Project::with(&[("a", ""), ("private/b", "")]);
    project.link("symlink", "private/b");
    project.chmod("private", 0);
    let files = |start| Files::new(project.path(start)).skip_unreadable(true);
    project.unprivileged(|| {
        assert_eq!(found_each_way(&project, &files("")), "a");
        assert_eq!(files("private").find().unwrap_err().path(), Some(&*project.path("private")));
    });
    project.chmod("private", 0o700);
    let fail_below = |_, dir: &Path| if dir.ends_with("private") { fail() } else { Ok(()) };
    let hooks = Hooks { on_step: Some(Arc::new(fail_below)), ..Hooks::default() };
    assert!(hooks.apply(|| files("").find()).is_err());
}

#[test]
fn tracked_work_repeats_its_search_with_the_same_options() {
    let project = Project::with(&[("dark/a", "")]);
    project.link("src/theme", "../dark");
    let files = Files::new(project.path("src")).follow_symlinks(true);
    let count = || {
        let mut ran = false;
        let found = restamp::tracked(&project.store("count"), (), |fs| {
            ran = true;
            fs.find(&files).map(|found| found.len())
        });
        (found.unwrap(), ran)
    };
    assert_eq!([count(), count()], [(1, true), (1, false)]);
    project.write("dark/b", "");
    assert_eq!(count(), (2, true));
}
