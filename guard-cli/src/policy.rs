//! What the commands that read a policy have in common.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use guard_policy::{Builder, Warning};

#[derive(clap::Args)]
pub(crate) struct StateDir {
    /// Where feeds and the challenge secret are kept [default: the XDG state folder]
    #[arg(long, env = "GUARD_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl StateDir {
    /// The policy as `guard serve` would read it, variables included.
    pub(crate) fn builder(&self, policy: Option<&Path>) -> Builder {
        unread_file(policy).into_iter().for_each(|warning| eprintln!("warning: {warning}"));
        builder(policy, self.state_dir.as_deref())
    }
}

pub(crate) fn builder(policy: Option<&Path>, state_dir: Option<&Path>) -> Builder {
    let builder = state_dir.into_iter().fold(Builder::from_env(), Builder::state_dir);
    policy.into_iter().fold(builder, Builder::file)
}

/// What `guard init` writes.
pub(crate) const USUAL_FILE: &str = "guard.toml";

/// A warning, if the user has probably forgotten to name the policy.
pub(crate) fn unread_file(policy: Option<&Path>) -> Option<String> {
    (policy.is_none() && Path::new(USUAL_FILE).exists()).then(|| {
        format!("{USUAL_FILE} is not read, so the baseline alone applies; add --policy {USUAL_FILE}")
    })
}

pub(crate) fn warn(warnings: &[Warning]) {
    for warning in warnings {
        eprintln!("warning: {warning}");
    }
}

/// Writes to standard output. A reader such as `head` may stop early.
pub(crate) fn print(output: impl AsRef<[u8]>) -> anyhow::Result<()> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(output.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

pub(crate) fn counted(count: usize, noun: impl Display) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
