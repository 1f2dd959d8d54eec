//! Computing a task's key, and saying why it differs from the last one.
//!
//! The key is a digest of the task's id and its [`Fingerprint`]. Stored results are found by these
//! digests, so the bytes that are hashed here must never change.

use super::checked::CheckedTask;
use super::project::Project;
use crate::store::executable_hash;
use crate::task::report::{Outcome, Reason};
use crate::task::storage::{Fingerprint, Hash, InputList, TaskState, digest};
use crate::value::Digest;

/// Gathers the parts of a task's key. `files` is the digest of the list of all its input files.
///
/// Every list is sorted, so that the order in which things were declared does not count.
pub fn fingerprint<'o>(
    project: &Project,
    task: &CheckedTask,
    dependencies: impl Iterator<Item = &'o Outcome>,
    files: Hash,
) -> Fingerprint {
    let declared = &*task.declared;
    let variable = |name: &String| {
        let value = std::env::var_os(name);
        (name.clone(), value.map(|value| digest(&(name, value.as_encoded_bytes()))))
    };
    let mut variables: Vec<_> = declared.variables.iter().map(variable).collect();
    variables.sort_unstable();
    variables.dedup();

    let mut dependencies: Vec<_> = dependencies
        .map(|outcome| (outcome.id().to_owned(), outcome.details.state.output_hash))
        .collect();
    // The sort is stable, so that swapping two outcomes of one task changes the key.
    dependencies.sort_by(|(a, _), (b, _)| a.cmp(b));
    dependencies.dedup();

    // A checked task has a digest for each value. This sort is stable for the same reason.
    let values = declared.values.iter();
    let mut values =
        Vec::from_iter(values.filter_map(|(name, it)| Some((name.clone(), *it.as_ref().ok()?))));
    values.sort_by(|(a, _), (b, _)| a.cmp(b));

    let outputs = Vec::from_iter(task.outputs.iter());
    let areas = Vec::from_iter(task.areas.iter());
    let mut dirs = Vec::from_iter(&task.output_dirs);
    dirs.sort_unstable();
    dirs.dedup();

    // The check of the task has shown that the program can be hashed, and that answer is kept.
    let executable = declared.is_versioned_by_executable.then(executable_hash).and_then(Result::ok);
    let executable = executable.as_ref().map(|hash| hash.as_bytes());
    let hash_version =
        || digest(&(project.cache.dir().settings().version, &declared.version, executable));
    let version = match declared.version.is_empty() && executable.is_none() {
        true => *project.default_version.get_or_init(hash_version),
        false => hash_version(),
    };
    Fingerprint {
        version,
        values,
        variables,
        dependencies,
        files,
        declaration: digest(&(outputs, dirs, areas, declared.is_reproducible)),
    }
}

/// The key of the declared inputs of the run that left `state`.
pub fn declared_key(state: &TaskState) -> Hash {
    let header = &state.header;
    if state.discovered.is_empty() { header.key } else { task_key(&header.id, &header.fingerprint) }
}

/// The key of a task's declared inputs in the store on disk.
pub fn task_key(id: &str, fingerprint: &Fingerprint) -> Hash {
    digest(&("restamp task key 1", id, fingerprint))
}

/// The key of a result in a remote store. It adds the platform, unless the task is portable.
pub fn shared_key(task: &CheckedTask, key: &Hash) -> Digest {
    let platform = (std::env::consts::OS, std::env::consts::ARCH);
    let platform = (!task.declared.is_portable).then_some(platform);
    Digest::blake3(digest(&("restamp shared key 1", key, platform)))
}

/// The first part in which the fingerprint `new` differs from the last run's. `inputs` is the input
/// files that `new` covers.
pub fn first_change(last: &TaskState, new: &Fingerprint, inputs: &[InputList]) -> Option<Reason> {
    let old = &last.header.fingerprint;
    if new.version != old.version {
        Some(Reason::VersionChanged)
    } else if let Some(name) = first_difference(&old.values, &new.values) {
        Some(Reason::InputChanged(name))
    } else if let Some(name) = first_difference(&old.variables, &new.variables) {
        Some(Reason::EnvChanged(name))
    } else if let Some(id) = first_difference(&old.dependencies, &new.dependencies) {
        Some(Reason::DependencyChanged(id))
    } else if new.files != old.files {
        Some(Reason::FilesChanged(InputList::differences(&last.inputs, inputs)))
    } else {
        (new.declaration != old.declaration).then_some(Reason::DeclarationChanged)
    }
}

/// The first name that was added, removed or given another value. Both lists are sorted by name.
fn first_difference<T: PartialEq>(old: &[(String, T)], new: &[(String, T)]) -> Option<String> {
    let same = old.iter().zip(new).take_while(|(old, new)| old == new).count();
    [old.get(same), new.get(same)].into_iter().flatten().map(|(name, _)| name).min().cloned()
}
