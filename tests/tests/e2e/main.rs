mod commands;
mod diagnostics;
mod docs;
mod language;
mod queries;
mod robustness;
mod transactions;
