//! The `Action` whose digest is a result's key on the server.

use prost::Message;

use crate::remote::api;
use crate::remote::digest::Sha256;
use crate::value::Digest;

/// The names of the two outputs that every action declares.
pub const MANIFEST: &str = "manifest";
pub const OUTPUTS: &str = "outputs";

/// The encoded messages that stand for a task's shared key.
pub struct Action {
    pub digest: Sha256,
    /// The input root, the `Command` and the `Action`.
    pub blobs: [Vec<u8>; 3],
}

impl Action {
    pub fn new(key: Digest) -> Action {
        let input_root = api::Directory::default().encode_to_vec();
        let command = api::Command {
            arguments: vec!["restamp".into(), "1".into(), key.to_string()],
            output_paths: vec![MANIFEST.into(), OUTPUTS.into()],
            ..Default::default()
        };
        let command = command.encode_to_vec();
        let action = api::Action {
            command_digest: Some(Sha256::of(&command).to_api()),
            input_root_digest: Some(Sha256::of(&input_root).to_api()),
            ..Default::default()
        };
        let action = action.encode_to_vec();
        Action { digest: Sha256::of(&action), blobs: [input_root, command, action] }
    }
}
