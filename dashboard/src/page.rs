//! Serves the files of `web/`, which `build.rs` puts inside the binary.

use axum::Router;
use axum::http::header;
use axum::routing::get;

/// Each file's path under `web/`, and its text.
const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/web.rs"));

pub fn routes() -> Router {
    FILES.iter().fold(Router::new(), |router, &(path, text)| {
        let kind = match path.rsplit_once('.').unwrap_or_default().1 {
            "html" => "text/html; charset=utf-8",
            "css" => "text/css; charset=utf-8",
            "js" => "text/javascript; charset=utf-8",
            "svg" => "image/svg+xml",
            _ => "text/plain; charset=utf-8",
        };
        let route = if path == "index.html" { "/".into() } else { format!("/{path}") };
        router.route(&route, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    })
}
