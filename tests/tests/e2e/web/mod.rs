//! HTTP servers, as their clients see them.

mod browser;
mod client;
mod counterparts;
mod examples;
mod framework;
mod hosted;
mod library;
mod serve;
mod wiki;
