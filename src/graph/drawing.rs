//! Plans as Mermaid and DOT.

use std::collections::HashMap;
use std::fmt::Write;

use super::plan::Plan;
use super::results::Run;
use crate::task::{Forecast, Status};

/// A picture of a [`Plan`], with an arrow from each task to those that depend on it.
///
/// ```
/// # use restamp::{graph::Graph, task::{Task, TaskCache}};
/// # let temp = tempfile::tempdir()?;
/// # let cache = TaskCache::new(&restamp::CacheDir::new(temp.path(), ".cache")?);
/// let mut graph = Graph::new();
/// graph.add(Task::new("app/compile"), |_| std::io::Result::Ok(()));
/// graph.add(Task::new("app/test"), |_| std::io::Result::Ok(())).depends_on("compile");
/// let plan = graph.plan(&cache, ["app/test"])?;
/// let mermaid = plan.drawing().with_run(&plan.run()?).to_mermaid();
/// assert!(mermaid.contains(r#"t1["app/test (ran)"]:::ran"#) && mermaid.contains("t0 --> t1"));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "call `to_mermaid` or `to_dot`"]
pub struct Drawing<'a> {
    plan: &'a Plan<'a>,
    badges: HashMap<String, Badge>,
}

#[derive(Clone, Copy, Debug)]
struct Badge {
    label: &'static str,
    class: &'static str,
    colour: &'static str,
}

const HIT: Badge = Badge { label: "hit", class: "hit", colour: "#c8e6c9" };
const RAN: Badge = Badge { label: "ran", class: "ran", colour: "#ffe0b2" };
const FAILED: Badge = Badge { label: "failed", class: "failed", colour: "#ffcdd2" };

impl<'a> Plan<'a> {
    /// A picture of the plan.
    pub fn drawing(&self) -> Drawing<'_> {
        Drawing { plan: self, badges: HashMap::new() }
    }
}

impl<'a> Drawing<'a> {
    /// Marks each task of `run` as a hit, as run or as failed.
    pub fn with_run(mut self, run: &Run) -> Drawing<'a> {
        let badge = |status: Status| if status.is_hit() { HIT } else { RAN };
        self.badges.extend(
            run.outcomes().map(|outcome| (outcome.id().to_owned(), badge(outcome.status()))),
        );
        self.badges.extend(run.failed.iter().map(|(_, id)| (id.clone(), FAILED)));
        self
    }

    /// Marks each task as a [dry run](Plan::dry_run) expects it.
    pub fn with_forecasts(mut self, forecasts: &[Forecast]) -> Drawing<'a> {
        let badge =
            |status: Status| if status.is_hit() { HIT } else { Badge { label: "to run", ..RAN } };
        self.badges.extend(
            forecasts.iter().map(|forecast| (forecast.id().to_owned(), badge(forecast.status()))),
        );
        self
    }

    /// A Mermaid flowchart.
    pub fn to_mermaid(&self) -> String {
        let mut text = String::from("flowchart LR\n");
        for (task, label, badge) in self.nodes() {
            let escape = |c: char| match c.is_alphanumeric() || " /_-.()".contains(c) {
                true => c.to_string(),
                false => format!("#{};", u32::from(c)),
            };
            let class = badge.map(|badge| format!(":::{}", badge.class)).unwrap_or_default();
            let _ = writeln!(
                text,
                "    t{task}[\"{}\"]{class}",
                String::from_iter(label.chars().map(escape))
            );
        }
        self.write_arrows(&mut text, "-->");
        for Badge { class, colour, .. } in
            [HIT, RAN, FAILED].iter().filter(|_| !self.badges.is_empty())
        {
            let _ = writeln!(text, "    classDef {class} fill:{colour},color:#000");
        }
        text
    }

    /// A graph for Graphviz.
    pub fn to_dot(&self) -> String {
        let mut text = String::from("digraph plan {\n    rankdir=LR\n    node [shape=box]\n");
        for (task, label, badge) in self.nodes() {
            let label = label.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            let fill = badge.map(|badge| format!(", style=filled, fillcolor=\"{}\"", badge.colour));
            let _ = writeln!(text, "    t{task} [label=\"{label}\"{}]", fill.unwrap_or_default());
        }
        self.write_arrows(&mut text, "->");
        text + "}\n"
    }

    fn nodes(&self) -> impl Iterator<Item = (usize, String, Option<&Badge>)> {
        self.plan.order.iter().map(|&task| {
            let id = self.plan.id(task);
            let badge = self.badges.get(id);
            let label =
                badge.map_or_else(|| id.to_owned(), |badge| format!("{id} ({})", badge.label));
            (task, label, badge)
        })
    }

    fn write_arrows(&self, text: &mut String, arrow: &str) {
        for &task in &self.plan.order {
            for dependency in &self.plan.checked.edges.dependencies[task] {
                let _ = writeln!(text, "    t{dependency} {arrow} t{task}");
            }
        }
    }
}
