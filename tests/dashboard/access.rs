//! Who may act.

use std::net::{Ipv4Addr, SocketAddr};

use kiloslot_testkit::{Client, Process, Response, http, kiloslot, temporary_dir};
use tempfile::TempDir;

const PASSWORD: &str = "act-5f1c9e";
const READ_ONLY_PASSWORD: &str = "look-77ab02";
const PASSWORDS: [(&str, &str); 2] =
    [("KILOSLOT_DASHBOARD_PASSWORD", PASSWORD), ("KILOSLOT_DASHBOARD_READ_ONLY_PASSWORD", READ_ONLY_PASSWORD)];

struct Dashboard {
    process: Process,
    dir: TempDir,
}

impl Dashboard {
    /// Its folder has a file `password`, as an editor might save it.
    fn start(listen: &str, config: &str, variables: &[(&str, &str)]) -> Self {
        let (dir, mut command) = (temporary_dir(), kiloslot());
        std::fs::write(dir.path().join("dashboard.toml"), config).unwrap();
        std::fs::write(dir.path().join("password"), format!("\u{feff}{PASSWORD}\r\n")).unwrap();
        command.args(["dashboard", "--coordinator=file:topology", "--config=dashboard.toml", "--listen", listen]);
        command.arg("--announce=announced.example:80").current_dir(&dir).envs(variables.iter().copied());
        Self { process: Process::spawn("dashboard", command), dir }
    }

    fn addr(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.process.wait_until_listening().port()).into()
    }

    fn ask(&self, request: &str, headers: &[&str]) -> Response {
        http(self.addr(), request, headers, if request.starts_with("POST") { "{}" } else { "" }).unwrap()
    }

    fn group_count(&self, headers: &[&str]) -> usize {
        self.ask("GET /api/v1/status", headers).json()["groups"].as_array().unwrap().len()
    }
}

#[test]
fn a_foreign_host_or_origin_changes_nothing() {
    let dashboard = Dashboard::start("127.0.0.1:0", r#"allowed-hosts = ["Ops.example"]"#, &[]);
    let refused: [&[&str]; 9] = [
        &["Host: evil.example"],
        &["Host: evil.example", "Origin: http://evil.example"],
        &["Host: localhost.evil.example"],
        &["Host: evil.example@localhost"],
        &["Host: 192.0.2.1"],
        &["Origin: http://evil.example"],
        &["Origin: http://127.0.0.1:1"],
        &["Origin: null"],
        &["Sec-Fetch-Site: cross-site"],
    ];
    for headers in refused {
        for request in ["POST /api/v1/groups", "GET /api/v1/status", "GET /metrics"] {
            assert_eq!(dashboard.ask(request, headers).status, 403, "{request} with {headers:?}");
        }
    }
    assert_eq!(dashboard.ask("POST /api/v1/groups", &["Content-Type: text/plain"]).status, 415);
    assert_eq!(dashboard.group_count(&[]), 0);

    let ops = ["Host: ops.example", "Origin: https://ops.example"];
    let allowed: [&[&str]; 5] = [&[], &["Host: localhost:9"], &["Host: [::1]:9"], &["Host: announced.example"], &ops];
    for headers in allowed {
        assert_eq!(dashboard.ask("POST /api/v1/groups", headers).status, 201, "{headers:?}");
    }
    assert_eq!(dashboard.group_count(&[]), 5);
    assert!(dashboard.ask("GET /", &[]).head.contains("frame-ancestors 'none'"));
}

#[test]
fn off_loopback_it_does_not_start_without_a_usable_password() {
    let same = PASSWORDS.map(|(name, _)| (name, PASSWORD));
    let cases: [(&str, &[_], &str); 4] = [
        ("", &[], "needs a password: set KILOSLOT_DASHBOARD_PASSWORD"),
        ("", &[(PASSWORDS[0].0, " ")], "the password in KILOSLOT_DASHBOARD_PASSWORD is empty"),
        ("", &same, "are the same"),
        (r#"password-file = "absent""#, &[], "cannot read absent"),
    ];
    for (config, variables, reason) in cases {
        let mut dashboard = Dashboard::start("0.0.0.0:0", config, variables);
        assert!(!dashboard.process.wait().success());
        dashboard.process.wait_for_log(reason);
    }
}

#[test]
fn one_password_may_act_and_the_other_only_look() {
    let dashboard = Dashboard::start("0.0.0.0:0", "", &PASSWORDS);
    let [act, look, wrong, short] =
        [PASSWORD, READ_ONLY_PASSWORD, "guess", &PASSWORD[..4]].map(|it| format!("Authorization: Bearer {it}"));
    let nobody = "Accept: */*";
    let cases = [
        ("GET /", nobody, 200),
        ("GET /healthz", nobody, 200),
        ("GET /readyz", "Host: probe.example", 200),
        ("GET /metrics", nobody, 401),
        ("GET /api/v1/status", nobody, 401),
        ("GET /api/v1/status", &wrong, 401),
        ("GET /api/v1/status", &short, 401),
        ("POST /api/v1/groups", nobody, 401),
        ("GET /metrics", &look, 200),
        ("GET /api/v1/session", &look, 200),
        ("POST /api/v1/groups", &look, 403),
        ("POST /api/v1/groups", &act, 201),
        ("DELETE /api/v1/groups/1", &look, 403),
        ("GET /api/v1/events", &look, 200),
        ("GET /api/v1/topology", &look, 403),
        ("GET /api/v1/topology", &act, 200),
    ];
    let mut shown = String::new();
    for (request, header, status) in cases {
        let response = dashboard.ask(request, &[header]);
        assert_eq!(response.status, status, "{request} with {header}");
        shown += &(response.head + &response.body);
    }
    assert_eq!(dashboard.ask("POST /api/v1/groups", &[&act, "Host: evil.example"]).status, 403);
    assert_eq!(dashboard.group_count(&[&look]), 1);
    shown += &dashboard.process.log();
    assert!(!shown.contains(PASSWORD) && !shown.contains(READ_ONLY_PASSWORD));
}

#[test]
fn admin_takes_the_password_from_a_file_or_says_that_it_needs_one() {
    let dashboard = Dashboard::start("127.0.0.1:0", r#"password-file = "password""#, &[]);
    let admin = |line: &str| kiloslot_testkit::admin(&[dashboard.addr()], line);
    assert!(admin("group add").unwrap_err().contains("asks for a password: set KILOSLOT_DASHBOARD_PASSWORD"));
    admin(&format!("group add --password-file {}", dashboard.dir.path().join("password").display())).unwrap();
    assert_eq!(dashboard.group_count(&[&format!("Authorization: Bearer {PASSWORD}")]), 1);
}

#[test]
fn a_body_or_a_head_over_the_limit_is_refused_and_a_silent_client_is_closed() {
    let dashboard = Dashboard::start("127.0.0.1:0", "", &[]);
    let mut silent = Client::connect(dashboard.addr());
    silent.send_raw("GET / HTTP/1.1\r\n");
    let post = |len: usize| http(dashboard.addr(), "POST /api/v1/groups", &[], &(" ".repeat(len - 2) + "{}")).unwrap();
    assert_eq!(post(2 << 20).status, 201);
    let refusal = post((2 << 20) + 1);
    assert_eq!((refusal.status, refusal.json()["error"].is_string()), (413, true));
    let head = |len: usize| http(dashboard.addr(), "GET /", &[&format!("Long: {}", "x".repeat(len))], "");
    assert_eq!(head(100_000).unwrap().status, 200);
    // The reset that unread bytes cause may overtake the refusal.
    assert!(!head(1_000_000).is_ok_and(|response| response.status != 431));
    silent.expect_closed();
}

#[test]
fn a_config_from_windows_loads_and_a_mistake_is_named_with_its_line() {
    let dashboard = Dashboard::start("127.0.0.1:0", "\u{feff}Allowed_Hosts = ['ops.example']\r\n", &[]);
    assert_eq!(dashboard.ask("GET /", &["Host: ops.example"]).status, 200);
    for (config, cause) in [
        ("\r\nwebhok = 'http://a'", r#"dashboard.toml: line 2: unknown setting "webhok""#),
        ("webhook = 'a/hush'", "the webhook must be a URL"),
        ("tls-clients = true", "tls-clients needs tls-cert-file"),
    ] {
        let mut dashboard = Dashboard::start("127.0.0.1:0", config, &[]);
        assert!(!dashboard.process.wait().success() && !dashboard.process.log().contains("hush"));
        dashboard.process.wait_for_log(cause);
    }
}
