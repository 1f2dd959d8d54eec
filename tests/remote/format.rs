//! A result lies on the server as `docs/internals/format.md` says, and stays so in every release.

use std::collections::HashMap;

use prost::Message;
use restamp::task::{Status::*, Task};

use crate::builds::{in_area, in_dir};
use crate::fake::{Fake, api, digest_of};
use crate::support::PLAN;

fn field(number: u8, content: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2, content.len() as u8], content].concat()
}

/// The action for a shared key, spelled out byte by byte.
fn action_for(key: &str) -> api::Digest {
    let arguments = ["restamp", "1", key].map(|word| field(1, word.as_bytes())).concat();
    let command = digest_of(&[arguments, field(7, b"manifest"), field(7, b"outputs")].concat());
    let command =
        [field(1, command.hash.as_bytes()), vec![0x10, command.size_bytes as u8]].concat();
    let input_root = field(1, digest_of(b"").hash.as_bytes());
    digest_of(&[field(1, &command), field(2, &input_root)].concat())
}

#[test]
fn the_action_has_a_known_digest_with_the_platform_in_it_unless_the_task_is_portable() {
    let this = (std::env::consts::OS, std::env::consts::ARCH);
    for platform in [None, Some(this)] {
        let fake = Fake::start();
        let key = fake.client().idle(&Task::new("app/known").portable(platform.is_none())).key();
        let key: [u8; 32] = key.as_bytes().try_into().unwrap();
        let shared = postcard::to_stdvec(&("restamp shared key 1", key, platform)).unwrap();
        let action = fake.state().results.keys().next().unwrap().clone();
        assert_eq!(action, action_for(&blake3::hash(&shared).to_hex()));
        if platform.is_none() {
            assert_eq!(
                (&*action.hash, action.size_bytes),
                ("17ae39533fce57fe1efaff6c8079ca51c89926c7ad28d20cb4bab6fd09db44bb", 138)
            );
        }
    }
}

#[test]
fn the_outputs_are_a_tree_that_any_client_can_read() {
    for task in [in_dir(), in_area()] {
        let fake = Fake::start();
        fake.client().expect(&task, PLAN, Ran);
        let mut state = fake.state();
        let digest = state.result().output_directories[0].tree_digest.clone().unwrap();
        let tree = api::Tree::decode(&state.blobs[&digest][..]).unwrap();
        let children: HashMap<_, _> =
            tree.children.iter().map(|it| (Some(digest_of(&it.encode_to_vec())), it)).collect();

        let mut words = Vec::new();
        let mut waiting = vec![(String::new(), tree.root.as_ref().unwrap())];
        while let Some((at, directory)) = waiting.pop() {
            for file in &directory.files {
                let text = str::from_utf8(&state.blobs[file.digest.as_ref().unwrap()]).unwrap();
                let star = if file.is_executable { "*" } else { "" };
                words.push(format!("{at}{}{star}={text}", file.name));
            }
            words.extend(
                directory.symlinks.iter().map(|it| format!("{at}{}>{}", it.name, it.target)),
            );
            words.extend((directory.encoded_len() == 0).then(|| at.clone()));
            let below = directory.directories.iter();
            waiting.extend(below.map(|it| (format!("{at}{}/", it.name), children[&it.digest])));
        }
        words.sort();
        assert_eq!(words, Vec::from_iter(PLAN.split(' ').map(|word| format!("out/{word}"))));
    }
}

/// A download is refused unless its tree is encoded to the very same bytes.
#[test]
fn the_tree_has_a_known_digest() {
    let fake = Fake::start();
    // Equal directories, and names that sort otherwise as whole paths.
    let plan = "a/x=1 a.b/x=1 a0/y*=2 e/ l>a";
    fake.client().expect(&in_dir(), plan, Ran);
    fake.client().expect(&in_dir(), plan, Downloaded);
    let tree = fake.state().result().output_directories[0].tree_digest.clone().unwrap();
    assert_eq!(tree.hash, "5d36f13d67874cf4a0f5fe63badf3e93539aa53bdb6e7985917f414a81d9d869");
}

#[test]
fn each_directory_of_the_tree_is_a_blob_too() {
    let fake = Fake::start();
    fake.client().expect(&in_dir(), PLAN, Ran);
    let mut state = fake.state();
    let digest = state.result().output_directories[0].tree_digest.clone().unwrap();
    let tree = api::Tree::decode(&state.blobs[&digest][..]).unwrap();
    assert_eq!(tree.children.len(), 4);
    for directory in tree.root.iter().chain(&tree.children).map(Message::encode_to_vec) {
        assert_eq!(state.blobs[&digest_of(&directory)], directory);
    }
}

/// The sample is all that the release b3f46e0 left on a server: an action's digest, its result, and
/// blobs.
#[test]
fn a_result_that_the_first_release_uploaded_is_a_hit() {
    let (action, result, blobs): (Vec<u8>, Vec<u8>, Vec<Vec<u8>>) =
        postcard::from_bytes(include_bytes!("samples/0.1.0.upload")).unwrap();
    let fake = Fake::start();
    let action = api::Digest::decode(&action[..]).unwrap();
    fake.state().results.insert(action, api::ActionResult::decode(&result[..]).unwrap());
    blobs.into_iter().for_each(|blob| drop(fake.state().add(blob)));
    fake.client().expect(&in_dir().portable(true), PLAN, Downloaded);
}
