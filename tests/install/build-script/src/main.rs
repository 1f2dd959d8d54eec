//! Prints what `build.rs` generated.

const TEXTS: &[&str] = include!(concat!(env!("OUT_DIR"), "/index.rs"));

fn main() {
    println!("{}", TEXTS.join(" "));
}
