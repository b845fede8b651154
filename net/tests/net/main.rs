mod http;
mod peer;
mod secure;
mod socket;
