//! Loading a policy.

use std::ffi::{CString, c_char};
use std::path::PathBuf;
use std::ptr;
use std::sync::Arc;

use ::guard_policy::{Builder, Compiled, Error, state};
use guard_core::Secrets;

use crate::arguments::{Growable, borrow, guard_bytes, path, pointer, read_input};
use crate::result::guard_result::{self, *};
use crate::result::{Result, boundary, or_on_panic};

/// For `guard_policy_options.flags`: read no `ORLY_*` or `GUARD_*` variable.
pub const GUARD_POLICY_IGNORE_ENVIRONMENT: u64 = 1;

/// Where a policy comes from: at most one of `file`, `text` and `image`. With none it is the baseline.
#[repr(C)]
pub struct guard_policy_options {
    /// The size of this struct.
    pub size: usize,
    /// The path of a policy file or a compiled image.
    pub file: *const c_char,
    /// A policy in TOML.
    pub text: guard_bytes,
    /// What `guard compile` wrote. It is copied.
    pub image: guard_bytes,
    /// The folder that the policy's file names are relative to. By default it is the file's, or else
    /// the working directory.
    pub base_dir: *const c_char,
    /// The folder with cached feeds and the generated secret. By default it is the `guard`
    /// command's: `GUARD_STATE_DIR`, `$XDG_STATE_HOME/guard` or `~/.local/state/guard`.
    pub state_dir: *const c_char,
    /// The secret that signs challenges, unless `GUARD_SECRET` is set. By default it comes from the
    /// policy's `secret_file` or the state folder.
    pub secret: guard_bytes,
    /// An earlier `secret`, whose passes are still accepted.
    pub previous_secret: guard_bytes,
    /// `GUARD_POLICY_*` bits.
    pub flags: u64,
}

// SAFETY: it starts with its size, and holds only numbers and raw pointers.
unsafe impl Growable for guard_policy_options {}

/// A compiled policy with its challenge secret. It never changes.
pub struct guard_policy(pub(crate) Arc<Loaded>);

pub(crate) struct Loaded {
    pub(crate) compiled: Compiled,
    pub(crate) secrets: Secrets,
    warnings: Vec<CString>,
}

/// Why a policy did not load.
pub struct guard_error {
    message: CString,
    summary: CString,
}

/// Reads, checks and compiles a policy. It never uses the network. NULL `options` give the baseline.
///
/// Unless `error` is NULL, `*error` is always set. If the result is `GUARD_ERROR_POLICY` or
/// `GUARD_ERROR_MISSING_FEED` it is an error that you must free, and otherwise it is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_policy_load(
    options: *const guard_policy_options,
    policy: *mut *mut guard_policy,
    error: *mut *mut guard_error,
) -> guard_result {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let error = (!error.is_null()).then(|| pointer(error)).transpose()?;
        error.inspect(|error| error.write(ptr::null_mut()));
        let policy = pointer(policy)?;
        let options = if options.is_null() { std::mem::zeroed() } else { read_input(options)? };
        let loaded = load(&builder(&options)?).map_err(|cause| {
            let (message, summary) = (c_string(cause.to_string()), c_string(format!("{cause:#}")));
            if let Some(error) = error {
                error.write(Box::into_raw(Box::new(guard_error { message, summary })));
            }
            if cause.is_missing_feed() { GUARD_ERROR_MISSING_FEED } else { GUARD_ERROR_POLICY }
        })?;
        policy.write(Box::into_raw(Box::new(guard_policy(Arc::new(loaded)))));
        Ok(())
    })
}

/// The pointers in `options` must be valid.
unsafe fn builder(options: &guard_policy_options) -> Result<Builder> {
    if options.flags & !GUARD_POLICY_IGNORE_ENVIRONMENT != 0 {
        return Err(GUARD_ERROR_ARGUMENT);
    }
    let reads_environment = options.flags & GUARD_POLICY_IGNORE_ENVIRONMENT == 0;
    let builder = if reads_environment { Builder::from_env() } else { Builder::new() };
    // SAFETY: the caller's promise.
    unsafe {
        let mut builder = match (path(options.file), options.text.optional()?, options.image.optional()?) {
            (None, None, None) => builder,
            (Some(file), None, None) => builder.file(file),
            (None, Some(text), None) => builder.text(str::from_utf8(text).map_err(|_| GUARD_ERROR_ARGUMENT)?),
            (None, None, Some(image)) => builder.image(image),
            _ => return Err(GUARD_ERROR_ARGUMENT),
        };
        if let Some(dir) = path(options.base_dir) {
            builder = builder.base_dir(dir);
        }
        if let Some(dir) = path(options.state_dir).map(Into::into).or_else(|| state_dir(reads_environment)) {
            builder = builder.state_dir(dir);
        }
        match (options.secret.optional()?, options.previous_secret.optional()?) {
            (None, None) => Ok(builder),
            (Some(current @ [_, ..]), previous @ (None | Some([_, ..]))) => {
                Ok(builder.secret(current, previous))
            }
            _ => Err(GUARD_ERROR_ARGUMENT),
        }
    }
}

/// A service started by systemd has no `HOME`, yet must find what its user's shell put there.
fn state_dir(reads_environment: bool) -> Option<PathBuf> {
    let named = std::env::var_os("GUARD_STATE_DIR").filter(|dir| reads_environment && !dir.is_empty());
    let in_home = || Some(std::env::home_dir()?.join(".local/state/guard"));
    named.map(Into::into).or_else(state::default_dir).or_else(in_home)
}

fn load(builder: &Builder) -> std::result::Result<Loaded, Error> {
    let compiled = builder.compile()?;
    let found = compiled.secrets()?;
    let warnings = compiled.warnings().iter().chain(&found.warning);
    let warnings = warnings.map(|warning| c_string(warning.to_string())).collect();
    Ok(Loaded { compiled, secrets: found.secrets, warnings })
}

fn c_string(text: String) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// The warning at `index`, on one line, or NULL after the last. It lives as long as the policy.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_policy_warning(policy: *const guard_policy, index: usize) -> *const c_char {
    // SAFETY: the header's contract.
    let warning = unsafe { borrow(policy) }.ok().and_then(|policy| policy.0.warnings.get(index));
    warning.map_or(ptr::null(), |warning| warning.as_ptr())
}

/// Frees a policy, or nothing if it is NULL. Engines that use it keep their own reference.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_policy_free(policy: *mut guard_policy) {
    // SAFETY: it came from `Box::into_raw`.
    or_on_panic((), || drop(pointer(policy).map(|policy| unsafe { Box::from_raw(policy.as_ptr()) })));
}

/// The error's full text: the cause, the policy's line with the place marked, and the likely fix.
/// It lives as long as the error. NULL gives "".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_error_message(error: *const guard_error) -> *const c_char {
    // SAFETY: the header's contract.
    unsafe { borrow(error) }.map_or(c"", |error| &error.message).as_ptr()
}

/// As `guard_error_message`, on one line, for logs.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_error_summary(error: *const guard_error) -> *const c_char {
    // SAFETY: the header's contract.
    unsafe { borrow(error) }.map_or(c"", |error| &error.summary).as_ptr()
}

/// Frees an error, or nothing if it is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn guard_error_free(error: *mut guard_error) {
    // SAFETY: it came from `Box::into_raw`.
    or_on_panic((), || drop(pointer(error).map(|error| unsafe { Box::from_raw(error.as_ptr()) })));
}
