//! Prints one line for each public item in a file of rustdoc's JSON. `scripts/check-api` runs it.

use std::collections::BTreeSet;
use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    let json = std::env::args_os().nth(1).ok_or("usage: list-api RUSTDOC_JSON")?;
    let api = public_api::Builder::from_rustdoc_json(json).omit_blanket_impls(true).build()?;
    // Losing `Send` or `Sync` breaks programs. Listing the other auto traits would double the file.
    let unlisted = ["::Freeze for", "::Unpin for", "::UnsafeUnpin for", "UnwindSafe for"];
    // What a trait's methods look like is the trait's business.
    let implied = ["::fmt(", "::clone(", "::eq(", "::hash<", "::cmp(", "::partial_cmp("];
    let mut seen = BTreeSet::new();
    for line in api.items().map(ToString::to_string) {
        let is_noise = unlisted.iter().chain(&implied).any(|noise| line.contains(noise));
        if !is_noise && seen.insert(line.clone()) {
            println!("{line}");
        }
    }
    Ok(())
}
