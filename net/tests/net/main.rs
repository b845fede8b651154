mod cluster;
mod http;
mod peer;
mod secure;
mod simulation;
mod socket;
