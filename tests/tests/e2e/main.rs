mod commands;
mod diagnostics;
mod docs;
mod kc3db;
mod language;
mod queries;
mod robustness;
mod transactions;
