//! Builds the C files below the working directory into `out/program`. No header is declared: each
//! task discovers its own. `CC`, `CFLAGS` and `LDLIBS` mean what they do to make.
//!
//! ```sh
//! cd examples/build/sample && CFLAGS=-Ilib cargo run --example cc && out/program 84 126
//! ```

mod includes;
mod tasks;
mod toolchain;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use restamp::CacheDir;
use restamp::task::{Event, Summary, TaskCache};

/// Compiles the C files below this directory, and links them into out/program.
#[derive(Parser)]
#[command(name = "cc")]
struct Args {
    /// Keeps results in this directory, which other checkouts may share.
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,
    /// Shares results through the Bazel remote cache at grpc://HOST:PORT or grpcs://HOST:PORT.
    #[cfg(feature = "remote")]
    #[arg(long, value_name = "URL")]
    remote: Option<String>,
}

fn main() -> ExitCode {
    let built = build(Args::parse()).inspect_err(|error| eprintln!("error: {error:#}"));
    ExitCode::from(u8::from(built.is_err()))
}

fn build(args: Args) -> Result<()> {
    let summary = Summary::new();
    // The system's headers and libraries count by their content, so checkouts still share results.
    let system = ["/usr", "/lib", "/lib64", "/Library", "/Applications"];
    let dir = system.iter().fold(CacheDir::new(".", ".restamp")?, CacheDir::external_dir);
    let mut cache = TaskCache::new(&dir);
    cache = cache.on_event(summary.observer()).on_event(print);
    if let Some(dir) = args.store {
        cache = cache.store_in(dir);
    }
    #[cfg(feature = "remote")]
    if let Some(url) = args.remote {
        cache = cache.remote(restamp::remote::RemoteCache::builder(url).build()?);
    }
    tasks::build(&cache)?;
    println!("{summary}");
    Ok(())
}

fn print(event: &Event) {
    match event {
        Event::Started { id, reason, .. } => println!("{id} runs: {reason}"),
        Event::Message { text, .. } => eprintln!("{text}"),
        Event::Warning { text, .. } => eprintln!("warning: {text}"),
        _ => {}
    }
}
