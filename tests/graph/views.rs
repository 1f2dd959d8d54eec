//! Stages and drawings.

use restamp::graph::Graph;

use crate::common::Project;
use crate::support::{cache, copy, graph_of, plan_all};

#[test]
fn a_task_is_in_the_stage_after_its_last_dependency() {
    let graph = graph_of(&["top base right", "right base", "left base", "base", "alone"]);
    let plan = plan_all(&graph, &cache(&Project::new()));
    assert_eq!(plan.to_string(), "stage 1: alone, base\nstage 2: left, right\nstage 3: top");
}

#[test]
fn drawings_mark_hits_runs_and_failures() {
    let (project, mut graph) =
        (Project::with(&[("a", "1"), ("b", "1"), ("c", "bad")]), Graph::new());
    copy(&mut graph, "a", "a", "out/a");
    copy(&mut graph, "b", "b", "out/b").depends_on("a");
    copy(&mut graph, "c", "c", "out/c").depends_on("b");
    graph.plan(&cache(&project), ["a"]).unwrap().run().unwrap();
    let plan = plan_all(&graph, &cache(&project));

    let foreseen = plan.drawing().with_forecasts(&plan.dry_run().unwrap()).to_mermaid();
    assert!(foreseen.contains("\"a (hit)\"") && foreseen.contains("\"b (to run)\""), "{foreseen}");
    let drawing = plan.drawing().with_run(plan.run().unwrap_err().finished());
    let mermaid = r#"flowchart LR
    t0["a (hit)"]:::hit
    t1["b (ran)"]:::ran
    t2["c (failed)"]:::failed
    t0 --> t1
    t1 --> t2
    classDef hit fill:#c8e6c9,color:#000
    classDef ran fill:#ffe0b2,color:#000
    classDef failed fill:#ffcdd2,color:#000
"#;
    assert_eq!(drawing.to_mermaid(), mermaid);
    let dot = r##"digraph plan {
    rankdir=LR
    node [shape=box]
    t0 [label="a (hit)", style=filled, fillcolor="#c8e6c9"]
    t1 [label="b (ran)", style=filled, fillcolor="#ffe0b2"]
    t2 [label="c (failed)", style=filled, fillcolor="#ffcdd2"]
    t0 -> t1
    t1 -> t2
}
"##;
    assert_eq!(drawing.to_dot(), dot);
}

#[test]
fn no_id_breaks_out_of_its_label() {
    let graph = graph_of(&["a\"]<b>\\\n"]);
    let plan = plan_all(&graph, &cache(&Project::new()));
    assert_eq!(
        plan.drawing().to_mermaid(),
        "flowchart LR\n    t0[\"a#34;#93;#60;b#62;#92;#10;\"]\n"
    );
    assert!(plan.drawing().to_dot().contains(r#"t0 [label="a\"]<b>\\\n"]"#));
}
