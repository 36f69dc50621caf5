//! The headers that every decision reads.

use crate::base::ascii;
use crate::client::Forwarding;
use crate::http::request::{Request, name_tag};
use crate::image::policy::Policy;

const USUAL: &[u8] = b"x-forwarded-for";

/// The first line's value, and whether there are more.
pub(super) type Found<'r> = Option<(&'r [u8], bool)>;

#[derive(Default)]
pub(super) struct UsualHeaders<'p, 'r> {
    pub(super) host: Found<'r>,
    pub(super) user_agent: Found<'r>,
    pub(super) upgrade: Found<'r>,
    pub(super) forwarding: Option<Forwarding<'p, 'r>>,
}

impl<'p, 'r> UsualHeaders<'p, 'r> {
    #[inline(always)]
    pub(super) fn read<R: Request>(policy: &Policy<'p>, request: &'r R) -> Self {
        if !R::HAS_INDEX {
            return Self::in_one_pass(policy, request);
        }
        Self {
            host: request.header(b"host"),
            user_agent: request.header(b"user-agent"),
            upgrade: request.header(b"upgrade"),
            forwarding: Self::forwarding(policy, request),
        }
    }

    #[inline(always)]
    fn forwarding(policy: &Policy<'p>, request: &'r impl Request) -> Option<Forwarding<'p, 'r>> {
        for name in policy.client_headers() {
            // A constant is quicker to look for.
            let found = if name == USUAL { request.header(USUAL) } else { request.header(name) };
            if let Some((first_line, repeated)) = found {
                return Some(Forwarding { name, first_line, repeated });
            }
        }
        None
    }

    #[inline(never)] // with few values alive, the loop stays in registers
    fn in_one_pass(policy: &Policy<'p>, request: &'r impl Request) -> Self {
        let (mut usual, mut best_rank) = (Self::default(), usize::MAX);
        for (name, value) in
            request.headers().filter(|(name, _)| policy.header_bits >> name_tag(name) & 1 == 1)
        {
            let note = |found: &mut Found<'r>| {
                *found = Some(found.map_or((value, false), |(first, _)| (first, true)))
            };
            if ascii::equals(name, b"host") {
                note(&mut usual.host);
            } else if ascii::equals(name, b"user-agent") {
                note(&mut usual.user_agent);
            } else if ascii::equals(name, b"upgrade") {
                note(&mut usual.upgrade);
            } else if let Some((rank, name)) =
                policy.client_headers().enumerate().find(|(_, known)| ascii::equals(name, known))
            {
                if rank < best_rank {
                    (best_rank, usual.forwarding) =
                        (rank, Some(Forwarding { name, first_line: value, repeated: false }));
                } else if let (true, Some(best)) = (rank == best_rank, &mut usual.forwarding) {
                    best.repeated = true;
                }
            }
        }
        usual
    }
}
