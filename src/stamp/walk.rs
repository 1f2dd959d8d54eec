//! A parallel walk of directory trees. It yields paths in sorted order without sorting the whole
//! list: each directory's entries are sorted, and a subdirectory's paths are spliced in at its
//! place.

use super::{ByteList, ByteListBuilder};
use crate::error::Result;
use crate::parallel::threads;

const DIRECTORIES_PER_THREAD: usize = 16;

/// What a visitor chooses from one directory. It must call `keep` and `enter` in the order of a
/// `Listing`, or the walk's paths will not be sorted.
pub struct Visit<S> {
    /// What the paths in this directory start with: nothing, or the directory's path and a slash.
    pub prefix: Vec<u8>,
    /// Whether the visitor left out files of restamp's.
    pub holds_ours: bool,
    /// Whether it holds nothing but restamp's files, and so is left out like them.
    only_ours: bool,
    names: ByteListBuilder,
    /// The directories to enter, each with the number of `names` that sort before it.
    entered: Vec<(usize, Vec<u8>, S)>,
    /// The same numbers, each with the index of that directory's own visit.
    children: Vec<(usize, usize)>,
}

impl<S> Visit<S> {
    pub fn keep(&mut self, name: &[u8]) {
        self.only_ours &= name == b".";
        self.names.push(name);
    }

    pub fn enter(&mut self, name: &[u8], state: S) {
        self.entered.push((self.names.len(), [&self.prefix, name, b"/"].concat(), state));
    }
}

/// The paths that were kept below one start.
pub struct Tree {
    pub paths: ByteList,
    /// Whether any directory in it holds files of restamp's.
    pub holds_ours: bool,
}

/// Visits each start, given by its prefix, and every directory that a visit enters.
pub fn walk<S: Send + Sync>(
    starts: Vec<(Vec<u8>, S)>,
    visitor: impl Fn(&mut Visit<S>, &S) -> Result<()> + Sync,
) -> Result<Vec<Tree>> {
    let start_count = starts.len();
    let mut level = starts;
    let mut nodes = Vec::<Visit<S>>::new();
    while !level.is_empty() {
        let workers = threads::workers_for(level.len(), DIRECTORIES_PER_THREAD);
        let visit = |(): &mut (), index: usize| {
            let (prefix, state) = &level[index];
            let names = ByteListBuilder::with_capacity(32, 512);
            let (prefix, entered, children) = (prefix.clone(), Vec::new(), Vec::new());
            let mut visit =
                Visit { prefix, holds_ours: false, only_ours: true, names, entered, children };
            visitor(&mut visit, state).map(|()| visit)
        };
        let visits = threads::map(level.len(), workers, || (), visit)?;
        let next_level_start = nodes.len() + visits.len();
        level.clear();
        for mut visit in visits {
            for (after, prefix, state) in std::mem::take(&mut visit.entered) {
                visit.children.push((after, next_level_start + level.len()));
                level.push((prefix, state));
            }
            nodes.push(visit);
        }
    }
    // Children come after their parents in `nodes`, so a pass in reverse sees each child first.
    for index in (0..nodes.len()).rev() {
        let children = || nodes[index].children.iter().map(|(_, child)| &nodes[*child]);
        let holds_ours = nodes[index].holds_ours || children().any(|child| child.holds_ours);
        let only_ours =
            holds_ours && nodes[index].only_ours && children().all(|child| child.only_ours);
        nodes[index].holds_ours = holds_ours;
        nodes[index].only_ours = only_ours;
    }
    let tree = |start: usize| Tree {
        paths: flatten(&nodes, start, start_count == 1),
        holds_ours: nodes[start].holds_ours,
    };
    Ok((0..start_count).map(tree).collect())
}

fn flatten<S>(nodes: &[Visit<S>], start: usize, is_only_start: bool) -> ByteList {
    let expected = if is_only_start { nodes } else { &nodes[start..=start] };
    let bytes =
        expected.iter().map(|node| node.names.bytes() + node.names.len() * node.prefix.len()).sum();
    let mut paths =
        ByteListBuilder::with_capacity(expected.iter().map(|node| node.names.len()).sum(), bytes);
    // Each node, with how many of its names and of its children are done.
    let mut stack = vec![(start, 0, 0)];
    while let Some((index, names_done, children_done)) = stack.pop() {
        let node = &nodes[index];
        let child = node.children.get(children_done);
        let until = child.map_or(node.names.len(), |(after, _)| *after);
        (names_done..until).for_each(|name| paths.push_joined(&node.prefix, node.names.get(name)));
        if let Some(&(_, child)) = child {
            stack.push((index, until, children_done + 1));
            stack.extend((!nodes[child].only_ours).then_some((child, 0, 0)));
        }
    }
    paths.finish()
}

/// What the paths inside the directory `path` start with.
pub fn prefix_of(path: &[u8]) -> Vec<u8> {
    match path {
        b"." => Vec::new(),
        _ if path.ends_with(b"/") || (cfg!(windows) && path.ends_with(b"\\")) => path.to_vec(),
        _ => [path, b"/"].concat(),
    }
}

/// The path of the directory whose entries start with `prefix`.
pub fn directory_of(prefix: &[u8]) -> &[u8] {
    match prefix {
        b"" => b".",
        b"/" => prefix,
        // Without its separator, a drive stands for its working directory.
        [b'\\'] | [_, b':', _] if cfg!(windows) => prefix,
        _ => &prefix[..prefix.len() - 1],
    }
}
