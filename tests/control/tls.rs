//! TLS between all processes, and with etcd. The clients are redis-cli and redis-server, which use OpenSSL.

use std::process::Command;

use kiloslot_testkit::{
    Certificates, Client, Port, Process, Redis, Server, http, kiloslot, run, temporary_dir, wait_for, wait_until,
};

fn identity(Certificates { ca, cert, key, .. }: &Certificates) -> String {
    format!("--cacert {ca} --cert {cert} --key {key}")
}

fn cli(port: &Port, options: &str, line: &str) -> Result<String, String> {
    run(Command::new("redis-cli"), &format!("-e --tls -p {} {options} {line}", port.number()))
}

/// The body of a reply of 200 to a GET over HTTPS.
fn get(certificates: &Certificates, addr: impl std::fmt::Display, path: &str) -> Result<String, String> {
    run(Command::new("curl"), &format!("-sSf --noproxy * --cacert {} https://{addr}{path}", certificates.ca))
}

fn replace(old: &Certificates, new: &Certificates) {
    for (old, new) in [(&old.ca, &new.ca), (&old.cert, &new.cert), (&old.key, &new.key)] {
        std::fs::copy(new, old).unwrap();
    }
}

fn directives(Certificates { ca, cert, key, .. }: &Certificates, port: &Port) -> String {
    format!("--tls-port {} --tls-cert-file {cert} --tls-key-file {key} --tls-ca-cert-file {ca}", port.number())
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

#[test]
fn a_server_checks_its_clients_and_takes_new_certificates_without_a_restart() {
    let (certificates, others, port) = (Certificates::create(), Certificates::create(), Port::reserve());
    let http_port = Port::reserve();
    let flags = format!("{} --http-port {} --http-tls yes", directives(&certificates, &port), http_port.number());
    let server = Server::start(&words(&flags));
    assert_eq!(get(&certificates, http_port.addr(), "/readyz").as_deref(), Ok("ready"));
    server.client().expect(&[("SETRANGE big 3000000 x", "3000001")]);
    assert_eq!(cli(&port, &identity(&certificates), "GET big").map(|value| value.len()), Ok(3_000_001));
    let trust = format!("--cacert {}", certificates.ca);
    assert!(cli(&port, &trust, "PING").is_err());
    assert!(cli(&port, &format!("{trust} --cert {} --key {}", others.cert, others.key), "PING").is_err());

    replace(&certificates, &others);
    wait_until("the new certificates", || cli(&port, &identity(&others), "PING").is_ok());
    wait_until("them on the other port too", || get(&others, http_port.addr(), "/metrics").is_ok());
}

#[test]
fn replication_and_import_go_both_ways_with_redis() {
    let (certificates, [first_port, our_port, last_port]) = (Certificates::create(), [(); 3].map(|()| Port::reserve()));
    let follows = |primary: &Port, own: &Port| {
        format!("{} --tls-replication yes --replicaof 127.0.0.1 {}", directives(&certificates, own), primary.number())
    };
    let first =
        Redis::start(&words(&format!("{} --repl-diskless-sync-delay 0", directives(&certificates, &first_port))));
    first.client().fill_with_every_type("before:");
    let ours = Server::start(&words(&follows(&first_port, &our_port)));
    ours.client().expect_eventually("EXISTS before:bits", "1");
    let last = Redis::start(&words(&follows(&our_port, &last_port)));
    last.client().expect_eventually("EXISTS before:bits", "1");
    first.client().fill_with_every_type("after:");
    let expected = first.client().expect(&[(&format!("SET end {}", "x".repeat(4 << 20)), "OK")]).contents();
    last.client().expect_eventually("EXISTS end", "1").expect_contents(&expected);

    let target = Server::start(&[]);
    let import = format!("admin import rediss://{} --proxy {}", first_port.addr(), target.addr());
    assert!(run(kiloslot(), &import).is_err_and(|error| error.contains("certificate")));
    run(kiloslot(), &format!("{import} {}", identity(&certificates))).unwrap();
    target.client().expect_contents(&expected);
}

/// An etcd that wants a certificate and a password. A token lasts a second, so that logins have to be renewed.
fn start_etcd(certificates: &Certificates, port: &Port, peer_port: &Port, dir: &std::path::Path) -> Process {
    let (Certificates { ca, cert, key, .. }, url, peer) =
        (certificates, format!("https://{}", port.addr()), peer_port.addr());
    let mut command = Command::new("etcd");
    command.current_dir(dir).args(words(&format!(
        "--listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls http://{peer} \
         --initial-advertise-peer-urls http://{peer} --initial-cluster default=http://{peer} --client-cert-auth \
         --cert-file {cert} --key-file {key} --trusted-ca-file {ca} --bcrypt-cost 4 --auth-token-ttl 1 \
         --heartbeat-interval 50 --election-timeout 500 --logger zap --log-level error"
    )));
    let etcd = Process::spawn("etcd", command);
    for step in ["user add root:secret", "user grant-role root root", "auth enable"] {
        let line = format!("--endpoints {url} {} {step}", identity(certificates));
        wait_for("etcd to be set up", || run(Command::new("etcdctl"), &line).ok());
    }
    etcd
}

#[test]
fn a_cluster_with_no_port_in_the_clear_moves_slots_and_fails_over() {
    let (certificates, dir) = (Certificates::create(), temporary_dir());
    let Certificates { ca, cert, key, .. } = &certificates;
    let [etcd_port, peer_port, dashboard_port, proxy_port] = [(); 4].map(|()| Port::reserve());
    let _etcd = start_etcd(&certificates, &etcd_port, &peer_port, dir.path());
    let settings = format!(
        "tls-clients = true\ntls-links = true\ntls-auth-clients = 'yes'\n\
         tls-cert-file = '{cert}'\ntls-key-file = '{key}'\ntls-ca-cert-file = '{ca}'"
    );
    std::fs::write(dir.path().join("tls.toml"), settings).unwrap();
    let start = |line: &str, password: &str| {
        let mut command = kiloslot();
        command.current_dir(&dir).env("KILOSLOT_ETCD_PASSWORD", password).args(words(line));
        command.args(["--coordinator", &format!("etcds://root@{}?ca={ca}&cert={cert}&key={key}", etcd_port.addr())]);
        Process::spawn(words(line)[0], command)
    };
    let dashboard = format!("dashboard --groups 2 --config tls.toml --listen {}", dashboard_port.addr());
    start(&dashboard, "wrong").wait_for_log("authentication failed");
    let _dashboard = start(&dashboard, "secret");
    let mut servers = [1, 1, 2].map(|group| {
        let (port, dir) = (Port::reserve(), temporary_dir());
        let own = format!("--port 0 --tls-cluster yes --group {group} --dir {}", dir.path().display());
        let server = start(&format!("server {} {own}", directives(&certificates, &port)), "secret");
        assert!(server.wait_for_log("listening on").ends_with("with TLS"));
        (server, port, dir)
    });
    let _proxy = start(&format!("proxy --threads 1 --config tls.toml --listen {}", proxy_port.addr()), "secret");

    let login = identity(&certificates);
    let admin =
        |line: &str| run(kiloslot(), &format!("admin --dashboard https://{} {login} {line}", dashboard_port.addr()));
    let ask = |line: &str| cli(&proxy_port, &login, line);
    wait_until("the replica", || {
        admin("status --json").is_ok_and(|text| text.matches("\"in_sync\": true").count() == 3)
    });
    assert!(
        run(kiloslot(), &format!("admin --dashboard https://{} --cacert {ca} status", dashboard_port.addr())).is_err()
    );
    // `foo` and `a` are in different groups.
    wait_for("the proxy", || ask("MSET foo 1 a 2").ok());
    ask("SETRANGE big 5000000 x").unwrap();
    admin("migrate 0-1023 --to 1 --wait").unwrap();
    servers[0].0.kill();
    wait_until("the failover", || ask("MGET foo a").as_deref() == Ok("1\n2"));
    assert_eq!(ask("STRLEN big").as_deref(), Ok("5000001"));
    let backup = admin(&format!("backup --tls {}/backup", dir.path().display())).unwrap();
    assert!(backup.starts_with("Wrote 3 keys"), "{backup}");
}

#[test]
fn three_flags_put_all_of_up_under_tls_and_its_certificates_reload() {
    let (certificates, others, dir) = (Certificates::create(), Certificates::create(), temporary_dir());
    let [port, dashboard] = [(); 2].map(|()| Port::reserve());
    let up = |ca: &str| {
        let mut command = kiloslot();
        command.current_dir(std::path::Path::new(&certificates.cert).parent().unwrap()).args(words(&format!(
            "up --threads 1 --port {} --dashboard-port {} --dir {} \
             --tls-cert-file cert.pem --tls-key-file key.pem --tls-ca-cert-file {ca}",
            port.number(),
            dashboard.number(),
            dir.path().display()
        )));
        command
    };
    assert!(run(up(&others.ca), "").unwrap_err().contains("the servers at 127.0.0.1 cannot use cert.pem"));
    assert!(run(up("ca.pem"), "--replica-announce-ip nobody.test").unwrap_err().contains("not valid for name"));
    let process = Process::spawn("up", up("ca.pem"));
    assert_eq!(process.wait_for_log("dashboard    "), format!("https://{}", dashboard.addr()));
    assert_eq!(cli(&port, &format!("--cacert {}", certificates.ca), "MSET foo 1 a 2").as_deref(), Ok("OK"));

    let status: serde_json::Value = wait_for("the proxy's figures", || {
        cli(&port, &identity(&certificates), "GET a").unwrap();
        let status = serde_json::from_str(&get(&certificates, dashboard.addr(), "/api/v1/status").unwrap()).ok();
        status.filter(|status: &serde_json::Value| status["proxies"][0]["requests_per_second"].as_f64() > Some(0.0))
    });
    let addr = |field: &serde_json::Value| field.as_str().unwrap().parse().unwrap();
    let (server, metrics) =
        (addr(&status["groups"][1]["servers"][1]["addr"]), addr(&status["proxies"][0]["http_addr"]));
    assert!([port.addr(), server].iter().all(|&addr| Client::connect(addr).try_call("PING").is_err()));
    assert!([dashboard.addr(), metrics].iter().all(|&addr| http(addr, "GET /healthz", &[], "").is_err()));

    replace(&certificates, &others);
    wait_until("the metrics", || get(&others, metrics, "/metrics").is_ok());
    let admin = format!("admin --dashboard https://{} --cacert {}", dashboard.addr(), others.ca);
    wait_until("a move", || run(kiloslot(), &format!("{admin} migrate 0-1023 --to 1 --wait")).is_ok());
    wait_until("a client", || cli(&port, &identity(&others), "MGET foo a").as_deref() == Ok("1\n2"));
}

#[test]
fn the_webhook_is_called_over_https_only_if_its_certificate_is_trusted() {
    let (certificates, others, port) = (Certificates::create(), Certificates::create(), Port::reserve());
    let script = "import http.server as h, ssl, sys; tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER); \
        tls.load_cert_chain(*sys.argv[2:]); site = h.HTTPServer(('127.0.0.1', int(sys.argv[1])), h.BaseHTTPRequestHandler); \
        site.socket = tls.wrap_socket(site.socket, True); print('ready', flush=True); site.serve_forever()";
    let mut site = Command::new("python3");
    site.args(["-c", script, &port.number().to_string(), &certificates.cert, &certificates.key]);
    let site = Process::spawn("site", site);
    site.wait_for_log("ready");
    let dashboard = |trusted: &Certificates| {
        let (dir, mut command) = (temporary_dir(), kiloslot());
        command
            .current_dir(&dir)
            .env("KILOSLOT_WEBHOOK", format!("https://localhost:{}/hook?Token=hush", port.number()));
        command.args(words(&format!("dashboard --listen 127.0.0.1:0 --set webhook-ca-cert-file={}", trusted.ca)));
        (Process::spawn("dashboard", command), dir)
    };
    let (wary, _dir) = dashboard(&others);
    assert!(wary.wait_for_log("the webhook failed").contains("certificate"));
    assert!(!wary.log().contains("hush") && !site.log().contains("POST"));
    let (trusting, _dir) = dashboard(&certificates);
    site.wait_for_log("POST /hook?Token=hush HTTP/1.1");
    // The site has no handler for it.
    trusting.wait_for_log("it answered 501");
}
