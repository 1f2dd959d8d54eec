//! Compiles and runs the snippets of the manual as tests.

#[doc = include_str!("../../README.md")]
struct Readme;

#[doc = include_str!("../../docs/trackers.md")]
struct Trackers;

#[doc = include_str!("../../docs/file-cache.md")]
struct FileCache;

#[doc = include_str!("../../docs/tracked-work.md")]
struct TrackedWork;

#[doc = include_str!("../../docs/tasks.md")]
struct Tasks;

#[doc = include_str!("../../docs/build-script.md")]
struct BuildScript;

#[doc = include_str!("../../docs/graph.md")]
struct Graph;

#[cfg(all(feature = "bucket", feature = "remote"))]
#[doc = include_str!("../../docs/remote.md")]
struct Remote;

#[doc = include_str!("../../examples/README.md")]
struct Examples;
