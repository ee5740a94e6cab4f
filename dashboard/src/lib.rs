//! The controller, the HTTP API and the web page.
