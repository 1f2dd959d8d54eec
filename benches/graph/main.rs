//! What a graph costs with no change, beside ninja, and how soon a watch starts work after a save.
//!
//! ```sh
//! cargo bench --features watch --bench graph -- TREE
//! ```
//!
//! It needs `ninja`, and room for a copy of the tree, which only the group `watch` uses. The other
//! groups for `--only` are `ninja`, `cc` and `scale`.

mod cc;
#[path = "../common/mod.rs"]
mod common;
mod no_change;
mod watch;

use common::Bench;

fn main() {
    common::serve_child(|args| match args {
        [name, expected] if name == cc::CHILD => cc::serve(expected.to_str().unwrap()),
        _ => no_change::serve(args),
    });
    let bench = Bench::start("graph");
    if bench.wants("ninja") {
        no_change::beside_ninja(&bench);
    }
    if bench.wants("cc") {
        cc::beside_ninja(&bench);
    }
    if bench.wants("scale") {
        no_change::scale(&bench);
    }
    match bench.tree() {
        _ if !bench.wants("watch") => {}
        Some(tree) => watch::measure(&bench, &tree),
        None => println!("the watch is not measured, since no tree was given"),
    }
}
