//! Plans as Mermaid and DOT.

use std::collections::HashMap;
use std::fmt::Write;

use super::plan::Plan;
use super::results::Run;
use crate::task::{Forecast, Status};

/// A picture of a [`Plan`], with an arrow from each task to those that depend on it.
///
/// For a picture of what a run did, write `plan.drawing().with_run(&run).to_mermaid()`.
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
const TO_RUN: Badge = Badge { label: "to run", ..RAN };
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
        run.outcomes().for_each(|outcome| self.mark(outcome.id(), outcome.status(), RAN));
        self.badges.extend(run.failed.iter().map(|(_, id)| (id.clone(), FAILED)));
        self
    }

    /// Marks each task as a [dry run](Plan::dry_run) expects it.
    pub fn with_forecasts(mut self, forecasts: &[Forecast]) -> Drawing<'a> {
        forecasts.iter().for_each(|forecast| self.mark(forecast.id(), forecast.status(), TO_RUN));
        self
    }

    fn mark(&mut self, id: &str, status: Status, on_miss: Badge) {
        self.badges.insert(id.to_owned(), if status.is_hit() { HIT } else { on_miss });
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
            let label = String::from_iter(label.chars().map(escape));
            let _ = writeln!(text, "    t{task}[\"{label}\"]{class}");
        }
        self.write_arrows(&mut text, "-->");
        let classes = [HIT, RAN, FAILED].iter().filter(|_| !self.badges.is_empty());
        for Badge { class, colour, .. } in classes {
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
            (task, badge.map_or_else(|| id.into(), |it| format!("{id} ({})", it.label)), badge)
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
