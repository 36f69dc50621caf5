//! `guard check`: validates a policy, and the lists and pages that it names.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::policy::{self, StateDir, counted};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The policy file, or an image [default: guard.toml if it exists, or else the baseline]
    #[arg(env = "GUARD_POLICY", value_name = "FILE")]
    file: Option<PathBuf>,

    /// The same as FILE
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,

    /// Show every rule and limit in force, in order
    #[arg(long)]
    print: bool,

    /// Fail on warnings too, such as a feed that has not been fetched
    #[arg(long)]
    strict: bool,

    #[command(flatten)]
    state: StateDir,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let usual = || Some(PathBuf::from(policy::USUAL_FILE)).filter(|file| file.exists());
    let file = args.policy.or(args.file).or_else(usual);
    let compiled = args.state.builder(file.as_deref()).allow_missing_feeds(true).compile()?;
    let name = file.map_or("the baseline".into(), |path| path.display().to_string());
    let warnings = counted(compiled.warnings().len(), "warning");
    policy::warn(compiled.warnings());

    policy::print(match compiled.checked() {
        Some(checked) if args.print => checked.to_string(),
        Some(checked) => {
            let limits = checked.rules().filter(|rule| rule.quota().is_some()).count();
            let rules = counted(checked.rules().count() - limits, "rule");
            format!("{name} is valid: {rules}, {}, {warnings}\n", counted(limits, "limit"))
        }
        None if args.print => anyhow::bail!("{name} is a compiled image; print the policy that it came from"),
        None => format!("{name} is a valid image\n"),
    })?;
    anyhow::ensure!(!args.strict || compiled.warnings().is_empty(), "{warnings}, and --strict allows none");
    Ok(ExitCode::SUCCESS)
}
