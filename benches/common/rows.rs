//! The table that a benchmark prints, and the file that keeps its rows for a chart.

use std::fmt;
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use super::Figure;

const COLUMNS: &str = "bench\tcase\tours\tpeer\ttheirs\tunit\tratio\ttarget";

/// Rows are only ever appended, so the file has one for each run of a case.
pub struct Rows {
    bench: &'static str,
    file: File,
}

impl Rows {
    pub fn start(bench: &'static str, path: PathBuf) -> Rows {
        let mut file = File::options().create(true).append(true).open(&path).unwrap();
        if file.metadata().unwrap().len() == 0 {
            writeln!(file, "{COLUMNS}").unwrap();
        }
        println!("rows are appended to {}\n", path.display());
        print_row(["case", "ours", "peer", "theirs", "ratio", "target"]);
        Rows { bench, file }
    }

    pub fn add(&self, case: &str, ours: Figure, peer: &str, theirs: Figure, target: Option<f64>) {
        let (a, b) = (ours.value(), theirs.value());
        let ratio = if a == 0.0 { 0.0 } else { a / b };
        let verdict = target.map_or(String::new(), |target| {
            format!("{target:.2} {}", if ratio <= target { "met" } else { "MISSED" })
        });
        let shown = [ours.to_string(), theirs.to_string(), format!("{ratio:.2}")];
        print_row([case, &shown[0], peer, &shown[1], &shown[2], &verdict]);

        let unit = match ours {
            Figure::Seconds(_) => "seconds",
            Figure::Bytes(_) => "bytes",
            Figure::Count(_) => "count",
        };
        let (bench, target) = (self.bench, target.map_or(String::new(), |t| t.to_string()));
        let row = format!("{bench}\t{case}\t{a}\t{peer}\t{b}\t{unit}\t{ratio:.4}\t{target}\n");
        (&self.file).write_all(row.as_bytes()).unwrap();
    }
}

fn print_row([case, ours, peer, theirs, ratio, target]: [&str; 6]) {
    println!("{case:<40} {ours:>10}  {peer:<28} {theirs:>10} {ratio:>6}  {target}");
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Figure::Seconds(seconds) if seconds < 1e-3 => write!(f, "{:.1} µs", seconds * 1e6),
            Figure::Seconds(seconds) => write!(f, "{:.1} ms", seconds * 1e3),
            Figure::Bytes(bytes) => write!(f, "{:.1} MB", bytes / 1e6),
            Figure::Count(count) => write!(f, "{count}"),
        }
    }
}
