//! The proxy: client connections, routing and links to servers.
