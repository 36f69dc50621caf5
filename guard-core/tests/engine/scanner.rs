//! The HTTP/1 head scanner.

use guard_core::{Framing, Request, ScanError, Scanner, SimpleRequest, Version};

const HEAD: &[u8] = b"\r\nPOST /a?b=c HTTP/1.1\r\nHost: example.org:80\r\nX-Empty:\r\nx_1:\t a\tb \xff \r\n\
    User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0\r\nContent-Length: 4\r\n\r\nbody";

fn framing(bytes: &[u8]) -> Result<Option<Framing>, ScanError> {
    Scanner::new().scan(bytes).map(|head| head.map(|head| head.framing()))
}

#[test]
fn a_head_is_read_in_place_however_it_is_split() {
    for step in 1..HEAD.len() {
        let mut scanner = Scanner::new();
        for end in (0..HEAD.len() - 4).step_by(step) {
            assert!(scanner.scan(&HEAD[..end]).unwrap().is_none());
        }
        for _ in 0..2 {
            let head = scanner.scan(HEAD).unwrap().unwrap();
            assert_eq!((head.method(), head.target()), (&b"POST"[..], &b"/a?b=c"[..]));
            assert_eq!(
                (head.as_bytes().len(), head.version(), head.framing()),
                (HEAD.len() - 4, Version::Http11, Framing::Length(4))
            );
            let headers: Vec<_> = head.headers().collect();
            assert_eq!(
                (headers.len(), headers[1], headers[2]),
                (5, (&b"X-Empty"[..], &b""[..]), (&b"x_1"[..], &b"a\tb \xff"[..]))
            );
        }
    }
}

/// Whole lines go through the short cuts, and lines that arrive byte by byte do not.
#[test]
fn the_short_cuts_and_the_index_change_no_answer() {
    let firsts =
        ["GET /a HTTP/1.1", "POST /a/long/path?with=query HTTP/1.1", "HEAD / HTTP/1.0", "PUT /é HTTP/1.1"];
    // The last two share their place in the index.
    let names =
        ["User-Agent", "cookie", "X-B3", "A-Name-That-Is-Longer-Than-One-Whole-Block", "x-aaa", "X-bbb"];
    let (mut random, mut valid) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..3_000 {
        let mut text =
            format!("{}\r\nHost: {}\r\n", firsts[random.usize(..4)], "h".repeat(random.usize(..40)));
        for _ in 0..random.usize(..8) {
            let [before, after] =
                [["", " ", " ", " \t"], ["", "", "", " "]].map(|pads| pads[random.usize(..4)]);
            let value = "v".repeat(random.usize(..150) >> random.u32(..6));
            text += &format!("{}:{before}{value}{after}\r\n", names[random.usize(..names.len())]);
        }
        let mut bytes = (text + "\r\n" + &"body".repeat(random.usize(..2) * 20)).into_bytes();
        if random.bool() {
            let at = random.usize(..bytes.len());
            bytes[at] = b"\r\n\t :/\x7f\xff\0"[random.usize(..9)];
        }
        let read = |ends: &[usize]| {
            let mut scanner = Scanner::new();
            ends.iter().try_for_each(|&end| scanner.scan(&bytes[..end]).map(drop))?;
            let Some(head) = scanner.scan(&bytes)? else { return Ok::<_, ScanError>(None) };
            let lines: Vec<_> = head.headers().collect();
            for name in names.iter().chain(&["host"]).map(|name| name.to_lowercase()) {
                let listed = SimpleRequest::new("GET", "/", &lines);
                assert_eq!(head.header(name.as_bytes()), listed.header(name.as_bytes()));
            }
            Ok(Some(format!(
                "{:?}",
                (head.as_bytes().len(), head.method(), head.target(), head.version(), lines)
            )))
        };
        let whole = read(&[]);
        assert_eq!(whole, read(&Vec::from_iter(0..bytes.len())), "{}", bytes.escape_ascii());
        valid += usize::from(matches!(whole, Ok(Some(_))));
    }
    assert!((1_500..2_500).contains(&valid), "{valid}");
}

#[test]
fn ambiguous_framing_is_refused() {
    let with = |lines: &str| framing(format!("POST / HTTP/1.1\r\nHost: a\r\n{lines}\r\n\r\n").as_bytes());
    assert_eq!(with("Transfer-Encoding: gzip, Chunked"), Ok(Some(Framing::Chunked)));
    for lines in [
        "Content-Length: 1\r\nContent-Length: 1",
        "Content-Length: +1",
        "Content-Length: 1, 1",
        "Content-Length: 1\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked, gzip",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: xchunked",
        "Transfer-Encoding: x;a=\", chunked",
    ] {
        assert_eq!(with(lines), Err(ScanError::Framing), "{lines}");
    }
    assert_eq!(framing(b"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n"), Err(ScanError::Framing));
}

#[test]
fn malformed_heads_name_their_fault() {
    for (bytes, error) in [
        (&b"\x16\x03\x01"[..], ScanError::ControlByte),
        (b"GET / HTTP/1.1\nHost: a\n\n", ScanError::ControlByte),
        (b"GET  / HTTP/1.1\r\n", ScanError::RequestLine),
        (b"GET /a\tb HTTP/1.1\r\n", ScanError::RequestLine),
        (b"GET a HTTP/1.1\r\n", ScanError::RequestLine),
        (b"GET * HTTP/1.1\r\n", ScanError::RequestLine),
        (b"GET / HTTP/2.0\r\n", ScanError::Version),
        (b"GET / HTTP/1.1\r\nHost : a\r\n", ScanError::HeaderLine),
        (b"GET / HTTP/1.1\r\nHost: a\r\n folded\r\n", ScanError::HeaderLine),
        (b"GET / HTTP/1.1\r\n\r\n", ScanError::Host),
        (b"GET / HTTP/1.1\r\nHost: a\r\nhost: a\r\n\r\n", ScanError::Host),
        (b"GET / HTTP/1.1\r\nHost: a/b\r\n\r\n", ScanError::Host),
    ] {
        assert_eq!(framing(bytes), Err(error), "{}", bytes.escape_ascii());
    }
}

#[test]
fn nothing_escapes_by_being_long() {
    let status = |head: String| {
        framing(head.as_bytes()).map_or_else(ScanError::status, |head| head.map_or(0, |_| 200))
    };
    let padded = |total: usize| format!("GET / HTTP/1.0\r\nA: {}\r\n\r\n", "a".repeat(total - 23));
    assert_eq!([status(padded(32_768)), status(padded(32_769))], [200, 431]);
    assert_eq!(status(format!("GET /{}", "a".repeat(40_000))), 414);
    let lines = |count| format!("GET / HTTP/1.0\r\n{}\r\n", "A: b\r\n".repeat(count));
    assert_eq!([status(lines(100)), status(lines(101))], [200, 431]);
}
