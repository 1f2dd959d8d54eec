//! The serialised form of an analysis. `docs/format.md` gives the layout.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::graph::Graph;
use super::states::States;
use super::{Analysis, STYLE};
use crate::stamp::Snapshot;

const FORMAT: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename = "Analysis")]
pub(super) struct Stored {
    format: u32,
    sections: Vec<Bytes>,
}

impl From<Analysis> for Stored {
    fn from(analysis: Analysis) -> Stored {
        let mut sections = Vec::new();
        analysis.graph.write(&mut sections);
        sections.push(analysis.states.bytes);
        analysis.products.write(&mut sections);
        analysis.others.write(&mut sections);
        sections.extend(analysis.root_identity);
        Stored { format: FORMAT, sections }
    }
}

impl TryFrom<Stored> for Analysis {
    type Error = &'static str;

    fn try_from(stored: Stored) -> Result<Analysis, &'static str> {
        if stored.format != FORMAT {
            return Err("the analysis has another format");
        }
        read(&stored.sections).ok_or("the analysis is damaged")
    }
}

fn read(mut sections: &[Bytes]) -> Option<Analysis> {
    let graph = Graph::read(&mut sections)?;
    let states = States::read(sections.split_off_first()?.clone());
    let mut snapshot = || Snapshot::read(&mut sections).filter(|snapshot| snapshot.style == STYLE);
    let (products, others) = (snapshot()?, snapshot()?);
    let root_identity = sections.split_off_first().cloned();
    (sections.is_empty() && states.is_for(graph.files.len())).then_some(Analysis {
        graph,
        states,
        products,
        others,
        root_identity,
    })
}
