//! Headless Chromium, driven through WebDriver.

use super::client::Link;
use crate::services::harness::*;
use serde_json::{Value, json};

pub struct Browser {
    port: String,
    session: String,
    _driver: Service,
}

impl Browser {
    /// `None` if Chromium's driver is not installed.
    pub fn start(home: &Home) -> Option<Self> {
        home.command("chromedriver", &["--version"]).output().ok()?;
        let mut driver = home.start("chromedriver", &["--port=0"]);
        let started = std::iter::repeat_with(|| line(&mut driver.stdout))
            .find(|it| it.contains("successfully"))?;
        let port = started.trim_end_matches('.').rsplit(' ').next()?.to_owned();
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
            "--disable-background-networking",
            "--disable-component-update",
            "--window-size=1000,760",
        ];
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let wishes =
            json!({"goog:chromeOptions": {"args": flags}, "timeouts": {"implicit": 60_000}});
        let mut browser = Self { port, session: String::new(), _driver: driver };
        let session = browser.send("POST", "", json!({"capabilities": {"alwaysMatch": wishes}}));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        Some(browser)
    }

    fn send(&self, method: &str, path: &str, body: Value) -> Value {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let reply =
            Link::to(&self.port).ask(&format!("{method} /session{}{path}", self.session), &body);
        assert!(reply.status == 200 || std::thread::panicking(), "{path}: {}", reply.body);
        serde_json::from_str::<Value>(&reply.body).unwrap()["value"].take()
    }

    /// The path of the element, once the page has one.
    fn find(&self, selector: &str) -> String {
        let element =
            self.send("POST", "/element", json!({"using": "css selector", "value": selector}));
        format!(
            "/element/{}",
            element.as_object().unwrap().values().next().unwrap().as_str().unwrap()
        )
    }

    pub fn visit(&self, url: &str) {
        self.send("POST", "/url", json!({"url": url}));
    }

    pub fn click(&self, selector: &str) {
        self.send("POST", &(self.find(selector) + "/click"), json!({}));
    }

    pub fn fill(&self, selector: &str, text: &str) {
        let element = self.find(selector);
        self.send("POST", &format!("{element}/clear"), json!({}));
        self.send("POST", &format!("{element}/value"), json!({"text": text}));
    }

    pub fn text(&self, selector: &str) -> String {
        self.send("GET", &(self.find(selector) + "/text"), Value::Null).as_str().unwrap().into()
    }

    /// With `SCREENSHOTS` set to a folder, saves the page there.
    pub fn photograph(&self, name: &str) {
        let Some(folder) = std::env::var_os("SCREENSHOTS") else { return };
        let encoded = self.send("GET", "/screenshot", Value::Null);
        let picture = data_encoding::BASE64.decode(encoded.as_str().unwrap().as_bytes()).unwrap();
        std::fs::write(std::path::Path::new(&folder).join(name), picture).unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        self.send("DELETE", "", Value::Null);
    }
}
