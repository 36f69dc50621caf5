//! `guard init`: writes a commented starter policy.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;

use crate::policy;

const STARTER: &str = include_str!("starter.toml");

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The file to create; `-` is standard output
    #[arg(value_name = "FILE", default_value = crate::policy::USUAL_FILE)]
    path: PathBuf,
}

pub(crate) fn run(Args { path }: Args) -> anyhow::Result<ExitCode> {
    if path == Path::new("-") {
        policy::print(STARTER)?;
        return Ok(ExitCode::SUCCESS);
    }
    let name = path.display();
    match File::create_new(&path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            anyhow::bail!("{name} already exists and is left as it is; name another file, or `-` to print")
        }
        created => created
            .and_then(|mut file| {
                file.write_all(STARTER.as_bytes()).inspect_err(|_| drop(fs::remove_file(&path)))
            })
            .with_context(|| format!("cannot write {name}"))?,
    }
    policy::print(format!(
        "wrote {name}. Edit it, then:\n  guard check {name}\n  \
         guard serve --policy {name} --upstream http://127.0.0.1:3000\n"
    ))?;
    Ok(ExitCode::SUCCESS)
}
