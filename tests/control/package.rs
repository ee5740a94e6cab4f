//! The Debian package, unpacked outside the checkout.

use std::process::Command;

use kiloslot_testkit::{Client, Port, Process, http, kiloslot, run, temporary_dir};

#[test]
fn the_units_start_a_cluster_from_the_example_configs() {
    let dir = temporary_dir();
    let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/debian/build"));
    build.arg(kiloslot().get_program()).arg(dir.path()).env("COMPRESSION_LEVEL", "0");
    build.env("DEBFULLNAME", "Tom & Jerry/Co").env("DEBEMAIL", "us@example.org");
    let package = run(build, "").unwrap().lines().last().unwrap().to_owned();
    let unpack = |line: String| run(Command::new("dpkg-deb"), &line).unwrap();
    assert_eq!(unpack(format!("--field {package} Maintainer")), "Tom & Jerry/Co <us@example.org>");
    unpack(format!("--extract {package} {}", dir.path().display()));
    for file in ["man/man1/kiloslot-admin-migrate.1.gz", "bash-completion/completions/kiloslot"] {
        assert!(dir.path().join("usr/share").join(file).metadata().unwrap().len() > 100, "{file}");
    }

    // The files are used as they are, but for where they lie, and the ports and the cluster that they name.
    let ports = ["19000", "19100", "7001", "7002", "7101", "7102"].map(|number| (number, Port::reserve()));
    let moved = |file: &str| {
        let mut text = std::fs::read_to_string(dir.path().join(file)).unwrap().replace("=default", "=another");
        for folder in ["/etc/", "/var/", "/usr/"] {
            text = text.replace(folder, &format!("{}{folder}", dir.path().display()));
        }
        let port =
            |word: &str| ports.iter().find(|(number, _)| *number == word).map(|(_, port)| port.number().to_string());
        let words = text.split_inclusive([' ', ':', '"', '\n']).map(|word| word.split_at(word.len() - 1));
        words.map(|(word, end)| port(word).unwrap_or(word.into()) + end).collect::<String>()
    };
    for name in ["environment", "proxy.toml", "server-1.conf", "server-2.conf"] {
        let file = format!("etc/kiloslot/{name}");
        std::fs::write(dir.path().join(&file), moved(&file)).unwrap();
    }
    let start = |(unit, instance): (&str, &str)| {
        let text = moved(&format!("lib/systemd/system/kiloslot-{unit}.service")).replace("%i", instance);
        let setting = |name: &str| text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        for folder in setting("StateDirectory=").split(' ') {
            std::fs::create_dir_all(dir.path().join("var/lib").join(folder)).unwrap();
        }
        let mut shell = Command::new("sh");
        shell.args(["-ac", &format!(". {}; exec {}", setting("EnvironmentFile="), setting("ExecStart="))]);
        shell.env("KILOSLOT_DASHBOARD_LISTEN", "127.0.0.1:0");
        Process::spawn(unit, shell)
    };
    let [dashboard, _first, _second, proxy] =
        [("dashboard", ""), ("server@", "1"), ("server@", "2"), ("proxy", "")].map(start);

    Client::connect(proxy.wait_until_listening()).expect_eventually("SET greeting hello", "OK");
    assert!(http(dashboard.wait_until_listening(), "GET /main.js", &[], "").unwrap().body.contains("import"));
    assert_eq!(http(ports[1].1.addr(), "GET /readyz", &[], "").unwrap().status, 200);
}
