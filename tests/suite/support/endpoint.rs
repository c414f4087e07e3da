//! Where a test's database is and who logs in to it, as fields and as URLs. Both sides dereference to one.

use std::net::SocketAddr;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

pub struct Endpoint {
    pub database: String,
    pub address: SocketAddr,
    pub user: String,
    pub password: String,
    pub(super) scheme: &'static str,
    /// With its `?`, or empty.
    pub(super) query: &'static str,
}

impl Endpoint {
    pub fn url(&self) -> String {
        self.url_via(self.address)
    }

    /// For a [`super::Proxy`].
    pub fn url_via(&self, address: SocketAddr) -> String {
        self.url_with(&self.user, &self.password, address)
    }

    pub fn url_as(&self, user: &str, password: &str) -> String {
        self.url_with(user, password, self.address)
    }

    fn url_with(&self, user: &str, password: &str, address: SocketAddr) -> String {
        let [user, password] = [user, password].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
        format!("{}://{user}:{password}@{address}/{}{}", self.scheme, self.database, self.query)
    }
}
