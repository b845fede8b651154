//! HTTP servers, as their clients see them.

mod browser;
mod client;
mod counterparts;
mod framework;
mod library;
mod serve;
mod wiki;
