//! What a graph costs from its first build on, beside ninja, and how soon a watch starts work after
//! a save.
//!
//! ```sh
//! cargo bench --features watch --bench graph -- TREE
//! ```
//!
//! It needs `ninja`, and room for a copy of the tree, which only the group `watch` uses. The other
//! groups for `--only` are `flat`, `chains`, `glob`, `cc` and `scale`.

mod cc;
#[path = "../common/mod.rs"]
mod common;
mod copies;
mod shape;
mod watch;

use common::Bench;

fn main() {
    common::serve_child(|args| match args {
        [name, expected] if name == cc::CHILD => cc::serve(expected.to_str().unwrap()),
        _ => shape::serve(args),
    });
    let bench = Bench::start("graph");
    let groups: [(_, fn(&Bench)); 5] = [
        ("flat", copies::flat),
        ("chains", copies::chains),
        ("glob", copies::shared_glob),
        ("cc", cc::beside_ninja),
        ("scale", copies::scale),
    ];
    groups.iter().filter(|(name, _)| bench.wants(name)).for_each(|(_, measure)| measure(&bench));
    match bench.tree() {
        _ if !bench.wants("watch") => {}
        Some(tree) => watch::measure(&bench, &tree),
        None => println!("the watch is not measured, since no tree was given"),
    }
}
