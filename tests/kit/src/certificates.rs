//! Certificates for TLS tests, made with the `openssl` program.

use std::process::Command;

use tempfile::TempDir;

use crate::temporary_dir;

/// An authority of its own, and a certificate from it for `localhost` and 127.0.0.1, good for servers and clients.
pub struct Certificates {
    pub ca: String,
    pub cert: String,
    pub key: String,
    _dir: TempDir,
}

impl Certificates {
    pub fn create() -> Self {
        let dir = temporary_dir();
        let issue = |args: &str| {
            let mut command = Command::new("openssl");
            command.args("req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(' '));
            let output = command.args(args.split(' ')).current_dir(&dir).output().expect("cannot run openssl");
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        };
        issue("-subj /CN=authority -keyout ca.key -out ca.pem");
        issue(
            "-subj /CN=localhost -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
             -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost,IP:127.0.0.1",
        );
        let [ca, cert, key] = ["ca.pem", "cert.pem", "key.pem"].map(|name| dir.path().join(name).display().to_string());
        Self { ca, cert, key, _dir: dir }
    }
}
