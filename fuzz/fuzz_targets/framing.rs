//! The embassy gateway's framing, against a naive reader. The input is one direction of a connection.
//!
//! Where a request ends decides whether the bytes after it reach the origin unjudged.

#![no_main]

#[allow(dead_code)]
#[path = "../../adapter-embassy/src/body.rs"]
mod body;
#[allow(dead_code)]
#[path = "../../adapter-embassy/src/response.rs"]
mod response;

use body::{BodyTracker, MalformedBody};
use guard_core::{Framing, Scanner};
use guard_fuzz::{dice, find, is_token};
use response::{Asked, MAX_EXPANSION, Response};

/// How many bytes were taken, and whether they were the whole body.
fn follow(mut body: BodyTracker, input: &[u8], step: usize) -> (usize, Result<bool, MalformedBody>) {
    let mut at = 0;
    while at < input.len() && !body.is_complete() {
        match body.advance(&input[at..input.len().min(at + step)]) {
            Ok(0) => panic!("no progress at {at}"),
            Ok(taken) => at += taken,
            Err(error) => return (at, Err(error)),
        }
    }
    (at, Ok(body.is_complete()))
}

/// Takes a line that holds no control byte but tabs.
fn line<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let line = rest.split_off(..find(rest, b"\r\n")?)?;
    *rest = &rest[2..];
    line.iter().all(|&byte| byte == b'\t' || !byte.is_ascii_control()).then_some(line)
}

fn are_extensions(mut text: &[u8]) -> bool {
    let mut quoted = false;
    while let Some(&byte) = text.split_off_first() {
        match byte {
            b'"' => quoted = !quoted,
            b'\\' if quoted => _ = text.split_off_first(),
            _ if quoted || is_token(&[byte]) || b";= \t".contains(&byte) => {}
            _ => return false,
        }
    }
    !quoted
}

/// The length of a whole chunked body (RFC 9112 §7.1).
fn chunked_length(input: &[u8]) -> Option<usize> {
    let mut rest = input;
    loop {
        let start = rest;
        let size_line = line(&mut rest)?;
        let (digits, extensions) = size_line.split_at(find(size_line, b";").unwrap_or(size_line.len()));
        if !digits.iter().all(u8::is_ascii_hexdigit) || !are_extensions(extensions) {
            return None;
        }
        let size =
            usize::from_str_radix(str::from_utf8(digits).ok()?, 16).ok().filter(|&size| size < 1 << 31)?;
        // httparse reads at most 16 digits.
        if digits.len() <= 16 {
            let theirs = httparse::parse_chunk_size(start).ok();
            assert_eq!(theirs, Some(httparse::Status::Complete((size_line.len() + 2, size as u64))));
        }
        if size == 0 {
            break;
        }
        rest = rest.get(size..)?.strip_prefix(b"\r\n")?;
    }
    while let trailer @ [_, ..] = line(&mut rest)? {
        is_token(&trailer[..find(trailer, b":")?]).then_some(())?;
    }
    Some(input.len() - rest.len())
}

fn check_body(framing: Framing, input: &[u8]) {
    let (body, expected) = match framing {
        Framing::None => (BodyTracker::with_length(0), Some(0)),
        Framing::Length(length) => {
            (BodyTracker::with_length(length), Some(length as usize).filter(|&end| end <= input.len()))
        }
        Framing::Chunked => (BodyTracker::chunked(), chunked_length(input)),
    };
    let whole = follow(body, input, input.len());
    // The gateway also bounds the framing in one place, to 4,096 bytes.
    if whole.0 < 4096 || whole.1.is_ok() {
        assert_eq!((whole.1 == Ok(true)).then_some(whole.0), expected);
    }
    for step in [1, 2 + dice(input) % 50] {
        assert_eq!(follow(body, input, step), whole, "in steps of {step}");
    }
}

/// The client gets the origin's head, changed only to say that the connection closes.
fn check_response(input: &[u8]) {
    let (mut response, mut sent, mut taken) = (Response::new(Asked::Content), Vec::new(), 0);
    while response.body().is_none() {
        let before = sent.len();
        let Some(&byte) = input.get(taken) else { return };
        let Ok(()) = response.read_head(byte, &mut |bytes| sent.extend(bytes)) else { return };
        assert!(sent.len() - before <= MAX_EXPANSION);
        taken += 1;
    }
    let Some((length, status @ 200.., mut headers)) = parse_response(input) else { return };
    headers.retain(|(name, _)| name != "connection" && name != "keep-alive");
    headers.push(("connection".into(), b"close"));
    assert_eq!(taken, length);
    assert_eq!(parse_response(&sent), Some((sent.len(), status, headers)));
}

type Headers<'a> = Vec<(String, &'a [u8])>;

fn parse_response(bytes: &[u8]) -> Option<(usize, u16, Headers<'_>)> {
    let mut fields = vec![httparse::EMPTY_HEADER; bytes.len() / 3];
    let mut head = httparse::Response::new(&mut fields);
    let httparse::Status::Complete(length) = head.parse(bytes).ok()? else { return None };
    let headers = head.headers.iter().map(|header| (header.name.to_ascii_lowercase(), header.value));
    Some((length, head.code?, headers.collect()))
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(Some(head)) = Scanner::new().scan(data) {
        check_body(head.framing(), &data[head.as_bytes().len()..]);
    }
    check_body(Framing::Chunked, data);
    check_response(data);
});
