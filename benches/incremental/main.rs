//! The per-file tracker against `diff_inputs`, and `Analysis` at 100,000 sources.
//!
//! ```sh
//! cargo bench --bench incremental -- path/to/linux-source-6.1
//! ```
//!
//! The tree is only read. The groups for `--only` are `per-file`, `spread` and `build`.

mod analysis;
#[path = "../common/mod.rs"]
mod common;
mod per_file;

use common::Bench;

fn main() {
    let bench = Bench::start("incremental");
    if bench.wants("per-file") {
        per_file::against_diff_inputs(&bench);
    }
    if bench.wants("spread") {
        analysis::spread(&bench);
    }
    if bench.wants("build") {
        analysis::whole_build(&bench);
    }
}
