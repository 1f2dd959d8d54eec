use std::fs;

use crate::common::Project;
use crate::{command, compile, errors, explained, outcome_of};

fn built() -> Project {
    let project = Project::with(&[
        ("src/main.ts", "import { twice } from './lib/app';\ntwice();"),
        ("src/lib/app.ts", "import { one } from '../util';\nexport const twice = () => 2 * one();"),
        ("src/util.ts", "export function one(): number { return 1; }"),
        ("src/alone.ts", "export {};"),
    ]);
    assert_eq!(explained(&project).len(), 4);
    project
}

#[test]
fn with_no_change_nothing_is_compiled_even_in_a_copy() {
    let project = built();
    assert_eq!(compile(&project).stdout, ["compiled 0 of 4, 0 errors"]);
    assert_eq!(compile(&project.copy()).stdout, ["compiled 0 of 4, 0 errors"]);
}

#[test]
fn editing_a_body_redoes_that_file_alone() {
    let project = built();
    project.write("src/util.ts", "export function one(): number { return 3 - 2; }");
    assert_eq!(explained(&project), ["src/util.ts: content changed"]);
    assert_eq!(project.read("out/util.js"), "export function one() {\n\treturn 3 - 2;\n}\n");
}

#[test]
fn editing_exports_redoes_the_importers_and_leaves_equal_products_alone() {
    let project = built();
    let before = project.disk_state("out/lib");
    project.write("src/util.ts", "export const one = () => 1, two = 2;");
    let expected =
        ["src/util.ts: content changed", "src/lib/app.ts: refers to src/util.ts, which changed"];
    assert_eq!(explained(&project), expected);
    assert_eq!(project.disk_state("out/lib"), before);
}

#[test]
fn deleting_a_source_deletes_its_product_and_rechecks_its_importers() {
    let project = built();
    project.rename("src/lib/app.ts", "aside");
    assert_eq!(errors(&project), ["src/main.ts:1:23: error: cannot find module \"./lib/app\""]);
    assert!(!project.exists("out/lib") && !project.exists("out/main.js"));
    project.rename("aside", "src/lib/app.ts");
    assert_eq!(explained(&project).len(), 2);
    project.remove("src/alone.ts");
    assert_eq!(explained(&project), ["out/alone.js: deleted, since no source makes it"]);
}

#[test]
fn a_new_file_takes_over_from_an_index() {
    let project = Project::with(&[("src/a.ts", "import './x';"), ("src/x/index.ts", "")]);
    explained(&project);
    assert_eq!(project.read("out/a.js"), "import \"./x/index.js\";\n");
    project.write("src/x.ts", "");
    assert_eq!(
        explained(&project),
        ["src/a.ts: looked for src/x.ts, which now exists", "src/x.ts: new"]
    );
    assert_eq!(project.read("out/a.js"), "import \"./x.js\";\n");
}

#[test]
fn a_lost_or_altered_product_is_made_again_and_never_through_a_link() {
    let project = built();
    project.remove("out/main.js");
    project.link("out/alone.js", "../src/util.ts");
    let expected = [
        "src/alone.ts: its product out/alone.js was altered",
        "src/main.ts: its product out/main.js is missing",
    ];
    assert_eq!(explained(&project), expected);
    assert!(
        project.read("src/util.ts").contains("one")
            && !project.read("out/alone.js").contains("one")
    );
}

#[test]
fn a_damaged_or_lost_cache_means_a_full_build() {
    let project = built();
    for file in project.disk_state(".cache").keys().filter(|file| file.is_file()) {
        let bytes = fs::read(file).unwrap();
        fs::write(file, &bytes[..bytes.len() / 2]).unwrap();
    }
    assert_eq!([explained(&project).len(), explained(&project).len()], [4, 0]);
    project.remove(".cache");
    assert_eq!([explained(&project).len(), explained(&project).len()], [4, 0]);
}

#[test]
fn builds_that_share_a_cache_keep_their_own_products_from_any_directory() {
    let project = built();
    assert_eq!(
        outcome_of(command(&project, "src --out other")).stdout,
        ["compiled 4 of 4, 0 errors"]
    );
    let mut from_below = command(&project, ". --out ../out --cache ../.cache/compile");
    from_below.current_dir(project.path("src"));
    assert_eq!(outcome_of(from_below).stdout, ["compiled 0 of 4, 0 errors"]);
    assert!(project.exists("out/main.js") && project.exists("other/main.js"));
}
