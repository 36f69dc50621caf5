//! Files, variables and code give the same policy.

use std::time::Duration;

use guard_policy::{Builder, Conditions, Limit, Per, Rule};

fn image(builder: Builder) -> Vec<u8> {
    builder.compile().unwrap().image().into()
}

fn of_text(policy: &str) -> Vec<u8> {
    image(Builder::new().text(policy))
}

#[test]
fn code_says_what_a_file_says() {
    let ten_seconds = Duration::from_secs(10);
    let heavy = Conditions::new()
        .paths(["/search*"])
        .request_header("Accept", "*json*")
        .latency_above(Duration::from_millis(500));
    let code = Builder::new()
        .preset("ai-crawlers")
        .set("baseline.requests_per_minute", "off")
        .set("ranges.office.cidrs", ["203.0.113.0/24"])
        .rule(
            Rule::block("b")
                .when(heavy)
                .unless(Conditions::new().ips(["@office"]))
                .status(451)
                .response_header("X-A", "b"),
        )
        .rule(Rule::tarpit("t").when(Conditions::new().chance(0.5)).duration(ten_seconds).max_open(3))
        .limit(
            Limit::requests("l", 30, ten_seconds)
                .smooth(5)
                .block_for(ten_seconds)
                .per(Per::Header("X-Key".into())),
        )
        .limit(Limit::bytes("m", 1_000_000, ten_seconds).per(Per::Network).challenge_when_over().bits(12));
    let file = r#"
        presets = ["ai-crawlers"]
        baseline.requests_per_minute = "off"
        ranges.office.cidrs = ["203.0.113.0/24"]
        [[rule]]
        name = "b"
        paths = ["/search*"]
        request_headers = { accept = "*json*" }
        latency_above = "0.5s"
        unless = { ips = ["@office"] }
        action = "block"
        status = 451
        response_headers = { X-A = "b" }
        [[rule]]
        name = "t"
        chance = 0.5
        action = "tarpit"
        duration = "10s"
        max_open = 3
        [[limit]]
        name = "l"
        requests = "30/10s"
        refill = "smooth"
        burst = 5
        block_for = "10s"
        per = "header:x-key"
        [[limit]]
        name = "m"
        bytes = "1MB/10s"
        per = "network"
        over = "challenge"
        bits = 12
    "#;
    assert_eq!(image(code), of_text(file));
}

#[test]
fn a_mistake_in_code_names_its_rule() {
    let error = Builder::new().rule(Rule::allow("mine").status(200)).compile().unwrap_err();
    assert!(error.to_string().starts_with("rule `mine`: `status` does not go"), "{error}");
}

#[test]
fn variables_win_over_the_file() {
    let builder =
        Builder::new().text("baseline = {blocklist = ['9.9.9.9'], requests_per_minute = 5}").variables([
            ("ORLY_IP_BLACKLIST", " 1.2.3.4 , 10.1.,"),
            ("ORLY_HTTP_GUARD_BOT_BLOCK", "No"),
            ("ORLY_HTTP_GUARD_RPM", "\"7\""),
            ("ORLY_HTTP_GUARD_WS_PER_MIN", "off"),
            ("ORLY_MAX_CONN_PER_IP", "3"),
            ("ORLY_MAX_GLOBAL_CONNECTIONS", "4"),
            ("ORLY_HTTP_GUARD_ENABLED", ""),
        ]);
    let expected = "[baseline]\nblocklist = ['1.2.3.4', '10.1.0.0/16']\nblock_bots = false\nrequests_per_minute = 7\n\
                    websockets_per_minute = 'off'\nwebsockets_per_client = 3\nwebsockets_total = 4";
    assert_eq!(image(builder), of_text(expected));
}

#[test]
fn booleans_take_the_usual_spellings() {
    let rules = |value| {
        Builder::new()
            .variables([("ORLY_HTTP_GUARD_ENABLED", value)])
            .check()
            .map(|checked| checked.rules().count())
    };
    assert_eq!(["true", "TRUE", "1", "yes", "On", "t"].map(|value| rules(value).unwrap()), [5; 6]);
    assert_eq!(["false", "False", "0", "no", " off\r", "N"].map(|value| rules(value).unwrap()), [0; 6]);
    assert!(
        rules("maybe")
            .unwrap_err()
            .to_string()
            .starts_with("ORLY_HTTP_GUARD_ENABLED: expected true or false")
    );
}

#[test]
fn zero_in_a_variable_means_the_default_with_a_warning() {
    for value in ["0", "-5"] {
        let builder = Builder::new()
            .text("baseline.requests_per_minute = 5")
            .variables([("ORLY_HTTP_GUARD_RPM", value)]);
        assert!(builder.check().unwrap().warnings()[0].to_string().contains("default of 120"));
        assert_eq!(image(builder), of_text(""));
    }
    let error = Builder::new().variables([("ORLY_IP_BLACKLIST", "1.2.3.4,nope")]).check().unwrap_err();
    assert!(error.to_string().starts_with("ORLY_IP_BLACKLIST: "), "{error}");
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let dir = tempfile::tempdir().unwrap();
    let files = [
        (
            "guard.toml",
            "[ranges.own]\nfile = 'list.txt'\n[[rule]]\nips = ['@own']\naction = 'block'\nbody = '''\nçà\net là'''\n",
        ),
        ("list.txt", "203.0.113.0/24\n2001:db8::/32\n"),
    ];
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    type Saver<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let savers: [Saver; 5] = [
        &|text| text.into(),
        &|text| format!("\u{feff}{text}").into(),
        &|text| text.replace('\n', "\r\n").into(),
        &|text| utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes),
        &|text| utf16(text, u16::to_be_bytes),
    ];
    let images = savers.map(|save| {
        files.iter().for_each(|(name, text)| std::fs::write(dir.path().join(name), save(text)).unwrap());
        image(Builder::new().file(dir.path().join("guard.toml")))
    });
    assert!(images.iter().all(|image| *image == images[0]));
}

#[test]
fn a_file_may_hold_an_image() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let compiled = of_text("presets = ['git-forge']");
    std::fs::write(&file, &compiled).unwrap();
    assert_eq!(image(Builder::new().file(file.path())), compiled);
    std::fs::write(&file, &compiled[..compiled.len() - 1]).unwrap();
    assert!(Builder::new().file(file.path()).compile().unwrap_err().to_string().ends_with("is cut off"));
}

#[test]
fn rules_are_listed_in_the_order_in_which_they_apply() {
    let policy = "presets = ['ai-crawlers']\nbaseline.blocklist = ['1.2.3.4']\n\
                  rule = [{name = 'own', paths = '/a', action = 'drop'}]\nlimit = [{name = 'slow', requests = '1/s'}]";
    let checked = Builder::new().text(policy).check().unwrap();
    let names: Vec<_> = checked.rules().map(|rule| rule.name()).collect();
    let limits = ["slow", "websocket-rate", "request-rate", "websockets-per-client", "websockets-total"];
    assert_eq!(names, [&["blocklist", "own", "ai-crawlers", "bots"][..], &limits].concat());
}

#[test]
fn a_variable_that_an_image_ignores_gets_a_warning() {
    let variables = [("ORLY_HTTP_GUARD_ENABLED", "false"), ("ORLY_HTTP_GUARD_RPM", " "), ("ORLY_PORT", "1")];
    let compiled = Builder::new().image(of_text("")).variables(variables).compile().unwrap();
    let warnings: Vec<_> = compiled.warnings().iter().map(ToString::to_string).collect();
    assert!(matches!(&warnings[..], [only] if only.starts_with("ORLY_HTTP_GUARD_ENABLED: ")), "{warnings:?}");
}
