mod http;
mod secure;
mod socket;
