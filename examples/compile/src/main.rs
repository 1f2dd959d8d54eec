//! An incremental TypeScript compiler. `tracking.rs` holds all that makes it incremental.

mod compiler;
mod diagnostic;
mod exports;
mod imports;
mod layout;
mod modules;
mod nesting;
mod text;
mod tracking;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use layout::Layout;

/// oxc recurses as deeply as a source nests. Only the pages that are used cost memory.
const STACK_BYTES: usize = 256 << 20;

/// Compiles TypeScript to JavaScript modules, and redoes only what a change affects.
///
/// It is no type checker. It reports syntax errors, relative imports that lead to no module, and
/// imported names that the module does not export. Bare imports are external, and not checked.
///
/// Exits with 1 if a source has errors, and with 2 if it cannot do its work.
#[derive(Parser)]
#[command(name = "restamp-compile", version)]
struct Args {
    /// The directory whose *.ts files to compile.
    src: PathBuf,
    /// Where SRC/a/b.ts goes, as DIR/a/b.js. Any file of that name is replaced or deleted.
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Where to keep the stamps and the analysis.
    #[arg(long, value_name = "DIR", default_value = ".cache/compile")]
    cache: PathBuf,
    /// Says why each file is compiled or deleted.
    #[arg(long)]
    explain: bool,
}

fn main() -> ExitCode {
    run(&Args::parse()).unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "restamp-compile: {error:#}");
        ExitCode::from(2)
    })
}

fn run(args: &Args) -> Result<ExitCode> {
    rayon::ThreadPoolBuilder::new().stack_size(STACK_BYTES).build_global()?;
    let layout = Layout::new(&args.src, &args.out)?;
    let mut build = tracking::build(&layout, &std::path::absolute(&args.cache)?)?;

    build.diagnostics.sort();
    for diagnostic in &build.diagnostics {
        writeln!(io::stderr(), "{diagnostic}")?;
    }
    let mut out = io::stdout().lock();
    if args.explain {
        for (source, reason) in &build.compiled {
            writeln!(out, "{}: {reason}", layout.shown(source).display())?;
        }
        for product in &build.deleted {
            writeln!(
                out,
                "{}: deleted, since no source makes it",
                layout.shown(product).display()
            )?;
        }
    }
    let (compiled, errors) = (build.compiled.len(), build.diagnostics.len());
    let plural = if errors == 1 { "" } else { "s" };
    writeln!(out, "compiled {compiled} of {}, {errors} error{plural}", build.sources)?;
    Ok(ExitCode::from(u8::from(errors > 0)))
}
