//! The policy image: flat, little-endian, free of pointers and of alignment, and read in place.
//!
//! An image is a [`records::Header`] followed by sections, each an array of one record type.
//! Records refer to each other by index. The layout is public only so that `guard-policy` can write
//! it; the stable interface is the bytes of each [`VERSION`].

mod addresses;
pub mod limit;
pub mod policy;
pub mod records;
mod validate;

pub use crate::base::simd::{gram, gram_hash};
use crate::base::{ascii, hash};

/// The first bytes of every image.
pub const MAGIC: [u8; 8] = *b"libguard";

/// The format that this release writes.
pub const VERSION: u32 = 1;

/// The most distinct `user_agents` lists. The engine keeps one bit for each on its stack.
pub const MAX_AGENT_LISTS: usize = 4096;

/// The most `concurrent` and `bytes` limits that may apply to one request.
pub const MAX_HOLDS: usize = 16;

/// The most bits that a challenge may ask for.
pub const MAX_BITS: u8 = 28;

/// Where the checksummed part of an image starts.
pub const CHECKED_FROM: usize = core::mem::offset_of!(records::Header, settings);

/// Finds accidental damage. It is no defence against someone who can write the image.
pub fn checksum(bytes: &[u8]) -> u64 {
    hash::unkeyed(bytes, |word| word)
}

/// Where the host table starts to look for a name, in any case.
#[inline]
pub fn host_hash(name: &[u8]) -> usize {
    hash::unkeyed(name, ascii::lower_word) as u32 as usize
}

/// One of 32 bits, chosen by a path's first four bytes, or all of them for a shorter path.
#[inline]
pub fn path_mask(path: &[u8]) -> u32 {
    path.first_chunk().map_or(u32::MAX, |start| 1 << (gram_hash(gram(*start), 0x9e37_79b1) >> 27))
}
